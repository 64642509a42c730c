"""Moving horizon estimation (Rao, Rawlings and Mayne, 2003): the most likely recent path within the bounds.

    minimise  |x_0 - arrival|^2 / P  +  sum |x_k - F(x_k-1, u)|^2 / Q  +  sum |y_k - h(x_k)|^2 / R

It is solved by Gauss-Newton steps on all the window's states, starting from the last solution. The readings
that leave the window go into the arrival cost by one Kalman step along that solution (Kühl and others, 2011).
"""

import operator
from functools import cached_property
from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat, is_finite
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.compiled import tick_sizes
from softgauge_estimators.observers.kalman.ekf import (
    ExtendedKalmanFilter,
)
from softgauge_estimators.observers.kalman.mhe_window import Linearised, Window
from softgauge_estimators.observers.kalman.transition import write_transition
from softgauge_estimators.observers.numerics.formulas import at_point, diagonal_matrix, split
from softgauge_estimators.observers.numerics.linearization import slices
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.observers.numerics.vectorized import write_root
from softgauge_estimators.settings import Settings

_MOST_UNKNOWNS = 3000
_LARGEST_MOVE_SDS = 1e6
_OUT_OF_ITERATIONS = "the optimiser ran out of iterations"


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
        size = system.size
        if not system.measurements:
            raise ModelError("the model has no measurement")
        if (longest := _MOST_UNKNOWNS // max(size, len(system.measurements))) < settings.horizon:
            raise ModelError(f"estimator.horizon: can be at most {longest} for a model of this size")
        self._kalman = ExtendedKalmanFilter(system, Settings(), period)
        self._integrator = Integrator(system)
        self._belief_size = packed_size(system)
        self._head_size = 2 * self._belief_size + size
        self._row_sizes = size, *tick_sizes(system)[:-1]
        self._full_size = self._head_size + (settings.horizon - 1) * sum(self._row_sizes)
        self.memory_growth = self._full_size - self._head_size

    def start(self, belief: Belief, tick: Tick) -> Array:
        return np.concatenate([pack(belief), pack(belief), belief.x])

    def step(self, memory: Array, tick: Tick) -> Step:
        kalman = self._kalman.step(memory[: self._belief_size], tick)
        lacking = self._full_size - len(memory)
        try:
            results = self._routine(self._padded(memory, tick) if lacking else memory, kalman.memory, *tick)
        except (DivergenceError, np.linalg.LinAlgError) as error:
            problem = f"the optimiser failed ({error}), so this is the Kalman filter's estimate"
            return kalman._replace(
                memory=self.start(unpack(self.system, kalman.memory), tick), problem=problem
            )
        memory = results[:-1]
        if (padding := lacking - sum(self._row_sizes)) > 0:
            memory = np.delete(memory, slice(self._head_size, self._head_size + padding))
        return Step(
            memory,
            kalman.innovations,
            kalman.variances,
            None,
            _OUT_OF_ITERATIONS if results.item(-1) else None,
        )

    def _padded(self, memory: Array, tick: Tick) -> Array:
        """A short window is filled up at its start with steps of no length and no reading."""
        head, rows = np.split(memory, [self._head_size])
        unread = np.full(len(tick.measurements), np.nan)
        empty = np.concatenate([head[-self.system.size :], [0.0], tick.held, tick.inputs, unread])
        if len(memory) > self._full_size:  # from a longer horizon
            return self._padded(self.start(unpack(self.system, memory), tick), tick)
        return np.concatenate([head, np.tile(empty, (self._full_size - len(memory)) // len(empty)), rows])

    @cached_property
    def _routine(self) -> Routine:
        """From a full memory, the filter's next one and a tick, to the memory and whether it is unsolved."""
        system, writer, settings = self.system, Writer(), self.settings
        memory, kalman, dt, held, u, y, p = writer.arguments(
            self._full_size, self._belief_size, *tick_sizes(system)
        )
        _, packed, origin, older = split(
            memory, self._belief_size, self._belief_size, system.size, self._full_size
        )
        arrival, newest = (unpack(system, each) for each in (packed, kalman))
        rows = writer.column(older, newest.x, dt, held, u, y).reshape(settings.horizon, -1, 1)
        guesses, *ticks = (rows[:, part] for part in slices(*self._row_sizes))
        states = writer.joined(origin[None], guesses, axis=0).copy()
        states.assign(writer.apply(self._off_the_bounds, states, newest.x, newest.covariance.diagonal()))
        root = write_root(writer, arrival.covariance)
        moves_before = writer.matrix(np.zeros(states.shape)).copy()
        share, left, size = writer.apply(lambda _: [1, settings.max_iterations, np.inf], dt)
        following = states.copy()

        with writer.repeat_while(lambda left, size: (left > 0) * (size > settings.tolerance), left, size):
            states.assign(following)
            window = Window(writer, arrival, root, states, self._linearise(writer, states, ticks, p))
            solution = window.solve(system)
            moves, measures = writer.apply(self._measure_move, solution, states, moves_before)
            writer.update([share, left, size], self._next_iteration, measures[:, :, 0])
            writer.fail_if(
                writer.flag(lambda size: ca.logic_not(size < _LARGEST_MOVE_SDS), size),
                DivergenceError,
                "its steps grow",
            )
            following.assign(writer.apply(self._moved, states, solution, share, size))
            moves_before.assign(moves)

        later = writer.joined(following[2:], *(each[1:] for each in ticks))
        is_unsolved = writer.flag(lambda size: size > settings.tolerance, size)
        return writer.finish(
            following[-1], *window.last()[1:], *window.second(), following[1], later, is_unsolved
        )

    def _off_the_bounds(self, x: Any, newest: Any, variances: Any) -> Any:
        """On a bound a rate's slope often vanishes, which makes a false minimum. So start from inside."""
        lower, upper = self.system.lower, self.system.upper
        is_stuck = ca.logic_or(newest <= lower, newest >= upper)
        margin = ca.if_else(is_stuck, ca.fmin(ca.sqrt(ca.fabs(variances)), upper - lower) / 2, 0)
        return ca.fmin(ca.fmax(x, lower + margin), upper - margin)

    def _measure_move(self, solution: Any, state: Any, before: Any) -> list[Any]:
        move = (solution - state) / self.system.scale
        largest = ca.if_else(is_finite(ca.sum1(move)), ca.mmax(ca.fabs(move)), np.inf)
        return [move, flat(largest, ca.dot(move, before), ca.dot(before, before))]

    def _next_iteration(self, share: Any, left: Any, _: Any, measures: Any) -> list[Any]:
        # A step that undoes much of the one before has jumped across the solution.
        is_across = ca.sum1(measures[:, 1]) < -0.5 * ca.sum1(measures[:, 2])
        return [ca.if_else(is_across, share / 2, ca.fmin(1, 1.5 * share)), left - 1, ca.mmax(measures[:, 0])]

    def _moved(self, state: Any, solution: Any, share: Any, size: Any) -> Any:
        return ca.if_else(size > self.settings.tolerance, state + share * (solution - state), solution)

    def _linearise(self, writer: Writer, states: Matrix, ticks: list[Matrix], p: Matrix) -> Linearised:
        system, (dt, held, u, y), offsets = self.system, ticks, len(self.system.offsets)
        ends = self._integrator.write(writer, states[:-1], held, p, dt)
        motion: list[Matrix] = []
        clipped = writer.apply(self._integrator.clipped, ends)
        write_transition(
            writer, system, (states[:-1], clipped), (held, p, dt), lambda *found: motion.extend(found)
        )
        transitions, responses = motion
        drift = diagonal_matrix(np.sqrt(system.drift_variance))[
            :, np.flatnonzero(system.drift_variance).tolist()
        ]
        noises = (
            responses[:, :, offsets + np.flatnonzero(system.input_noise)],
            writer.apply(lambda dt: drift * ca.sqrt(dt), dt),
        )
        readings = measurements(system).whitened()
        return Linearised(
            writer.apply(operator.sub, ends, states[1:]),
            transitions,
            responses[:, :, :offsets],
            writer.joined(*noises, axis=-1),
            *writer.apply(lambda *point: at_point(system, readings, *point), states[1:], u, p, y),
        )
