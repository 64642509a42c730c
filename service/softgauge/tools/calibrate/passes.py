"""One sensor stepped over a recorded run, and scored on the part that was fitted and the part kept out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.replay.playback import Playback
from softgauge.tools.replay.scoring import Errors, Whiteness
from softgauge_estimators.calibration.segments import Reference
from softgauge_estimators.calibration.single_pass import single_pass
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.blocks import ResultBlock
from softgauge_estimators.sensor.sensor import Sensor

FIT = "fit"
VALIDATION = "validation"
_TIME_DECIMALS = 5


class Comparison(NamedTuple):
    """An estimate beside the values of its reference, where it had one."""

    errors: Array
    sds: Array
    """Of the errors: the estimate's own, and the noise of the reference."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*np.hstack(parts))


class Pass(NamedTuple):
    """Over one part of one run."""

    run: str
    used_for: str
    steps: int
    comparisons: dict[str, Comparison]
    summary: dict[str, Any]
    """The `quality`, `scores` and `innovations`, as `replay` gives them but for the references' noise."""


def passes_of(
    record: RecordedRun, sensor: Sensor, scatters: Mapping[str, float], *, with_samples: bool = False
) -> list[Pass]:
    """`scatters` are the fitted noise of the references that state none."""
    playback = Playback(sensor, record.prepared.events, record.deliveries if with_samples else ())
    with single_pass(sensor, record.blocks):
        return [
            _scored(record, sensor, scatters, use, [playback.advance(rows) for rows in part])
            for use, part in zip((FIT, VALIDATION), record.parts(), strict=True)
            if part
        ]


def _scored(
    record: RecordedRun,
    sensor: Sensor,
    scatters: Mapping[str, float],
    use: str,
    blocks: Sequence[ResultBlock],
) -> Pass:
    comparisons = {}
    scores = []
    for column, variable in enumerate(sensor.variables):
        if reference := record.references.get(variable.name):
            found = _compared(
                blocks, column, reference, scatters.get(variable.name, 0.0), sensor.spec.longest_step
            )
            errors = Errors()
            errors.add(found.errors, found.sds)
            scores.append({"variable": variable.name, "unit": variable.unit} | errors.summary())
            comparisons[variable.name] = Comparison(*np.array(found)[:, np.isfinite(found.errors)])
    whiteness = {each.name: Whiteness() for each in sensor.system.measurements}
    for block in blocks:
        for column, each in enumerate(whiteness.values()):
            each.add(block.innovations[:, column])
    qualities = np.concatenate([block.qualities for block in blocks])
    summary = {
        "quality": {quality.value: int(np.sum(qualities == quality.code)) for quality in Quality},
        "scores": scores,
        "innovations": {name: each.summary() for name, each in whiteness.items()},
    }
    return Pass(record.source.name, use, len(qualities), comparisons, summary)


def _compared(
    blocks: Sequence[ResultBlock], column: int, reference: Reference, scatter: float, longest_step: float
) -> Comparison:
    """At the reference's own times, but not across the gaps between spans."""
    times, values, sds = np.hstack([[e.times, e.values[:, column], e.sds[:, column]] for e in blocks])
    times = times.round(_TIME_DECIMALS)
    at = reference.times.round(_TIME_DECIMALS)
    later = np.minimum(np.searchsorted(times, at), len(times) - 1)
    widths = np.where(times[later] == at, 0.0, np.diff(times, prepend=-np.inf)[later])
    inside = (at <= times[-1]) & (widths <= longest_step)
    stated = np.full(len(at), np.nan) if reference.sds is None else reference.sds
    errors = (np.interp(at, times, values) - reference.values)[inside]
    # Of the scatter, only what changes from one value to the next is noise. The rest is the model's error.
    changes = np.diff(errors[np.isfinite(errors)])
    noise = min(float(np.sqrt(np.mean(changes**2) / 2)), scatter) if len(changes) else 0.0
    return Comparison(errors, np.hypot(np.interp(at, times, sds), np.nan_to_num(stated, nan=noise))[inside])
