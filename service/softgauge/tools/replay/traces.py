"""What a chart needs of a run of any length: a bounded number of bins that keep the peaks."""

from math import ceil

import numpy as np

from softgauge_estimators.model.kernel import Array

_BINS = 700


class Trace:
    """The mean and the extremes of several columns in each bin of time; NaN where a bin has no value."""

    def __init__(self, start: float, end: float, period: float, columns: int) -> None:
        steps = round((end - start) / period) + 1
        self._origin = start - period / 2
        self._width = ceil(steps / _BINS) * period
        shape = (ceil(steps * period / self._width) + 1, columns)
        self.low, self.high = np.full(shape, np.nan), np.full(shape, np.nan)
        self._sums, self._counts = np.zeros(shape), np.zeros(shape)
        self._time_sums, self._rows = np.zeros(shape[0]), np.zeros(shape[0])

    def add(self, times: Array, rows: Array) -> None:
        """`times` rise. Those outside the run are left out."""
        bins = np.floor((times - self._origin) / self._width).astype(int)
        inside = (bins >= 0) & (bins < len(self._rows))
        if not inside.any():
            return
        rows = rows[inside]
        bins, firsts, sizes = np.unique(bins[inside], return_index=True, return_counts=True)
        known = np.isfinite(rows)
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(rows, firsts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(rows, firsts))
        self._sums[bins] += np.add.reduceat(np.where(known, rows, 0.0), firsts)
        self._counts[bins] += np.add.reduceat(known.astype(float), firsts)
        self._time_sums[bins] += np.add.reduceat(times[inside], firsts)
        self._rows[bins] += sizes

    @property
    def times(self) -> Array:
        centres = self._origin + self._width * (np.arange(len(self._rows)) + 0.5)
        times: Array = np.divide(self._time_sums, self._rows, out=centres, where=self._rows > 0)
        return times

    @property
    def mean(self) -> Array:
        mean: Array = np.divide(
            self._sums, self._counts, out=np.full_like(self._sums, np.nan), where=self._counts > 0
        )
        return mean
