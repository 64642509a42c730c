"""Saying where, and in which formula, the filter failed."""

from collections.abc import Iterator, Sequence

import numpy as np

from softgauge_estimators.calibration.filtering import FilterFailedError
from softgauge_estimators.calibration.likelihood import SegmentJob
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System


def explained(
    error: DivergenceError, system: System, references: Sequence[str], job: SegmentJob
) -> DivergenceError:
    segment = job.segment
    if not isinstance(error, FilterFailedError):
        return DivergenceError(f"{segment.run}: {error}")
    row, x = error.args
    before = max(row - 1, 0)
    held, u = segment.inputs[[before, row]]
    p = job.trial.constants[: len(system.parameters)]
    is_read = np.isfinite(segment.observed[row])

    def causes(x: Array) -> Iterator[str]:
        for state in system.states:
            yield system.why_not_a_number("derivative", state.name, x, held, p)
        for column, meter in enumerate(system.measurements):
            yield system.why_not_a_number("measurement", meter.name, x, u, p) * bool(is_read[column])
        for column, name in enumerate(references, len(system.measurements)):
            yield system.why_not_a_number("output", name, x, u, p) * bool(is_read[column])

    # The integrator stops short of where a formula has no value, so look one step further too.
    slope = job.equations.slope(x, held, job.trial.constants).full()[:, 0]
    ahead = np.clip(x + slope * (segment.times[row] - segment.times[before]), system.lower, system.upper)
    cause = next((each for point in (x, ahead) for each in causes(point) if each), str(error))
    return DivergenceError(
        f"{segment.run}, {segment.times[row] - segment.times[0]:g} s after a start: {cause}"
    )
