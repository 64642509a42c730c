"""The error of one variable that nothing in the model declares, as its samples show it.

    sample - estimate = declared error + bias + gain (estimate - anchor) + scatter + the sample's own noise

The bias and the gain wander. How fast they do, how large the scatter is, and whether a sample that is far off
marks a jump or stands alone are unknown, so a bank of small Kalman filters tries a grid of all three (Magill,
1965). Each filter is weighted by how well it has predicted the samples. Sizes are in declared sds.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.limits import SURPRISE_SD

# The grid, and the prior probability of each size. The first filter says that the model is as declared.
_WANDER_SDS = np.array([0, 0.03, 0.15, 0.4, 1, 2.5, 6, 16, 40, 100])
"""The change of the bias from one sample to the next."""
_WANDER_PRIOR = [0.65, 0.07, 0.07, 0.07, 0.06, 0.035, 0.02, 0.012, 0.008, 0.005]
_SCATTER_SDS = np.array([0, 0.5, 1.2, 2.5, 6, 16, 40, 100])
_SCATTER_PRIOR = [0.9, 0.025, 0.025, 0.02, 0.012, 0.009, 0.006, 0.003]
_GRID = np.meshgrid(_WANDER_SDS**2, _SCATTER_SDS**2, [0, 1], indexing="ij")
_WANDER, _SCATTER, _JUMPS = (each.ravel() for each in _GRID)
_PRIOR = np.einsum("i,j,k", _WANDER_PRIOR, _SCATTER_PRIOR, [0.5, 0.5]).ravel()
_PRIOR[:2] = _PRIOR[:2].sum(), 0

_SWITCH_CHANCE = 0.05
"""From one sample to the next, that another filter of the bank becomes the right one."""
_FAR_CHANCE = 0.03
"""That a sample is far off: by a Cauchy distribution, with a scale of `_FAR_SD`."""
_FAR_SD = 8.0
_FIRST_FAR_CHANCE = 0.4
"""The first sample also meets any bias that was there from the start."""
_PAST_INTERVALS = 6
"""Before the first sample, the bias has had this long to grow, by its wander and by its scatter."""

_EVIDENCE_TO_WIDEN = (0.4, 0.7)
_EVIDENCE_TO_MOVE = (0.8, 0.97)
"""Probabilities of an undeclared error. Between them, the bank goes from no say to its full say."""
_DOUBT_VARIANCES = 1.9
"""Without evidence, the bank adds at most this many times the declared variance to the band."""
_CAUTION = 0.95
"""With evidence, the band uses a wander and a scatter that are not exceeded with this probability."""
_UNREPEATED_SHARE = 0.5
"""At another operating point, the error may follow the estimate this much more or less than so far."""
_MEMORY_SAMPLES = 6
"""For the running means of the time between samples and of the surprises."""
_LAG_WEIGHT = 0.4
_CHANCE_LAG = 2.5**2 * _LAG_WEIGHT / (2 - _LAG_WEIGHT)
"""A squared lag that noise alone rarely gives, over the variance of that noise."""
_HORIZON_INTERVALS = 100
"""When the samples stop, the band stops growing after this many of their usual intervals."""


class Observation(NamedTuple):
    """One sample beside the estimate for its time, before the undeclared error is added."""

    time: float
    estimate: float
    error: float
    sample_variance: float
    declared_variance: float
    """Zero for an estimator that has no covariance."""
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
    interval: float
    """The usual time between samples."""
    weights: Array
    moments: Array
    """Rows: bias, gain, the bias's variance, their covariance, the gain's variance. A column a filter."""
    samples: int = 0
    anchor: float = 0.0
    scale: float = math.inf
    bias: float = 0.0
    gain: float = 0.0
    """With `bias`, what is added to the published value."""
    unit: float = 0.0
    """The variance that the grid is relative to."""
    declared_variance: float = 0.0
    surprise_variance: float = 0.0
    """The mean square of the errors that came as a surprise, over all recent samples."""
    lag: float = 0.0
    """The running mean of the errors. It is not zero while the bias moves steadily one way."""

    @classmethod
    def unknown(cls, time: float, interval: float) -> Self:
        return cls(time, interval, _PRIOR, np.zeros((5, len(_PRIOR))))

    def for_next_batch(self, time: float, duration: float) -> Self:
        """The error starts from nothing again, and may grow as it did in a batch of this length."""
        reached = self.bias**2 * self.interval / max(duration, self.interval)
        return self._replace(
            time=time,
            samples=0,
            bias=0.0,
            gain=0.0,
            moments=np.zeros_like(self.moments),
            surprise_variance=max(self.surprise_variance, reached),
        )

    def updated(
        self, seen: Observation, *, is_certain: bool = False, is_unsettled: bool = False
    ) -> tuple[Self, float, float]:
        """Also the error over its variance, and one over that variance, for the declared errors' update.

        What nothing else explains of a sample that `is_certain` is a jump. One that `is_unsettled` widens the
        band, and leaves it to the next sample to move the value.
        """
        prior = self._predicted(seen)
        bias, gain, variance, covariance, gain_variance = prior.moments
        declared = seen.declared_variance + seen.sample_variance
        innovation = seen.error - bias
        total = declared + variance + _SCATTER * prior.unit
        chance = np.full(len(_PRIOR), _FAR_CHANCE if self.samples else _FIRST_FAR_CHANCE)
        chance[0] *= is_certain
        ordinary = (1 - chance) * np.exp(-(innovation**2) / total / 2) / np.sqrt(2 * np.pi * total)
        width = _FAR_SD * math.sqrt(prior.unit)
        far = chance * width / (np.pi * (width**2 + innovation**2))
        weights = prior.weights * (ordinary + far)
        weights /= weights.sum()

        excess = (is_certain | (far > ordinary)) * np.maximum(innovation**2 - (declared + variance), 0.0)
        jump = excess if is_certain or not self.samples else excess * _JUMPS
        precision = 1 / ((declared + variance if is_certain else total) + excess)
        variance = variance + jump
        pull = innovation * precision
        deciding = _given(weights, _EVIDENCE_TO_MOVE) if seen.declared_variance else weights
        mean_pull, mean_precision = float(deciding @ pull), float(deciding @ precision)
        moments = np.array(
            [
                # The offsets move by the mean pull, so each filter keeps what its own would have added.
                bias + variance * pull + seen.lasting_variance * (pull - mean_pull),
                gain + covariance * pull,
                variance * (1 - variance * precision),
                covariance * (1 - variance * precision),
                gain_variance + jump / seen.scale**2 - covariance**2 * precision,
            ]
        )
        miss = (seen.error - prior.bias) * (self.samples > 0)
        missed = miss**2 * (miss**2 > SURPRISE_SD**2 * declared)
        after = prior._replace(
            weights=weights,
            moments=moments,
            samples=self.samples + 1,
            lag=self.lag + _LAG_WEIGHT * (miss - self.lag),
            declared_variance=seen.declared_variance * (1 - seen.declared_variance * mean_precision),
            surprise_variance=self.surprise_variance + (missed - self.surprise_variance) / _MEMORY_SAMPLES,
        )
        if not is_unsettled:
            after = after._replace(bias=float(moments[0] @ deciding), gain=float(moments[1] @ deciding))
        return after, mean_pull, mean_precision

    def summary(self) -> Summary:
        weights = _given(self.weights, _EVIDENCE_TO_WIDEN) if self.declared_variance else self.weights
        biases, gains = self.moments[0] - self.bias, self.moments[1] - self.gain
        variances = self.moments[2] + biases**2
        grid = weights.reshape(_GRID[0].shape)
        wander = _quantile(_WANDER_SDS, grid.sum(axis=(1, 2))) ** 2 * self.unit
        scatter = _quantile(_SCATTER_SDS, grid.sum(axis=(0, 2))) ** 2 * self.unit
        if self.declared_variance:
            doubt = min(
                self.weights @ (variances + _WANDER * self.unit), _DOUBT_VARIANCES * self.declared_variance
            )
        else:  # nothing says how small its error is, and noisy samples cannot
            doubt = self.unit / min(max(self.samples, 1), _MEMORY_SAMPLES)
        trend = max(self.lag**2 - _CHANCE_LAG * self.unit, 0.0) / _LAG_WEIGHT
        least_gain_variance = _UNREPEATED_SHARE**2 * (self.gain**2 + (self.bias / self.scale) ** 2)
        return Summary(
            self.bias,
            self.gain,
            float(max(weights @ variances + scatter, doubt)),
            float(weights @ (self.moments[3] + biases * gains)),
            float(max(weights @ (self.moments[4] + gains**2), least_gain_variance)),
            (wander + trend + self.surprise_variance) / self.interval,
            _HORIZON_INTERVALS * self.interval,
        )

    def _predicted(self, seen: Observation) -> Self:
        """The bank at a sample's time and estimate, before its value is known."""
        declared = seen.declared_variance + seen.sample_variance
        reach = 10 * _SCATTER_SDS[-1]  # the grid moves up if even its top is far too small
        unit = max(declared, math.sqrt(declared * self.unit), (seen.error / reach) ** 2)
        elapsed = max(seen.time - self.time, 0.0)
        interval = self.interval
        if self.samples and elapsed:
            interval *= (elapsed / interval) ** (1 / min(self.samples, _MEMORY_SAMPLES))
        wander = _WANDER * (unit * min(elapsed / interval, _HORIZON_INTERVALS))
        if not self.unit:
            wander += _PAST_INTERVALS * unit * (_WANDER + _SCATTER)
        bias, gain, variance, covariance, gain_variance = self.moments
        gain_variance = gain_variance + wander / seen.scale**2
        moved = seen.estimate - self.anchor if self.samples else 0.0
        moments = [
            bias + gain * moved,
            gain,
            variance + wander + (2 * covariance + gain_variance * moved) * moved,
            covariance + gain_variance * moved,
            gain_variance,
        ]
        return self._replace(
            time=seen.time,
            interval=interval,
            weights=(1 - _SWITCH_CHANCE) * self.weights + _SWITCH_CHANCE * _PRIOR,
            moments=np.array(moments),
            anchor=seen.estimate,
            scale=seen.scale,
            bias=self.bias + self.gain * moved,
            unit=unit,
        )


def _given(weights: Array, evidence: tuple[float, float]) -> Array:
    """An error far below the samples' noise can never be ruled out, and must not swamp a narrow band."""
    weights = weights.copy()
    weights[1:] *= np.interp(1 - weights[0], evidence, [0, 1]) ** 2
    shares: Array = weights / weights.sum()
    return shares


def _quantile(sizes: Array, weights: Array) -> float:
    return float(np.interp(_CAUTION, np.cumsum(weights), sizes))
