"""The faults that can explain a mismatch, and running the recent past again as if they were known."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.limits import LARGEST_SCORE
from softgauge_estimators.sensor.track import Track


class Fault(NamedTuple):
    """Steps count rows of the journal, and `signal` counts the model's inputs and then its measurements.

    - `jump`: learned parameters changed at once. `sizes` is the variance that each entry of x gains.
    - `drift`: all that drifts does so faster than declared. `sizes` holds the excess variance, as a factor.
    - `pulse`: a signal was false until `end`. An input goes straight from one of `sizes` to the other, and a
      measurement is left out.
    - `instrument`: a measurement disagrees with the others, and is left out until it agrees again.
    """

    kind: Literal["jump", "drift", "pulse", "instrument"]
    onset: int
    end: int
    """For a fault that is not a pulse, the step at which it was found."""
    signal: int = -1
    sizes: Sequence[float] = ()


def rerun(
    track: Track, rows: Array, faults: Sequence[Fault], attend: Callable[[], object] | None = None
) -> Array:
    """Step through the rows that follow the track's own, and return their evidence."""
    first, end = track.steps, track.steps + len(rows)
    rows = struck(rows, first, faults)
    edges = sorted({first, end, *(each.onset for each in faults if first < each.onset < end)})
    evidence = [np.empty((0, 3 * len(track.fields.readings)))]
    for start, stop in pairwise(edges):
        for fault in faults:
            if fault.onset == start:
                _begin(track, fault)
        evidence.append(track.run(rows[start - first : stop - first], attend))
    return np.concatenate(evidence)


def struck(rows: Array, first: int, faults: Sequence[Fault]) -> Array:
    """Rows from step `first` on, without their false pulses."""
    for pulse in faults:
        if pulse.kind == "pulse" and pulse.end > first and pulse.onset < first + len(rows):
            rows = rows.copy()
            steps = np.arange(max(pulse.onset, first), min(pulse.end, first + len(rows)))
            stand_in = np.interp(steps, [pulse.onset - 1, pulse.end], pulse.sizes) if pulse.sizes else np.nan
            rows[steps - first, 1 + pulse.signal] = stand_in
    return rows


def _begin(track: Track, fault: Fault) -> None:
    fields = track.fields
    if fault.kind == "jump":
        track.widen(np.array(fault.sizes))
    elif fault.kind == "drift":
        fields.excess_drift[0] = fault.sizes[0]
    elif fault.kind == "instrument":
        row = fault.signal - len(fields.inputs)
        fields.isolated[row] = 1
        fields.levels[row] = LARGEST_SCORE**2  # it has to prove itself
