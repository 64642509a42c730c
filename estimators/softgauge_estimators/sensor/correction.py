"""What one laboratory sample does to a track.

With a covariance, the error of an estimate is a random part plus the sensitivity times the constant offsets.
A sample updates both (Friedland, 1969), and it is the offsets that make its benefit last. An error too large
for all that is declared, and every error of an estimator without covariance, goes into a plain bias.
"""

import math

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.base import unpack
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.tracker import Corrections, Track, Tracker

_SURPRISING_SDS = 3.0
_IMPLAUSIBLE_SDS = 5.0
_IMPLAUSIBLE_SHARE = 0.25
_IMPOSSIBLE_TIMES = 100.0
_BIAS_GAIN = 0.5


def correct(tracker: Tracker, track: Track, sample: Sample) -> tuple[Track, float, str | None]:
    """The corrected track, the estimate before it, and why the sample was held back if it was."""
    system = tracker.system
    index = [each.name for each in system.published].index(sample.variable)
    declared, report = system.published[index], tracker.report(track)
    estimate, sd = report.values[index], report.sds[index]
    width = declared.span[1] - declared.span[0] if declared.span else 0.0
    sample_variance = (sample.sd or max(0.01 * abs(sample.value), 1e-3 * width, 1e-9)) ** 2
    variance = sample_variance + (sd**2 if math.isfinite(sd) else 0.0)
    error = sample.value - estimate
    if not math.isfinite(error):
        return track, estimate, "there was no estimate at that time"
    low, high = declared.bounds
    if not low <= sample.value <= high or abs(error) > _IMPOSSIBLE_TIMES * max(abs(estimate), width, 1.0):
        return track, estimate, f"impossible: the estimate was {estimate:.5g} {declared.unit}; withdraw it"
    plausible = max(_IMPLAUSIBLE_SDS * math.sqrt(variance), _IMPLAUSIBLE_SHARE * abs(estimate), 0.02 * width)
    if abs(error) > plausible and not sample.confirmed:
        return (
            track,
            estimate,
            f"implausible: the estimate was {estimate:.5g} {declared.unit}; confirm it or withdraw it",
        )

    nothing = np.zeros(len(system.published))
    known = track.corrections or Corrections(
        track.time, np.zeros(len(system.offsets)), nothing, nothing, nothing
    )
    known = known._replace(
        time=track.time,
        offset_covariance=tracker.offset_covariance(track),
        bias=known.bias.copy(),
        bias_variance=known.bias_variance.copy(),
    )
    if not (tracker.observer.has_covariance and math.isfinite(sd)):
        known.bias[index] += _BIAS_GAIN * error
        return track._replace(corrections=known), estimate, None
    if error**2 > _SURPRISING_SDS**2 * variance:
        known.bias_variance[index] += error**2 - variance
    return _update(tracker, track, known, index, error, sample_variance), estimate, None


def _update(
    tracker: Tracker, track: Track, known: Corrections, index: int, error: float, sample_variance: float
) -> Track:
    system, tick = tracker.system, tracker.tick_of(track)
    x, covariance, sensitivity = unpack(system, track.memory)
    by_state, by_offset, by_noise = _slopes(tracker, x, tick.inputs, tick.parameters, index)
    offset_row = by_state @ sensitivity + by_offset
    noise = sample_variance + by_noise @ by_noise
    random_variance = by_state @ covariance @ by_state + noise
    shared = known.offset_covariance @ offset_row
    total = random_variance + offset_row @ shared + known.bias_variance[index]

    offset_change = shared * error / total
    known.bias[index] += known.bias_variance[index] * error / total
    known.bias_variance[index] *= 1 - known.bias_variance[index] / total
    known = known._replace(
        offsets=known.offsets + offset_change,
        offset_covariance=known.offset_covariance - np.outer(shared, shared) / total,
    )

    x = x + covariance @ by_state * error / total + sensitivity @ offset_change
    gain = covariance @ by_state / random_variance
    kept = np.eye(system.size) - np.outer(gain, by_state)
    belief = Belief(
        np.clip(x, system.lower, system.upper),
        kept @ covariance @ kept.T + np.outer(gain, gain) * noise,
        sensitivity - np.outer(gain, offset_row),
    )
    track = track._replace(corrections=known)
    tick = tracker.tick_of(track)._replace(measurements=np.full(len(system.measurements), np.nan))
    return track._replace(memory=tracker.observer.start(belief, tick))


def _slopes(tracker: Tracker, x: Array, inputs: Array, parameters: Array, index: int) -> list[Array]:
    system = tracker.system
    formula = system.g[index]
    kernel = system.shared(
        ("slopes of", index),
        lambda: system.kernel(
            ca.jacobian(formula, system.x), system.by_offsets(formula), system.by_input_noise(formula)
        ),
    )
    return [row[0] for row in kernel.parts(x, inputs, parameters)]
