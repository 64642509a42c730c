"""A second opinion for an estimator that has no covariance, and so cannot tell how wrong it is.

Small innovations prove little: a wrong parameter or a wrong start can be absorbed by the hidden states. A
Kalman filter that runs beside the estimator weighs the same readings against all that the model declares as
uncertain. The estimate is doubted while it lies outside that filter's band, and while not even the filter can
explain the readings. The filter never changes the estimate.
"""

import math
from typing import Any

import casadi as ca
import numpy as np
from pydantic import NonNegativeFloat

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.observers.numerics.linearization import finite, slices
from softgauge_estimators.settings import Settings

_SCORE_STEPS, _DIFFERENCE_STEPS = 30, 10
"""Over how many steps each kind of evidence is averaged."""
_NEGLIGIBLE = 0.02
"""A difference of this many initial sds does not matter, however narrow the band is."""
_FARTHEST = 10.0
"""In sds or bands: one step counts for no more, so that it is soon forgotten."""
_WILD, _LOST = 6.0, 7.0
"""In sds: an innovation that is no noise, and lasting ones from which the filter will not recover."""


class CrossCheckSettings(Settings):
    cross_check: NonNegativeFloat = 3.0
    """The estimate is uncertain while it is this many sds from a Kalman filter's; 0 turns the check off."""


class CrossChecked(Observer[CrossCheckSettings]):
    """Its memory: the estimator's, the filter's, its mean squared scores, and the mean differences."""

    def __init__(self, estimator: Observer[Any]) -> None:
        system = estimator.system
        super().__init__(system, estimator.settings, estimator.period)
        self._estimator, self.unknown, self.is_slow = estimator, estimator.unknown, estimator.is_slow
        self._kalman = ExtendedKalmanFilter(system, Settings(), self.period)
        shown = [index for index, each in enumerate(system.published) if each.name not in self.unknown]
        self._names = [system.published[index].name for index in shown]
        both = flat(system.g[shown], system.h - system.y)
        self._values = system.kernel(system.g[shown])
        self._slopes = system.kernel(system.g[shown], ca.jacobian(both, system.x), system.by_offsets(both))
        learned = np.arange(system.size) >= len(system.states)
        self._jump, self._spread = np.diag(system.initial_sd**2 * learned), system.scale**2 * ~learned
        self._noise = np.diag(system.nominal_noise**2)
        self._accuracies = np.array([each.accuracy for each in system.measurements])
        self._parts = slices(packed_size(system), len(system.measurements), len(shown))
        self._size = self._parts[-1].stop

    def start(self, belief: Belief, tick: Tick) -> Array:
        evidence = [np.ones(len(tick.measurements)), np.zeros(len(self._names))]
        return np.concatenate([self._estimator.start(belief, tick), pack(belief), *evidence])

    def step(self, memory: Array, tick: Tick) -> Step:
        system, own = self.system, memory[-self._size :]
        step = self._estimator.step(memory[: -self._size], tick)
        x, (belief, levels, differences) = step.memory[: system.size], (own[part] for part in self._parts)
        try:
            belief, squares = self._filter(belief, tick)
        except (DivergenceError, np.linalg.LinAlgError):
            lost, levels = True, np.full_like(levels, _LOST**2)
            squares = levels
        else:
            levels = _averaged(levels, np.minimum(squares, _FARTHEST**2), _SCORE_STEPS)
            lost = bool(((levels > _LOST**2) & (squares > _WILD**2)).any())
        if lost:
            belief = pack(system.start(tick.inputs, tick.parameters, tick.measurements)._replace(x=x))
        apart = self._apart(x, unpack(system, belief), tick)
        differences = _averaged(differences, np.clip(apart, -_FARTHEST, _FARTHEST), _DIFFERENCE_STEPS)
        problem = step.problem or self._objection(np.where(squares > _WILD**2, squares, levels), differences)
        memory = np.concatenate([step.memory, belief, levels, differences])
        return step._replace(memory=memory, problem=problem)

    def adjustments(self, memory: Array) -> Array | None:
        return self._estimator.adjustments(memory[: -self._size])

    def settling_time(self) -> float:
        return self._estimator.settling_time()

    def _filter(self, memory: Array, tick: Tick) -> tuple[Array, Array]:
        """The filter's step and its squared scores. A wild reading is a parameter's jump, or is left out."""
        belief = unpack(self.system, memory)
        lasting = np.sum(self._linearise(belief, tick)[2][len(self._names) :] ** 2, axis=1)

        def attempt(memory: Array, tick: Tick) -> tuple[Array, Array]:
            step = self._kalman.step(memory, tick)
            if not math.isfinite(step.memory.sum()):
                raise DivergenceError("the filter has no finite estimate")
            return step.memory, step.innovations**2 / (step.variances + lasting)

        after, squares = attempt(memory, tick)
        if (squares > _WILD**2).any():
            after, left = attempt(pack(belief._replace(covariance=belief.covariance + self._jump)), tick)
            if (left > _WILD**2).any():
                tame = np.where(squares > _WILD**2, np.nan, tick.measurements)
                after = attempt(memory, tick._replace(measurements=tame))[0]
        return after, squares

    def _linearise(self, belief: Belief, tick: Tick) -> tuple[Array, Array, Array]:
        """The compared variables; then, with the readings below them, the slopes by x and by the offsets."""
        values, by_state, by_offset = self._slopes.parts(belief.x, tick.inputs, tick.parameters)
        by_state = finite(by_state)
        return values[:, 0], by_state, by_state @ belief.sensitivity + finite(by_offset)

    def _apart(self, x: Array, belief: Belief, tick: Tick) -> Array:
        """How far each variable is from the filter's, in widths of the band."""
        count, (values, slopes, offsets) = len(self._names), self._linearise(belief, tick)
        by_state, by_offset = slopes[:count], offsets[:count]
        # The filter averages its instruments' offsets away, but the estimator may take each at face value.
        moves = self._spread * slopes[count:]
        at_face_value = np.linalg.solve(moves @ slopes[count:].T + self._noise, moves @ by_state.T).T
        errors = np.hstack([by_offset, at_face_value * self._accuracies])
        variances = np.sum((by_state @ belief.covariance) * by_state, axis=1) + np.sum(errors**2, axis=1)
        negligible = _NEGLIGIBLE * np.abs(by_state) @ self.system.scale + 1e-9 * np.abs(values)
        bands = self.settings.cross_check * np.sqrt(np.abs(variances)) + negligible
        apart: Array = (self._values(x, tick.inputs, tick.parameters) - values) / np.maximum(bands, 1e-300)
        return apart

    def _objection(self, levels: Array, differences: Array) -> str | None:
        """It names the first that is too far off, since the worst can change at every step."""
        if (unexplained := levels > self.settings.cross_check**2).any():
            name = self.system.measurements[unexplained.argmax()].name
            return f"nothing that the model declares explains {name}"
        if (outside := np.abs(differences) > 1).any():
            return f"{self._names[outside.argmax()]} is not where a Kalman filter puts it"
        return None


def _averaged(means: Array, latest: Array, steps: int) -> Array:
    return np.where(np.isnan(latest), means, means + (latest - means) / steps)
