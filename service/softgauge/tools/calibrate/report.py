"""What a calibration tells: one summary, printed as JSON or as text."""

from collections.abc import Iterator, Sequence
from math import sqrt
from pathlib import Path
from typing import Any

from softgauge.config import SensorConfig
from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.calibrate.validation import AFTER, BEFORE, FIT, MODEL_ALONE, VALIDATION
from softgauge.tools.replay.summary import percent
from softgauge.tools.tables import table
from softgauge_drivers.historian.table import counted
from softgauge_estimators.calibration.results import Calibration, Fitted

Summary = dict[str, Any]
_WORSE = 1.1
_LESS_GOOD = 0.1
_POOR_COVERAGE = 0.8
_WIDENED = 1.5
_NOISIER = 100
_CORRELATED = 0.5
_MOST_OUTLIERS_TOLD = 10


def summary(
    sensor: SensorConfig,
    records: Sequence[RecordedRun],
    calibration: Calibration,
    runs: list[Summary],
    out: Path,
) -> Summary:
    fitted = {each.unknown.name for each in calibration.fitted}
    forms = {each.source.name: each.prepared.timeline.form for each in records}
    found = {
        "sensor": sensor.name,
        "out": str(out),
        "steps": calibration.steps,
        "reference_values": calibration.reference_values,
        "iterations": calibration.iterations,
        "converged": calibration.converged,
        "measurement_weight": calibration.weight,
        "fitted": list(map(_fitted, calibration.fitted)),
        "not_fitted": [name for name in sensor.model.parameters if name not in fitted],
        "narrowed": {
            name: keys["sd"] for name, keys in calibration.changes["parameters"].items() if "sd" in keys
        },
        "outliers": [
            each._asdict() | {"time": form.text(each.time)}
            for each in calibration.outliers
            for form in [forms.get(each.run) or forms[each.run.rpartition(" batch ")[0]]]
        ],
        "runs": runs,
        "notes": [
            f"{each.source.name}: {note}" if len(records) > 1 else note
            for each in records
            for note in each.prepared.notes
        ],
    }
    return found | {"warnings": [*_stray_samples(records), *_warnings(found)]}


def text(found: Summary) -> str:
    runs = ", ".join(each["run"] for each in found["runs"] if each["used_for"] == FIT)
    data = counted(found["steps"], "step")
    data += f" and {counted(found['reference_values'], 'reference value')}" * bool(found["reference_values"])
    parts = [
        f"{found['sensor']}: fitted to {data} of {runs}",
        table(["name", "unit", "before", "after", "95 % interval", "remarks"], map(_row, found["fitted"])),
        "\n".join(_remarks(found)),
        _score_table(found["runs"]),
        _innovation_table(found["runs"]),
        "\n".join(f"warning: {line}" for line in found["warnings"]),
        f"wrote {found['out']}",
    ]
    return "\n\n".join(filter(None, parts))


def _fitted(each: Fitted) -> Summary:
    unknown = each.unknown
    return {
        "name": unknown.name,
        "run": unknown.run,
        "unit": unknown.unit,
        "before": unknown.start,
        "value": each.value,
        "sd": each.sd,
        "interval": [each.low, each.high],
        "widened": each.widened,
        "determined": each.determined,
        "held_up": each.held_up,
        "at_limit": each.at_limit,
        "surprising": each.surprising,
        "inseparable_from": list(each.partners),
    }


def _row(each: Summary) -> list[str | float | None]:
    low, high = each["interval"]
    digits = next((n for n in range(4, 12) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 12)
    remarks = {
        "not determined by the data": not each["determined"],
        f"inseparable from {', '.join(each['inseparable_from'])}": each["inseparable_from"],
        "not lowered unless named": each["held_up"],
        "at its limit": each["at_limit"],
        f"widened {each['widened']:.1f} times": each["widened"] > _WIDENED,
    }
    return [
        f"{each['run']}:{each['name']}" if each["run"] else each["name"],
        each["unit"],
        None if each["name"].endswith(".scatter") else f"{each['before']:.{digits}g}",
        f"{each['value']:.{digits}g}",
        f"{low:.{digits}g} to {high:.{digits}g}",
        "; ".join(remark for remark, applies in remarks.items() if applies),
    ]


def _remarks(found: Summary) -> Iterator[str]:
    if any(each["widened"] > _WIDENED for each in found["fitted"]):
        yield "widened: the errors are not just noise: runs or spans of time disagree, or an error lasts"
    if found["measurement_weight"] < 1:
        yield (
            "the model cannot match both the measurements and the references, so the references lead: "
            f"a measured value counts for {found['measurement_weight']:.2g} of one"
        )
    for each in found["outliers"][:_MOST_OUTLIERS_TOLD]:
        yield "{run}: {variable} = {value:.5g} near {time} is far off and counts little".format(**each)
    if (more := len(found["outliers"]) - _MOST_OUTLIERS_TOLD) > 0:
        yield f"and {counted(more, 'more reference value')} like that"
    if found["narrowed"]:
        lowered = ", ".join(f"{name} to {sd:g}" for name, sd in found["narrowed"].items())
        yield f"the band still holds on the data kept out with a lower sd: {lowered}"
    if found["not_fitted"]:
        yield f"not fitted (name them with --fit): {', '.join(found['not_fitted'])}"


def _score_table(runs: Sequence[Summary]) -> str:
    rows = [
        [
            *(each["run"], each["used_for"], after["variable"], after["unit"]),
            *(_score(each, stage, after["variable"]).get("rmse") for stage in (BEFORE, AFTER, MODEL_ALONE)),
            percent(after["coverage"]),
            f"{after['points']:,}",
        ]
        for each in runs
        for after in each[AFTER]["scores"]
    ]
    header = ["run", "used for", "estimate", "unit", "RMSE before", "after", "model alone"]
    return table([*header, "in 95 % band", "points"], rows) if rows else ""


def _innovation_table(runs: Sequence[Summary]) -> str:
    rows: list[list[str | float | None]] = []
    for each in runs:
        about = [each["run"], each["used_for"], percent(_good(each, BEFORE)), percent(_good(each, AFTER))]
        for name, after in each[AFTER]["innovations"].items():
            figures = each[BEFORE]["innovations"][name]["sd"], after["sd"], after["autocorrelation"]
            rows.append([*about, name, *(None if n is None else f"{n:.2f}" for n in figures)])
            about = [""] * len(about)
    header = ["run", "used for", "good before", "after", "innovations of", "sd before", "after"]
    return table([*header, "autocorrelation"], rows) if rows else ""


def _stray_samples(records: Sequence[RecordedRun]) -> Iterator[str]:
    inside: dict[str, bool] = {}
    for prepared in (each.prepared for each in records):
        for each in prepared.deliveries:
            within = prepared.timeline.start <= each.sample.taken_at <= prepared.timeline.end
            inside[each.place] = within or inside.get(each.place, False)
    if stray := [place for place in inside if not inside[place]]:
        yield f"not used, since taken outside the data: {counted(len(stray), 'sample')}, first at {stray[0]}"


def _warnings(found: Summary) -> Iterator[str]:
    if not found["converged"]:
        yield "the search did not settle; try fewer unknowns, or values nearer the truth to start from"
    if moved := list({each["name"]: None for each in found["fitted"] if each["surprising"]}):
        yield f"moved by over three times its declared sd; check that this is plausible: {', '.join(moved)}"
    for each in found["fitted"]:
        if each["name"].endswith(".noise") and each["value"] > _NOISIER * each["before"]:
            yield f"{each['name']} is over {_NOISIER} times that declared; check the signal's unit"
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
        if before is not None and after is not None and after > _WORSE**2 * before:
            yield f"{name} got worse on {where}: RMSE {sqrt(after):.3g}, from {sqrt(before):.3g}"
        covered = _pooled(judged, AFTER, name, "coverage", 1)
        if covered is not None and covered < _POOR_COVERAGE:
            yield f"the 95 % band of {name} holds only {percent(covered)} of its reference values in {where}"
    correlated = {
        name: None
        for each in found["runs"]
        for name, innovations in each[AFTER]["innovations"].items()
        if each["used_for"] == FIT and (innovations["autocorrelation"] or 0) > _CORRELATED
    }
    if correlated:
        yield (
            f"the errors in predicting {', '.join(correlated)} follow a pattern: the model lacks something, "
            "or a parameter that was not fitted is wrong"
        )
    for each in judged:
        if _good(each, AFTER) < _good(each, BEFORE) - _LESS_GOOD:
            good = [percent(_good(each, stage)) for stage in (AFTER, BEFORE)]
            yield f"{each['run']}: the estimate is good at {good[0]} of the steps, down from {good[1]}"


def _good(run: Summary, stage: str) -> float:
    return float(run[stage]["quality"]["good"] / run["steps"])


def _score(run: Summary, stage: str, name: str) -> Summary:
    """Empty if there is none: the model alone, for one, learns no parameter."""
    return next((each for each in run[stage]["scores"] if each["variable"] == name), {})


def _pooled(runs: Sequence[Summary], stage: str, name: str, key: str, power: int) -> float | None:
    """The mean of a power of one figure, over all reference values."""
    errors = [e for each in runs if (e := _score(each, stage, name)).get(key) is not None]
    points = sum(each["points"] for each in errors)
    return sum(each[key] ** power * each["points"] for each in errors) / points if points else None
