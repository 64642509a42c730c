"""What `learn` found, as data and as text."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from softgauge.tools.learn.study import Study
from softgauge.tools.tables import table
from softgauge_drivers.historian.time_form import duration
from softgauge_estimators.learning.assessment import (
    LAST_VALUE,
    LEARNED,
    SMOOTHED,
    WITHOUT_SAMPLES,
    Assessment,
)
from softgauge_estimators.learning.influence import influence

Summary = dict[str, Any]

_WIDTH = 100
_FEW_REFERENCES = 20
_LEAST_COVERAGE = 0.85
_HARMFUL_RATIO = 1.05
_TURNING_RATIO = 1.5
"""Of the peak of a step response to its end. Above it, the gain alone would mislead."""


class Section(NamedTuple):
    """A part of the report, for the text and the page alike."""

    title: str
    lines: list[str]
    header: list[str]
    rows: list[list[Any]]


def summary(study: Study) -> Summary:
    """Times are in seconds."""
    learned, history, assessment = study.learned, study.screened.history, study.assessment
    curved = [
        name for each in (learned.nonlinear.coordinates if learned.nonlinear else ()) for name in each.inputs
    ]
    unused = {tag: "adds nothing to the others" for tag in history.columns if tag.name not in learned.inputs}
    left_out = study.reading.left_out | study.screened.left_out | unused
    request = study.request
    return {
        "target": learned.target,
        "unit": learned.unit,
        "period": learned.period,
        "references": len(history.steps),
        "sample_every": history.sample_every * history.period,
        "sample_delay": history.sample_delay * history.period,
        "inputs": [
            {"name": name, "tag": each.tag, "unit": each.unit, "effect_sd": each.effect_sd}
            | influence(each)._asdict()
            | {"range": list(each.limits.valid), "nonlinear": name in curved}
            for name, each in learned.inputs.items()
        ],
        "left_out": {tag.title: why for tag, why in left_out.items()},
        "kept_out": assessment and _kept_out(study, assessment),
        "warnings": list(_warnings(assessment)),
        "notes": study.notes,
        "files": [str(each) for each in (request.out, request.model_file, request.report) if each],
    }


def _kept_out(study: Study, assessment: Assessment) -> Summary:
    start, end = (study.reading.form.text(time) for time in study.reading.times[assessment.steps[[0, -1]]])
    return {
        "references": len(assessment.steps),
        "from": start,
        "to": end,
        "good": assessment.good_share,
        "beats_last_lab_value": assessment.beats(LAST_VALUE),
        "scores": [
            {"estimator": label, "rmse": assessment.rmse(label), "coverage": assessment.coverage(label)}
            for label in assessment.estimates
        ],
    }


def _warnings(assessment: Assessment | None) -> Iterator[str]:
    if not assessment:
        yield "there are too few references to keep any out, so nothing shows how good this sensor is"
        return
    if not assessment.beats(LAST_VALUE):
        yield "on the data kept out, this sensor does not beat the last lab value; do not act on it"
    elif not assessment.beats(SMOOTHED):
        yield (
            "on the data kept out, the tags add nothing: this sensor does not beat the last lab values once "
            "they are smoothed; do not act on it"
        )
    coverage = assessment.coverage(LEARNED)
    if len(assessment.steps) < _FEW_REFERENCES:
        yield f"only {len(assessment.steps)} references were kept out, so these scores are rough"
    elif coverage is not None and coverage < _LEAST_COVERAGE:
        yield f"the band held only {coverage:.0%} of the references kept out: the plant changed in that time"
    if (assessment.rmse(LEARNED) or 0) > _HARMFUL_RATIO * (assessment.rmse(WITHOUT_SAMPLES) or float("inf")):
        yield "the samples made the estimate worse on the data kept out; check their values and times"


def headline(found: Summary) -> str:
    return (
        f"{found['target']} from {len(found['inputs'])} of {len(found['inputs']) + len(found['left_out'])} "
        f"tags and {found['references']:,} references, with a step every {duration(found['period'])}; tuned "
        f"for a sample every {duration(found['sample_every'])}, {duration(found['sample_delay'])} late"
    )


def sections(found: Summary) -> Iterator[Section]:
    unit = "" if found["unit"] == "1" else f" ({found['unit']})"
    if kept_out := found["kept_out"]:
        about = (
            f"A sensor learned in the same way from the earlier data only, on {kept_out['references']:,} "
            f"references from {kept_out['from']} to {kept_out['to']}. "
            f"It was good at {kept_out['good']:.0%} of them."
        )
        rows = [
            [each["estimator"], each["rmse"], None if each["coverage"] is None else f"{each['coverage']:.0%}"]
            for each in kept_out["scores"]
        ]
        yield Section("On data kept out", [about], ["estimate", f"RMSE{unit}", "inside the 95 % band"], rows)
    curved = [each["tag"] for each in found["inputs"] if each["nonlinear"]]
    lines = [
        "The gain is the lasting change for one unit of the tag, with the others held. The size is the sd of "
        "what the tag adds. Tags that move together share their effect, so a gain is no proof of a cause.",
        f"A nonlinear part in {', '.join(curved)} paid in validation. It comes on top of these gains."
        if curved
        else "A nonlinear part did not pay in validation, so there is none.",
    ]
    header = ["tag", "gain", f"size{unit}", "dead time", "lag", "valid from", "to", ""]
    yield Section("Inputs", lines, header, [_input_row(each) for each in found["inputs"]])
    reasons: dict[str, list[str]] = {}
    for tag, why in found["left_out"].items():
        reasons.setdefault(why, []).append(tag)
    if reasons:
        yield Section("Left out", [f"{', '.join(tags)}: {why}" for why, tags in reasons.items()], [], [])


def _input_row(found: Summary) -> list[Any]:
    per = "" if found["unit"] == "1" else f" per {found['unit']}"
    turns = abs(found["peak"]) > _TURNING_RATIO * abs(found["gain"])
    return [
        found["tag"],
        f"{found['gain']:+.3g}{per}",
        found["effect_sd"],
        duration(found["dead_time"]),
        duration(found["lag"]),
        *found["range"],
        f"peaks at {found['peak']:+.3g} on the way" if turns else "",
    ]


def text(found: Summary) -> str:
    parts = [headline(found)]
    for each in sections(found):
        lines = [textwrap.fill(line, _WIDTH) for line in each.lines]
        parts.append("\n".join([each.title, *lines, *([table(each.header, each.rows)] if each.rows else [])]))
    last = [*(f"warning: {each}" for each in found["warnings"]), f"wrote {', '.join(found['files'])}"]
    return "\n\n".join([*parts, "\n".join(last)])
