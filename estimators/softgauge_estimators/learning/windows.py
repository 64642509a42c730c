"""The past of each input as its means over windows, which are one step wide at first and then widen.

A linear response to an input is a weight for each window. Their running sum is its step response.
"""

from functools import cached_property

import numpy as np
from scipy.special import gammainc

from softgauge_estimators.learning.validation import Indices
from softgauge_estimators.model.kernel import Array

_WIDTH_SHARE = 0.17
"""Of a window's age."""
_HORIZON_SHARE = 1 / 8
"""Of the history. A longer memory could not be told from a drift."""
_LONGEST_HORIZON_STEPS = 20_000
_LONGEST_DEAD_TIME_STEPS = 2_000
_SHORTEST_LAG_STEPS = 0.7
_LAG_RATIO = 1.4


class Windows:
    """The windows for a history of so many steps, and the usual responses in terms of them."""

    def __init__(self, history_steps: int) -> None:
        self.horizon = int(np.clip(_HORIZON_SHARE * history_steps, 3, _LONGEST_HORIZON_STEPS))
        edges = [0]
        while edges[-1] < self.horizon:
            edges.append(edges[-1] + max(1, int(_WIDTH_SHARE * edges[-1])))
        self.edges = np.array(edges)
        self.widths = np.diff(self.edges)
        self.ages = self.edges[:-1] + (self.widths - 1) / 2
        starts = np.union1d(self.edges[:-1], self.ages.astype(int))
        self.dead_times: Indices = starts[starts <= min(self.horizon / 2, _LONGEST_DEAD_TIME_STEPS)]
        count = np.log(self.horizon / 3 / _SHORTEST_LAG_STEPS) / np.log(_LAG_RATIO)
        self.lags: Array = _SHORTEST_LAG_STEPS * _LAG_RATIO ** np.arange(int(count) + 1)

    def means(self, signal: Array, steps: Indices) -> Array:
        """A row for each step. Before its start a signal has its first value, as it has for a sensor."""
        reach = self.edges[-1]
        totals = np.cumsum(np.concatenate([np.full(reach, signal[0]), signal]))
        means: Array = -np.diff(totals[steps[:, None] + reach - self.edges]) / self.widths
        return means

    def chain(self, dead_time: int | Indices, lag: float, order: int) -> Array:
        """The weights of a dead time alone, and of that and 1 to `order` equal lags, on the last two axes."""
        elapsed = self.edges - 1 - np.asarray(dead_time)[..., None, None]
        lagged = gammainc(np.arange(1, order + 1)[:, None], np.maximum(elapsed, 0) / lag)
        steps = np.concatenate([elapsed >= 0, lagged], axis=-2)
        steps[..., -1] = 1
        return np.diff(steps)

    @cached_property
    def first_order(self) -> Array:
        """A row of weights for each dead time, with no lag and with each lag."""
        pairs = [self.chain(self.dead_times, lag, 1) for lag in self.lags]
        return np.concatenate([pairs[0][:, 0], *(each[:, 1] for each in pairs)])

    @cached_property
    def first_order_terms(self) -> list[tuple[int, float]]:
        """The dead time and the lag of each row of `first_order`."""
        return [
            (dead_time, lag) for lag in (0.0, *self.lags.tolist()) for dead_time in self.dead_times.tolist()
        ]

    def smooth_prior(self, memory: float) -> Array:
        """A root of the covariance of smooth responses that fade within about `memory` steps.

        It is the diagonal-correlated kernel of Chen, Ohlsson and Ljung (2012).
        """
        size = self.widths * np.exp(-self.ages / memory)
        correlation = np.exp(-np.abs(self.ages[:, None] - self.ages) / (memory / 2))
        root: Array = size[:, None] * np.linalg.cholesky(correlation)
        return root
