"""The levels of the model's errors, which decide what a sample changes and how wide the band is.

They maximise the likelihood of the validation errors, each predicted from the samples that a sensor would
have had by then. The predictions are those of the sensor's Kalman filter, written as a Gaussian process.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

from softgauge_estimators.learning.building import SCATTER_PERIODS
from softgauge_estimators.learning.history import TrainingData
from softgauge_estimators.learning.stored import ErrorLevels
from softgauge_estimators.learning.validation import Indices, folds
from softgauge_estimators.model.kernel import Array

SAMPLE_SHARE = 0.3
"""Of the scatter's sd, taken as the sd of a sample that states none.

The data cannot tell the laboratory's scatter from the model's, so nearly all of it is kept in the band.
"""
BAND_SDS = 1.96
BAND_SHARE = 0.95
_BAND_FACTORS = (0.7, 1.5)
_TAIL_REFERENCES = 40
"""It takes about so many references to see the tails."""
_AHEAD_SHARE = 0.1
"""Of the history's length."""
_MOST_SAMPLES = 100
_MOST_SCORED = 400
_PRIOR_SD = 1.5
"""Of the log of each level about its first guess. It matters only when there are few references."""


class _Trial:
    """A sensor that starts at one reference and gets samples from there on."""

    def __init__(
        self, history: TrainingData, first: int, errors: Array, effects: Array, variances: Array
    ) -> None:
        steps, schedule = history.steps, history.schedule
        stop = min(len(steps), first + _MOST_SAMPLES * schedule.stride)
        samples = np.arange(first, stop, schedule.stride)
        scored = np.unique(np.linspace(first, stop - 1, _MOST_SCORED).round().astype(int))
        both = np.concatenate([samples, scored])
        self.count = len(scored)
        self._apart = np.abs(steps[samples, None] - steps[both]).astype(float)
        self._products = effects[samples] @ effects[both].T
        self._squares = np.sum(effects[scored] ** 2, axis=1)
        self._is_known = steps[samples, None] + max(history.sample_delay, 0.5) <= steps[scored]
        self._scatter = np.exp(-self._apart / SCATTER_PERIODS)
        self._bias = np.exp(-self._apart / bias_steps(steps))
        self._sample_errors = errors[samples]
        self._scored_errors = errors[scored]
        self._sample_variances = variances[samples]
        self._scored_variances = variances[scored]

    def misses(self, levels: Array) -> tuple[Array, Array]:
        """The errors at the scored references after the samples' correction, and their variances."""
        scatter, residual, bias, gain = levels[:4] ** 2
        residual_steps, gain_steps = levels[4:]
        K = scatter * self._scatter + bias * self._bias + residual * np.exp(-self._apart / residual_steps)  # noqa: N806
        K += gain * self._products * np.exp(-self._apart / gain_steps)  # noqa: N806
        count = len(K)
        unstated = SAMPLE_SHARE**2 * scatter
        noise = np.diag(np.nan_to_num(self._sample_variances, nan=unstated) + 1e-9 * K[0, 0])
        root = cholesky(K[:, :count] + noise, lower=True, check_finite=False)
        inverse = solve_triangular(root, np.eye(count), lower=True, check_finite=False)
        # Row k is what sample k adds to the earlier ones, so leaving out rows leaves out the later samples.
        weights = (inverse @ K[:, count:]) * self._is_known
        misses = self._scored_errors - (inverse @ self._sample_errors) @ weights
        variances = scatter + residual + bias + gain * self._squares - np.sum(weights**2, axis=0)
        variances += np.nan_to_num(self._scored_variances, nan=unstated)
        return misses, variances


def bias_steps(steps: Indices) -> float:
    """The bias's time constant is the length of the history: nothing is known of slower changes."""
    return float(steps[-1] - steps[0] + 1)


def fit_levels(history: TrainingData, errors: Array, effects: Array) -> ErrorLevels:
    """`errors` has a row for each fold, and `effects` a column for each input."""
    steps, schedule, period = history.steps, history.schedule, history.period
    splits = folds(len(steps))
    spread = float(np.sqrt(np.mean(np.sum(effects**2, axis=1)))) or 1.0
    unseen = np.concatenate([each[fold.start : fold.stop] for fold, each in zip(splits, errors, strict=True)])
    size = max(float(np.sqrt(np.mean(unseen**2))), 1e-6 * spread)
    starts = [
        (first, fold, each)
        for fold, each in zip(splits, errors, strict=True)
        for first in range(fold.start, fold.stop, -(-(fold.stop - fold.start) // min(schedule.stride, 2)))
    ]
    trials = [
        _Trial(history, first, each / size, effects / spread, (history.reference_sds / size) ** 2)
        for first, _, each in starts
    ]
    # A fold that was fitted on more of the history is more like the final model.
    weights = np.concatenate(
        [
            np.full(each.count, fold.start**2 / each.count)
            for each, (_, fold, _) in zip(trials, starts, strict=True)
        ]
    )
    longest = bias_steps(steps)
    interval = min(schedule.stride * float(np.median(np.diff(steps))), longest / 10)
    guess = np.log([0.5, 0.5, 0.3, 0.2, max(2 * interval, 1), max(longest / 2, 1)])
    # The trials overlap, and errors within one interval between samples are alike.
    independent = min(len(unseen) / np.sqrt(schedule.stride), _MOST_SCORED * len(trials))

    def outcome(logs: Array) -> Array:
        return np.hstack([each.misses(np.exp(logs)) for each in trials])

    def cost(logs: Array) -> float:
        misses, variances = outcome(logs)
        prior = float(np.sum((logs - guess) ** 2)) / (2 * _PRIOR_SD**2)
        return float(
            np.average(np.log(variances) + misses**2 / variances, weights=weights) / 2 + prior / independent
        )

    bounds = [(-6.0, 2.0)] * 4 + [(0.0, np.log(longest)), (0.0, np.log(3 * longest))]
    found = minimize(cost, guess, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-4, "maxfun": 200})
    # Real errors have long tails, so the sd that is likeliest gives a band that holds too many or too few.
    misses, variances = outcome(found.x)
    sds = np.abs(misses) / np.sqrt(variances)
    factor = np.quantile(sds, BAND_SHARE, method="inverted_cdf", weights=weights) / BAND_SDS
    size *= float(np.clip(factor, *_BAND_FACTORS) ** (independent / (independent + _TAIL_REFERENCES)))
    scatter, residual, bias, gain, residual_steps, gain_steps = np.exp(found.x).tolist()
    return ErrorLevels(
        scatter_sd=scatter * size,
        residual_sd=residual * size,
        residual_time=residual_steps * period,
        bias_sd=bias * size,
        bias_time=longest * period,
        gain_sd=gain * size / spread,
        gain_time=gain_steps * period,
    )


def lasting_error(history: TrainingData, errors: Array, effects: Array, levels: ErrorLevels) -> float:
    """The error to expect some time after the history ends. A plant that has drifted rarely drifts back."""
    steps = history.steps
    recent = np.arange(len(steps) - 1, -1, -history.schedule.stride)[:_MOST_SAMPLES]
    ahead = _AHEAD_SHARE * bias_steps(steps)
    times = np.append(steps[recent], steps[-1] + ahead) * history.period
    points = np.vstack([effects[recent], effects[steps >= steps[-1] - ahead].mean(axis=0)])
    apart = np.abs(times[:, None] - times)
    covariance = (
        levels.residual_sd**2 * np.exp(-apart / levels.residual_time)
        + levels.bias_sd**2 * np.exp(-apart / levels.bias_time)
        + levels.gain_sd**2 * np.exp(-apart / levels.gain_time) * (points @ points.T)
    )
    noise = np.diag(levels.scatter_sd**2 + np.nan_to_num(history.reference_sds[recent]) ** 2)
    return float(covariance[-1, :-1] @ np.linalg.solve(covariance[:-1, :-1] + noise, errors[recent]))
