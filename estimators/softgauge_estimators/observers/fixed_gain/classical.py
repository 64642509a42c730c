"""What the Luenberger and sliding observers share: a copy of the model, corrected through placed poles."""

import math
from abc import abstractmethod
from typing import TypeVar

import casadi as ca
import numpy as np
from scipy.linalg import expm

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement
from softgauge_estimators.observers.following import FollowSettings, followed
from softgauge_estimators.observers.numerics.linearization import (
    NEUTRAL,
    Jacobians,
    Lineariser,
    influential,
    leading,
    nominal,
    probes,
    slowest_decay,
    unbounded,
)
from softgauge_estimators.settings import Duration

_SPEED_UP = 3.0
_FEWEST_PERIODS, _MOST_PERIODS = 5, 300
_PERIODS_FOR_INTEGRATORS = 30
_SAME_PLACE = 0.02
"""The gain stands until a slope has changed by this share."""


class ClassicalSettings(FollowSettings):
    time_constant: Duration | None = None
    """Slower modes of the error are moved to it. The default is a third of the slowest."""


ClassicalT = TypeVar("ClassicalT", bound=ClassicalSettings)


class Classical(Observer[ClassicalT]):
    """Its memory: x, the age of each reading, the slopes at the last placement, and that gain."""

    def __init__(self, system: System, settings: ClassicalT, period: float) -> None:
        super().__init__(system, settings, period)
        self._followed = followed(system, settings)
        self._rows = np.array(
            [row not in self._followed.values() for row in range(len(system.measurements))], dtype=bool
        )
        self._entries = influential(system, (i for i in range(len(system.states)) if i not in self._followed))
        if not self._entries:
            raise ModelError("no measurement is left that depends on a state")
        scale = system.scale.copy()
        # However well a measured state starts, it may carry its own noise.
        for state, row in system.measured_states.items():
            scale[state] = max(scale[state], 10 * system.nominal_noise[row])
        self._block, self._scale = np.ix_(self._entries, self._entries), scale[self._entries]
        slope, steered = ca.SX(system.f), ca.SX.sym("steered", len(self._followed))
        for index, state in enumerate(self._followed):
            slope[state] = ca.if_else(steered[index], 0, slope[state])
        self._integrator = Integrator(unbounded(system, f=slope, u=flat(system.u, steered)))
        self._linearise = Lineariser(system)
        self.unknown = untracked(system)

        points = [self._linearise(*each) for each in [nominal(system), *probes(system)]]
        self._prepare(points)
        self.time_constant = settings.time_constant or self._default_time_constant(points[0])
        scaled = (self._in_sds(each, self._rows) for each in points)
        placements = [
            self._design(_transition(a, period), c, period, self.time_constant)[1] for a, c in scaled
        ]
        if all(self._growing(each) for each in placements):
            raise ModelError(self._growing(placements[0]))
        fading = [-each.slowest for each in placements if -each.slowest * period > NEUTRAL]
        self._decay = min(fading[0] if fading else np.inf, 1 / self.time_constant)

    def start(self, belief: Belief, tick: Tick) -> Array:
        size, count = len(self._entries), len(tick.measurements)
        return np.concatenate([belief.x, np.zeros(count + 1 + size * (size + 2 * count))])

    def step(self, memory: Array, tick: Tick) -> Step:
        system, size, end = self.system, self.system.size, self.system.size + len(tick.measurements)
        x, ages, design = self._predict(memory[:size], tick), memory[size:end] + tick.dt, memory[end:]
        slopes = self._linearise(x, tick.inputs, tick.parameters)
        innovations = np.where(self._rows, tick.measurements - slopes.predictions, np.nan)
        read, variances, problem = ~np.isnan(innovations), slopes.noise**2, None
        if read.any() and (elapsed := ages[self._rows].min()):
            span = min(elapsed, 3 * self.time_constant)
            # A reading that only skips a few steps stays in the design, or the gain would jump about.
            dynamics, readings = self._in_sds(slopes, read | (self._rows & (ages < self.time_constant)))
            here = np.concatenate(
                [dynamics.ravel() * self.time_constant, readings.ravel(), [span / self.period]]
            )
            gain = design[len(here) :].reshape(len(dynamics), -1)
            if (np.abs(here - design[: len(here)]) > _SAME_PLACE * np.abs(here) + 1e-4).any():
                gain, placement = self._design(
                    _transition(dynamics, span), readings, span, self.time_constant
                )
                problem = self._growing(placement)
                design = np.concatenate([here * (problem is None), gain.ravel()])
            errors = np.where(read, innovations, 0)
            x[self._entries] += self._scale * self._correction(
                gain, readings, errors, slopes.noise, ages, span
            )
            # A prediction carries some of the noise of the readings before it.
            variances *= 1 + np.minimum(np.abs((readings @ gain).diagonal()), 1)
        x = np.minimum(np.maximum(x, system.lower), system.upper)
        return Step(
            np.concatenate([x, np.where(read, 0, ages), design]), innovations, variances, problem=problem
        )

    def settling_time(self) -> float:
        return 4 / self._decay

    @abstractmethod
    def _design(
        self, transition: Array, readings: Array, elapsed: float, time_constant: float
    ) -> tuple[Array, PolePlacement]:
        """The gain from readings in noise sds to states in initial sds."""

    @abstractmethod
    def _correction(
        self, gain: Array, readings: Array, errors: Array, noise: Array, ages: Array, span: float
    ) -> Array:
        """In initial sds. The gain is meant for readings `span` apart, but they are `ages` apart."""

    def _prepare(self, points: list[Jacobians]) -> None:
        """Work out further defaults."""

    def _free_modes(self, dynamics: Array, readings: Array) -> Array:
        """The scaled dynamics whose poles are placed."""
        return dynamics

    def _predict(self, x: Array, tick: Tick) -> Array:
        """A followed state goes straight to its reading. Without one it obeys its balance."""
        system, push, readings = self.system, np.zeros(self.system.size), tick.measurements.tolist()
        targets = {
            state: readings[row] for state, row in self._followed.items() if not math.isnan(readings[row])
        }
        if tick.dt:
            for state, reading in targets.items():
                push[state] = (reading - x[state]) / tick.dt
            givens = np.concatenate([tick.held, [state in targets for state in self._followed]])
            x = self._integrator.advance(x, givens, tick.parameters, tick.dt, push)
        x = np.minimum(np.maximum(x, system.lower), system.upper)
        for state, reading in targets.items():
            x[state] = reading
        return x

    def _in_sds(self, slopes: Jacobians, rows: Array) -> tuple[Array, Array]:
        """The dynamics, and the readings' slopes with zeros outside `rows`."""
        readings = slopes.readings[:, self._entries] * (rows / slopes.noise)[:, None]
        return slopes.dynamics[self._block] * self._scale / self._scale[:, None], readings * self._scale

    def _default_time_constant(self, slopes: Jacobians) -> float:
        period = max(self.period, self.system.model.period)
        dynamics, readings = self._in_sds(slopes, self._rows)
        natural = 1 / _SPEED_UP / slowest_decay(self._free_modes(dynamics, readings), period)
        if self.system.model.batch or not natural:  # a batch changes before a slow placement could act
            return _PERIODS_FOR_INTEGRATORS * period
        chosen = min(max(natural, _FEWEST_PERIODS * period), _MOST_PERIODS * period)
        while chosen < natural:
            placement = self._design(_transition(dynamics, period), readings, period, chosen)[1]
            if placement.slowest * chosen < -0.5:
                break
            chosen = min(_SPEED_UP * chosen, natural)
        return chosen

    def _growing(self, placement: PolePlacement) -> str | None:
        if self.system.model.batch or placement.slowest * self.period <= NEUTRAL:
            return None
        names = leading(self.system, self._entries, placement.direction)
        return f"an error in {names} grows, and the readings show it too faintly to correct it"


def _transition(dynamics: Array, elapsed: float) -> Array:
    transition: Array = expm(dynamics * elapsed)
    if not np.isfinite(transition).all():
        raise DivergenceError("the model runs away within one step")
    return transition
