"""The order in which a filter takes a segment's rows when samples reach it late.

As the sensor does, it goes back to where a sample was taken and runs on from there. Each row is scored once,
with just the samples that had been reported by then.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.calibration.segments import Segment

Flags = NDArray[np.bool_]
_MOST_REPEATS = 4
"""How often, on average, a row is taken again for samples that are still on their way."""


class Visits(NamedTuple):
    """An entry for each time that the filter takes a row."""

    rows: NDArray[np.intp]
    is_scored: Flags
    is_fed: Flags
    """A column for each reference."""
    loads: Flags
    """It goes back to the saved belief before this row."""
    saves: Flags


def visits_of(segment: Segment, *, feeds: bool) -> Visits:
    count = len(segment.times)
    is_sample = np.isfinite(segment.reported) & np.isfinite(segment.references) & feeds
    taken = np.flatnonzero(is_sample.any(axis=1))
    reported = np.where(is_sample, segment.reported, -np.inf)[taken].max(axis=1, initial=-np.inf)
    # The row from which each is known. One that overtakes another waits for it.
    known = np.maximum.accumulate(np.maximum(np.searchsorted(segment.times, reported), taken + 1))
    reports = np.unique(known[known < count])
    stride = max(1, int(np.sum(np.minimum(known, count) - taken)) // (_MOST_REPEATS * count))
    reports = reports[stride - 1 :: stride].tolist()

    spans = []
    saved = -1
    for first, end in zip([0, *reports], [*reports, count], strict=True):
        latest = int(taken[known <= first].max(initial=-1))
        rows = np.arange(saved + 1, end)
        is_fed = is_sample[rows] & (rows <= latest)[:, None]
        spans.append((rows, rows >= first, is_fed, rows == saved + 1, rows == latest))
        saved = latest
    return Visits(*map(np.concatenate, zip(*spans, strict=True)))
