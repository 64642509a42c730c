"""Time-ordered validation: the folds, and the errors that remain when a laboratory corrects an estimate."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from softgauge_estimators.model.kernel import Array

Indices = NDArray[np.intp]

_FIRST_SHARE = 0.36
"""Of the references, that the first fold is fitted on."""
_FOLDS = 4
_UNCORRECTED_WEIGHT = 0.15
"""In a score, of the error with no samples at all: a laboratory may fall silent."""


class BiasUpdate(NamedTuple):
    """The bias moves by `gain` times each sample's error, and `share` of it is added to the estimate."""

    gain: float
    share: float


NO_UPDATE = BiasUpdate(1.0, 0.0)
BIAS_UPDATES = (
    NO_UPDATE,
    *(BiasUpdate(gain, 1.0) for gain in (0.04, 0.12, 0.3, 0.6, 1.0)),
    BiasUpdate(1.0, 0.7),
    BiasUpdate(0.5, 0.6),
)


@dataclass(frozen=True)
class SamplingPlan:
    """Which references a sensor would know when. Any reference may be a sample, so that all are used."""

    stride: int
    """References from one sample to the next."""
    latest: Indices
    """For each reference, the last one that was reported before it; -1 for none."""

    @classmethod
    def of(cls, steps: Indices, every: float, delay: float) -> "SamplingPlan":
        """For references at these steps, and samples `every` steps that take `delay` steps to report."""
        spacing = float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0
        stride = max(1, round(every / max(spacing, 1.0)))
        reported = _last_reported(steps, delay)
        return cls(stride, np.maximum(reported - np.arange(len(steps)) % stride, -1))

    def fixed(self, steps: Indices, delay: float, sample: int) -> "SamplingPlan":
        """As a real laboratory has it: the only samples are this reference and those whole strides away."""
        reported = _last_reported(steps, delay)
        return SamplingPlan(self.stride, np.maximum(reported - (reported - sample) % self.stride, -1))

    def corrected(self, errors: Array, update: BiasUpdate) -> Array:
        """What is left of the errors at the first references. Further axes are separate series."""
        if not update.share:
            return errors
        count = len(errors)
        rounds = -(-count // self.stride)
        padded = np.zeros((rounds * self.stride, *errors.shape[1:]), errors.dtype)
        padded[:count] = errors
        terms = (np.array(each, errors.dtype) for each in ([update.gain], [1, update.gain - 1]))
        bias = lfilter(*terms, padded.reshape(rounds, -1), axis=0).reshape(padded.shape)
        latest = self.latest[:count]
        known = bias[latest]
        known[latest < 0] = 0
        left: Array = errors - update.share * known
        return left


def _last_reported(steps: Indices, delay: float) -> Indices:
    """No estimate knows the sample of its own step."""
    return np.searchsorted(steps, steps - max(delay, 0.5), "right") - 1


class ValidationSplit(NamedTuple):
    """A model is fitted on the references before `start`, and judged on those from there to `stop`."""

    start: int
    stop: int


def folds(count: int) -> list[ValidationSplit]:
    edges = np.linspace(_FIRST_SHARE * count, count, _FOLDS + 1).round().astype(int).tolist()
    return [ValidationSplit(*pair) for pair in pairwise(edges)]


class Scores:
    """Collects the validation errors of several candidates, fold by fold."""

    def __init__(self, schedule: SamplingPlan) -> None:
        self._schedule = schedule
        self._squares: list[Array] = []

    def add(self, fold: ValidationSplit, errors: Array) -> None:
        """`errors` has a row for each reference up to the fold's end, and a column for each candidate."""
        left = (self._schedule.corrected(errors[: fold.stop], each)[fold.start :] for each in BIAS_UPDATES)
        self._squares.append(np.array([np.mean(each**2, axis=0, dtype=float) for each in left]) + 1e-30)

    def by_fold(self) -> Array:
        """The log of the mean squared error, with the bias update that suits each candidate."""
        logs = np.log(self._squares)
        best = logs.mean(axis=0).argmin(axis=0)
        corrected = logs[:, best, np.arange(len(best))]
        mixed: Array = (1 - _UNCORRECTED_WEIGHT) * corrected + _UNCORRECTED_WEIGHT * logs[:, 0]
        return mixed

    def best_update(self, candidate: int) -> BiasUpdate:
        return BIAS_UPDATES[int(np.log(self._squares).mean(axis=0)[:, candidate].argmin())]
