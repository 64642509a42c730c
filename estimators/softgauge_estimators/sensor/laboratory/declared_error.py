"""What a sample does to the errors that the model declares.

With a covariance, the error of an estimate is a random part plus the sensitivity times the constant offsets.
A sample updates both (Friedland, 1969), and it is the offsets that make its benefit last.
"""

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.numerics.linearization import finite
from softgauge_estimators.sensor.laboratory.lessons import Lessons
from softgauge_estimators.sensor.limits import ALARM_SD
from softgauge_estimators.sensor.stages.correct import confidence_kept

_FURTHEST_SHARE = 0.9
"""Of the way to zero, or for a fixed parameter to a bound. Many formulas have no value at either."""
_SHARED_DOUBT = 0.5
_SIGNED_SD = 0.5
"""A quantity that is declared at least this many sd from zero keeps its sign."""


class DeclaredError:
    """The declared errors of one published variable at one time."""

    def __init__(
        self, system: System, belief: Belief, tick: Tick, lessons: Lessons, time: float, index: int
    ) -> None:
        self._system = system
        self._belief = belief
        self._parameters = tick.parameters
        self._index = index
        count = len(system.offsets)
        self._offsets, self._covariance = np.zeros(count), np.eye(count)
        if lessons.offsets is not None and lessons.offset_covariance is not None:
            kept = confidence_kept(time - lessons.offsets_at)
            self._offsets = lessons.offsets
            self._covariance = kept * lessons.offset_covariance + (1 - kept) * self._covariance
        slopes = system.shared(
            "slopes of the published variables",
            lambda: system.kernel(
                ca.jacobian(system.g, system.x), system.by_offsets(system.g), system.by_input_noise(system.g)
            ),
        )
        self._by_state, by_offset, by_noise = map(
            finite, slopes.parts(belief.x, tick.inputs, tick.parameters)
        )
        self._offset_rows = self._by_state @ belief.sensitivity + by_offset
        self._with_state = belief.covariance @ self._by_state[index]
        self._with_offsets = self._covariance @ self._offset_rows[index]
        self._state_variance = max(float(self._by_state[index] @ self._with_state), 0.0)
        self.lasting_variance = float(self._offset_rows[index] @ self._with_offsets)
        self.variance = (
            self._state_variance + self.lasting_variance + float(by_noise[index] @ by_noise[index])
        )

    @property
    def initial_sd(self) -> float:
        """A change of the variable that matters."""
        return float(np.abs(self._by_state[self._index]) @ self._system.scale)

    def spread(self) -> Array:
        """Each variable's likely error for a unit error of this one, beyond what follows by formula.

        That is by their declared correlation. But a model that is wrong here is unlikely to be right
        elsewhere, so whatever no instrument reads is doubted in proportion to its declared error too.
        """
        index, system = self._index, self._system
        covariances = self._by_state @ self._with_state + self._offset_rows @ self._offset_rows[index]
        if covariances[index] <= 0:
            return np.zeros(len(covariances))
        variances = ((self._by_state @ self._belief.covariance) * self._by_state).sum(axis=1)
        variances += (self._offset_rows**2).sum(axis=1)
        variances[list(system.measured_states)] = 0
        following = self._by_state[:, index] if index < len(system.states) else 0
        unrelated = np.maximum(np.sqrt(np.abs(variances) / covariances[index]), np.abs(following))
        shares: Array = np.hypot(covariances / covariances[index] - following, _SHARED_DOUBT * unrelated)
        return shares

    def updated(self, pull: float, precision: float, value: float) -> tuple[Belief, Array, Array]:
        """The belief, the offsets and their covariance after a sample of this `value`.

        `pull` is its error over the variance of that, and `precision` is one over that variance.
        """
        system, (x, covariance, sensitivity) = self._system, self._belief
        parameters = self._parameters - self._parameter_shift()
        offsets = within_limits(system, parameters, self._offsets + self._with_offsets * pull)
        moved = x + self._with_state * pull + sensitivity @ (offsets - self._offsets)
        keeps_sign = np.abs(system.nominal_state) > _SIGNED_SD * system.scale
        if self._index < system.size and value * x[self._index] <= 0:
            keeps_sign[self._index] = False  # the sample itself says so
        nearest = (1 - _FURTHEST_SHARE) * x
        moved = np.where(keeps_sign & ((moved - nearest) * x < 0), nearest, moved)

        noise = max(1 / precision - self.lasting_variance - self._state_variance, 0.0)
        gain = self._with_state / (self._state_variance + noise or 1.0)
        kept = np.eye(system.size) - np.outer(gain, self._by_state[self._index])
        belief = Belief(
            np.clip(moved, system.lower, system.upper),
            kept @ covariance @ kept.T + np.outer(gain, gain) * noise,
            sensitivity - np.outer(gain, self._offset_rows[self._index]),
        )
        return (
            belief,
            offsets,
            self._covariance - np.outer(self._with_offsets, self._with_offsets) * precision,
        )

    def _parameter_shift(self) -> Array:
        first = len(self._system.inputs)
        shift: Array = (self._system.offset_map @ self._offsets)[first : first + len(self._parameters)]
        return shift


def within_limits(system: System, parameters: Array, offsets: Array) -> Array:
    """Offsets, in sds, that keep each fixed parameter within its bounds and on its side of zero."""
    offsets = np.clip(offsets, -ALARM_SD, ALARM_SD)
    rows = system.offset_map[len(system.inputs) : len(system.inputs) + len(parameters)]
    low, high = np.array([each.bounds for each in system.parameters]).reshape(-1, 2).T
    sizes = np.linalg.norm(rows, axis=1)
    is_signed = np.array([each.relative for each in system.parameters], bool) | (
        np.abs(parameters) > _SIGNED_SD * sizes
    )
    low = _FURTHEST_SHARE * (np.where(is_signed & (parameters > 0), np.maximum(low, 0), low) - parameters)
    high = _FURTHEST_SHARE * (np.where(is_signed & (parameters < 0), np.minimum(high, 0), high) - parameters)
    for _ in range(2 * len(parameters)):  # mending one parameter may move a correlated one
        shifts = rows @ offsets
        excess = np.divide(
            shifts - np.clip(shifts, low, high), sizes, out=np.zeros(len(sizes)), where=sizes > 0
        )
        if abs(excess[worst := np.abs(excess).argmax()]) < 1e-9:
            break
        offsets = offsets - rows[worst] * excess[worst] / sizes[worst]
    shifts = rows @ offsets
    moves = shifts != 0
    shrunk: Array = offsets * np.min(np.clip(shifts, low, high)[moves] / shifts[moves], initial=1.0)
    return shrunk
