"""The error of one variable that nothing in the model declares, as its samples show it.

    sample - estimate = declared error + bias + gain (estimate - anchor) + scatter + the sample's own noise

The bias and the gain wander, and now and then they jump. How fast they wander and how large the scatter is
are unknown, so a bank of small Kalman filters tries a grid of both (Magill, 1965). Each filter is weighted by
how well it has predicted the samples. All sizes are relative to the error that is declared.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from softgauge_estimators.model.kernel import Array

_WANDER_SDS = np.array([0, 0.15, 0.4, 1, 2.5, 6, 16, 40, 100])
"""The change of the bias from one sample to the next."""
_SCATTER_SDS = np.array([0, 0.5, 1.2, 2.5, 6, 16, 40, 100])
_WANDER, _SCATTER = (each.ravel() ** 2 for each in np.meshgrid(_WANDER_SDS, _SCATTER_SDS, indexing="ij"))
_PRIOR = np.outer(
    [0.9, 0.02, 0.02, 0.02, 0.015, 0.01, 0.007, 0.005, 0.003],
    [0.94, 0.015, 0.015, 0.01, 0.008, 0.006, 0.004, 0.002],
).ravel()
_PAST_INTERVALS = 6
"""Before the first sample, the bias has been wandering for this long."""
_SWITCH_CHANCE = 0.02
"""From one sample to the next, that another filter of the bank becomes the right one."""
_JUMP_CHANCE = 0.02
_FIRST_JUMP_CHANCE = 0.2
"""The first sample also meets any bias that was there from the start."""
_JUMP_SD = 8.0
"""The scale of the Cauchy distribution of a jump."""
_CAUTION = 0.75
"""The band uses sizes that are not exceeded with this probability."""
_DOUBT_VARIANCES = 1.2
"""Without evidence, the bank adds at most this many times the declared variance to the band."""
_SURPRISE_SD = 3.2
_SURPRISE_SAMPLES = 10
_INTERVAL_SAMPLES = 8
_HORIZON_INTERVALS = 100
"""When the samples stop, the band stops growing after this many of their usual intervals."""


class Observation(NamedTuple):
    """One sample beside the estimate for its time, before the undeclared error is added."""

    time: float
    estimate: float
    error: float
    sample_variance: float
    declared_variance: float
    lasting_variance: float
    """The part of the declared variance that comes from constant offsets."""
    scale: float
    """A move of the estimate by this much may double the error."""


class Summary(NamedTuple):
    """The bank as one filter, for the stage that corrects the values."""

    bias: float
    gain: float
    variance: float
    covariance: float
    gain_variance: float
    growth: float
    """Of the variance, per second."""
    horizon: float


class UndeclaredError(NamedTuple):
    """The bank after a sample. It is never changed in place."""

    time: float
    anchor: float
    samples: int
    interval: float
    """The usual time between samples."""
    unit: float
    """The variance that the grid is relative to."""
    declared_variance: float
    surprise_variance: float
    """The mean square of the errors that came as a surprise, over all recent samples."""
    weights: Array
    moments: Array
    """Rows: bias, gain, the bias's variance, their covariance, the gain's variance. A column a filter."""

    @classmethod
    def unknown(cls, time: float, interval: float) -> Self:
        return cls(time, 0.0, 0, interval, 0.0, 0.0, 0.0, _PRIOR, np.zeros((5, len(_PRIOR))))

    def for_next_batch(self, time: float) -> Self:
        """The error starts from nothing again, and is expected to grow as it did."""
        return self._replace(time=time, samples=0, moments=np.zeros_like(self.moments))

    def updated(self, seen: Observation, *, is_certain: bool = False) -> tuple[Self, float, float]:
        """Also the error over its variance, and one over that variance, for the declared errors' update.

        A sample that `is_certain` is no scatter: what nothing else explains of it is a jump.
        """
        declared = seen.declared_variance + seen.sample_variance
        unit = max(math.sqrt(declared * (self.unit or declared)), (seen.error / _SCATTER_SDS[-1] / 10) ** 2)
        elapsed = max(seen.time - self.time, 0.0)
        interval = self.interval
        if self.samples and elapsed:
            interval += (elapsed - interval) / min(self.samples, _INTERVAL_SAMPLES)
        bias, gain, variance, covariance, gain_variance = self.moments
        wander = _WANDER * (
            unit * min(elapsed / interval + _PAST_INTERVALS * (not self.unit), _HORIZON_INTERVALS)
        )
        gain_variance = gain_variance + wander / seen.scale**2
        moved = seen.estimate - self.anchor if self.samples else 0.0
        bias = bias + gain * moved
        variance = variance + wander + (2 * covariance + gain_variance * moved) * moved
        covariance = covariance + gain_variance * moved

        innovation = seen.error - bias
        scatter = _SCATTER * unit
        total = declared + variance + scatter
        squares = innovation**2 / total
        chance = _JUMP_CHANCE if self.samples else _FIRST_JUMP_CHANCE
        ordinary = (1 - chance) * np.exp(-squares / 2) / np.sqrt(2 * np.pi * total)
        width = _JUMP_SD * math.sqrt(unit)
        jumping = chance * width / (np.pi * (width**2 + innovation**2))
        weights = (1 - _SWITCH_CHANCE) * self.weights + _SWITCH_CHANCE * _PRIOR
        weights = weights * (ordinary + jumping)
        weights /= weights.sum()
        jump = (is_certain | (jumping > ordinary)) * np.maximum(innovation**2 - (declared + variance), 0.0)
        variance = variance + jump
        gain_variance = gain_variance + jump / seen.scale**2

        precision = 1 / (total + jump - scatter * is_certain)
        pull = innovation * precision
        mean_pull = float(weights @ pull)
        moments = [
            # The offsets move by the mean pull, so each filter keeps what its own would have added.
            bias + variance * pull + seen.lasting_variance * (pull - mean_pull),
            gain + covariance * pull,
            variance * (1 - variance * precision),
            covariance * (1 - variance * precision),
            gain_variance - covariance**2 * precision,
        ]
        missed = (seen.error - float(self.weights @ bias)) ** 2
        missed *= (missed > _SURPRISE_SD**2 * declared) * (self.samples > 0)
        after = self._replace(
            time=seen.time,
            anchor=seen.estimate,
            samples=self.samples + 1,
            interval=interval,
            unit=unit,
            declared_variance=seen.declared_variance
            * (1 - seen.declared_variance * float(weights @ precision)),
            surprise_variance=self.surprise_variance + (missed - self.surprise_variance) / _SURPRISE_SAMPLES,
            weights=weights,
            moments=np.array(moments),
        )
        return after, mean_pull, float(weights @ precision)

    def summary(self) -> Summary:
        # While the declared errors explain the samples, the rest of the bank must not widen the band.
        weights = self.weights.copy()
        weights[1:] *= min(max(weights[1:].sum() / (1 - _CAUTION) - 0.5, 0.0), 1.0) ** 2
        weights /= weights.sum()
        bias, gain, variance, covariance, gain_variance = (self.moments @ weights).tolist()
        biases, gains = self.moments[0] - bias, self.moments[1] - gain
        grid = weights.reshape(len(_WANDER_SDS), len(_SCATTER_SDS))
        wander = _quantile(_WANDER_SDS, grid.sum(axis=1)) ** 2 * self.unit
        scatter = _quantile(_SCATTER_SDS, grid.sum(axis=0)) ** 2 * self.unit
        doubt = float(self.weights @ (self.moments[2] + biases**2 + _WANDER * self.unit))
        return Summary(
            bias,
            gain,
            max(
                variance + scatter + float(weights @ biases**2),
                min(doubt, _DOUBT_VARIANCES * self.declared_variance),
            ),
            covariance + float(weights @ (biases * gains)),
            gain_variance + float(weights @ gains**2),
            max(wander, self.surprise_variance - scatter) / self.interval,
            _HORIZON_INTERVALS * self.interval,
        )


def _quantile(sizes: Array, weights: Array) -> float:
    return float(np.interp(_CAUTION, np.cumsum(weights), sizes))
