"""What a user has to know before relying on a calibration."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any

from softgauge.tools.calibrate.passes import FIT, VALIDATION
from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.calibrate.validation import AFTER, BEFORE, WITH_SAMPLES
from softgauge.tools.replay.summary import percent
from softgauge_drivers.historian.table import counted

Summary = dict[str, Any]
_WORSE_RMSE_RATIO = 1.1
_HARMFUL_RMSE_RATIO = 1.05
_LESS_GOOD_SHARE = 0.1
_POOR_COVERAGE = 0.8
_NOISIER_TIMES = 100
_MOST_AUTOCORRELATION = 0.5


def stray_samples(records: Sequence[RecordedRun]) -> Iterator[str]:
    inside: dict[str, bool] = {}
    for prepared in (each.prepared for each in records):
        for each in prepared.deliveries:
            within = prepared.timeline.start <= each.sample.taken_at <= prepared.timeline.end
            inside[each.place] = within or inside.get(each.place, False)
    if stray := [place for place in inside if not inside[place]]:
        yield f"not used, since taken outside the data: {counted(len(stray), 'sample')}, first at {stray[0]}"


def warnings_of(found: Summary) -> Iterator[str]:
    if not found["converged"]:
        yield "the search did not settle; try fewer unknowns, or values nearer the truth to start from"
    if moved := list({each["name"]: None for each in found["fitted"] if each["surprising"]}):
        yield f"moved by over three times its declared sd; check that this is plausible: {', '.join(moved)}"
    for each in found["fitted"]:
        if each["name"].endswith(".noise") and each["value"] > _NOISIER_TIMES * each["before"]:
            yield f"{each['name']} is over {_NOISIER_TIMES} times that declared; check the signal's unit"
    held = [each for each in found["runs"] if each["used_for"] == VALIDATION]
    judged, where = held or found["runs"], "the data kept out of the fit" if held else "the fitted data"
    if not held:
        yield "no data was kept out of the fit, so the scores flatter it"
    compared = dict.fromkeys(e["variable"] for each in judged for e in each[AFTER]["scores"] if e["points"])
    predicted = any(e["points"] for each in judged for e in each[AFTER]["innovations"].values())
    if not compared and not predicted:
        yield f"nothing was checked: {where} has no usable measurement or reference"
    elif not compared:
        yield (
            f"there is no reference in {where}, so only the predictions of measured signals were checked; "
            "give --reference or --samples to check the estimates themselves"
        )
    for name in compared:
        before, after = (_pooled(judged, stage, name, "rmse", 2) for stage in (BEFORE, AFTER))
        if before is not None and after is not None and after > _WORSE_RMSE_RATIO**2 * before:
            yield f"{name} got worse on {where}: RMSE {sqrt(after):.3g}, from {sqrt(before):.3g}"
        sampled = _pooled(judged, WITH_SAMPLES, name, "rmse", 2)
        if sampled is not None and after is not None and sampled > _HARMFUL_RMSE_RATIO**2 * after:
            yield (
                f"samples make {name} worse on {where}: RMSE {sqrt(sampled):.3g}, from {sqrt(after):.3g}; "
                "check their times, and any sd that they state"
            )
        covered = _pooled(judged, AFTER, name, "coverage", 1)
        if covered is not None and covered < _POOR_COVERAGE:
            yield f"the 95 % band of {name} holds only {percent(covered)} of its reference values in {where}"
    correlated = {
        name: None
        for each in found["runs"]
        for name, innovations in each[AFTER]["innovations"].items()
        if each["used_for"] == FIT and (innovations["autocorrelation"] or 0) > _MOST_AUTOCORRELATION
    }
    if correlated:
        yield (
            f"the errors in predicting {', '.join(correlated)} follow a pattern: the model lacks something, "
            "or a parameter that was not fitted is wrong"
        )
    for each in judged:
        if good_share(each, AFTER) < good_share(each, BEFORE) - _LESS_GOOD_SHARE:
            good = [percent(good_share(each, stage)) for stage in (AFTER, BEFORE)]
            yield f"{each['run']}: the estimate is good at {good[0]} of the steps, down from {good[1]}"


def good_share(run: Summary, stage: str) -> float:
    return float(run[stage]["quality"]["good"] / run["steps"])


def score_of(run: Summary, stage: str, name: str) -> Summary:
    """Empty if there is none: the model alone, for one, learns no parameter."""
    return next((each for each in run.get(stage, {}).get("scores", ()) if each["variable"] == name), {})


def _pooled(runs: Sequence[Summary], stage: str, name: str, key: str, power: int) -> float | None:
    """The mean of a power of one figure, over all reference values."""
    errors = [e for each in runs if (e := score_of(each, stage, name)).get(key) is not None]
    points = sum(each["points"] for each in errors)
    return sum(each[key] ** power * each["points"] for each in errors) / points if points else None
