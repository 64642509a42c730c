"""Moving horizon estimation (Rao, Rawlings and Mayne, 2003): the most likely recent path within the bounds.

    minimise  |x_0 - arrival|^2 / P  +  sum |x_k - F(x_k-1, u)|^2 / Q  +  sum |y_k - h(x_k)|^2 / R

It is solved by Gauss-Newton steps on all the window's states, starting from the last solution. The readings
that leave the window go into the arrival cost by one Kalman step along that solution (Kühl and others, 2011).
"""

from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.integration import fastest_rate
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.kalman.ekf import (
    ExtendedKalmanFilter,
    exponential,
    squarings_for,
)
from softgauge_estimators.observers.kalman.mhe_window import Linearised, Window
from softgauge_estimators.observers.numerics.linearization import finite, slices
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.observers.numerics.vectorized import Flow, Stacked
from softgauge_estimators.settings import Settings

_MOST_UNKNOWNS = 3000
_WILDEST_STEP = 1e6


class HorizonSettings(Settings):
    horizon: Annotated[int, Field(ge=1)] = 10
    """Steps in the window."""
    max_iterations: Annotated[int, Field(ge=1)] = 20
    tolerance: PositiveFloat = 0.02
    """The solution stands once an iteration moves no state by more than this many initial sds."""


class MovingHorizon(Observer[HorizonSettings]):
    """Its memory: the belief, the arrival belief, the state at the arrival, then a row per step."""

    settings_type = HorizonSettings
    has_covariance = True
    is_slow = True

    def __init__(self, system: System, settings: HorizonSettings, period: float) -> None:
        super().__init__(system, settings, period)
        size, inputs = system.size, len(system.inputs)
        if not system.measurements:
            raise ModelError("the model has no measurement")
        if (longest := _MOST_UNKNOWNS // max(size, len(system.measurements))) < settings.horizon:
            raise ModelError(f"estimator.horizon: can be at most {longest} for a model of this size")
        self._kalman, self._flow = ExtendedKalmanFilter(system, Settings(), period), Flow(system)
        jacobian = ca.jacobian(system.f, system.x)
        noisy = system.by_input_noise(system.f)[:, np.flatnonzero(system.input_noise).tolist()]
        forcing = ca.horzcat(system.by_offsets(system.f), noisy)
        self._dynamics = Stacked([system.x, system.u, system.p], [jacobian, forcing, fastest_rate(jacobian)])
        self._readings = Stacked([system.x, system.u, system.p, system.y], measurements(system).whitened())
        self._drift = np.diag(np.sqrt(system.drift_variance))[:, system.drift_variance > 0]
        self._identity = np.eye(size)
        self._belief_size = packed_size(system)
        self._columns = slices(size, 1, inputs, inputs, len(system.measurements))

    def start(self, belief: Belief, tick: Tick) -> Array:
        return np.concatenate([pack(belief), pack(belief), belief.x])

    def step(self, memory: Array, tick: Tick) -> Step:
        system, head = self.system, self._belief_size
        kalman = self._kalman.step(memory[:head], tick)
        arrival, origin = unpack(system, memory[head : 2 * head]), memory[2 * head : 2 * head + system.size]
        newest = [kalman.memory[: system.size], [tick.dt], tick.held, tick.inputs, tick.measurements]
        rows = np.concatenate([memory[2 * head + system.size :], *newest]).reshape(-1, self._columns[-1].stop)
        try:
            guess = self._off_the_bounds(np.vstack([origin, rows[:, : system.size]]), kalman.memory)
            states, window, problem = self._solve(arrival, guess, rows, tick)
            belief = window.last()._replace(x=states[-1])
            rows[:, : system.size] = states[1:]
            if len(rows) >= self.settings.horizon:
                arrival, states, rows = window.second(), states[1:], rows[1:]
        except (DivergenceError, np.linalg.LinAlgError) as error:
            problem = f"the optimiser failed ({error}), so this is the Kalman filter's estimate"
            return kalman._replace(memory=self.start(unpack(system, kalman.memory), tick), problem=problem)
        memory = np.concatenate([pack(belief), pack(arrival), states[0], rows.ravel()])
        return kalman._replace(memory=memory, problem=problem)

    def _off_the_bounds(self, states: Array, kalman: Array) -> Array:
        """On a bound a rate's slope often vanishes, which makes a false minimum. So start from inside."""
        lower, upper = self.system.lower, self.system.upper
        if not (stuck := (states[-1] <= lower) | (states[-1] >= upper)).any():
            return states
        sds = np.sqrt(np.abs(unpack(self.system, kalman).covariance.diagonal()))
        margin = stuck * np.minimum(sds, upper - lower) / 2
        return np.clip(states, lower + margin, upper - margin)

    def _solve(
        self, arrival: Belief, states: Array, rows: Array, tick: Tick
    ) -> tuple[Array, Window, str | None]:
        system, share, before = self.system, 1.0, np.zeros_like(states)
        for _ in range(self.settings.max_iterations):
            window = Window(arrival, states, self._linearise(states, rows, tick.parameters))
            solution = window.solve(system.lower, system.upper, system.scale)
            move = (solution - states) / system.scale
            if (size := np.abs(move).max()) <= self.settings.tolerance:
                return solution, window, None
            if not size < _WILDEST_STEP:
                raise DivergenceError("its steps grow")
            # A step that undoes much of the one before has jumped across the solution.
            across = np.vdot(move, before) < -0.5 * np.vdot(before, before)
            share = share / 2 if across else min(1.0, 1.5 * share)
            states, before = states + share * (solution - states), move
        return states, window, "the optimiser ran out of iterations"

    def _linearise(self, states: Array, rows: Array, parameters: Array) -> Linearised:
        dt, held, inputs, measurements = (rows[:, columns] for columns in self._columns[1:])
        ends = self._flow.advance(states[:-1], held, parameters, dt)
        middles = (states[:-1] + np.minimum(np.maximum(ends, self.system.lower), self.system.upper)) / 2
        jacobians, forcing, rates = map(finite, self._dynamics(middles, held, parameters))
        dt = dt[:, :, None]
        transitions, responses = exponential(
            jacobians, forcing, dt, squarings_for((rates * dt).max()), self._identity
        )
        innovations, readings, offsets = self._readings(states[1:], inputs, parameters, measurements)
        responses = np.concatenate([responses, self._drift * np.sqrt(dt)], axis=2)
        return Linearised(
            ends - states[1:], transitions, responses, innovations[:, :, 0], finite(readings), offsets
        )
