"""What the Luenberger and sliding observers share: a copy of the model, corrected through placed poles."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat, is_finite, within
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import Step, Tick, untracked
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement
from softgauge_estimators.observers.fixed_gain.prediction import Prediction, own_gains
from softgauge_estimators.observers.following import FollowSettings, followed
from softgauge_estimators.observers.kalman.transition import dynamics, write_exponential
from softgauge_estimators.observers.numerics.formulas import (
    any_of,
    at_point,
    by_rows,
    diagonal_matrix,
    split,
    where,
)
from softgauge_estimators.observers.numerics.linearization import (
    NEUTRAL,
    Jacobians,
    Lineariser,
    depends,
    influential,
    leading,
    nominal,
    probes,
    slowest_decay,
    unbounded,
)
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.observers.numerics.vectorized import require_finite
from softgauge_estimators.settings import Duration

_SPEED_UP = 3.0
"""By default the error fades this many times as fast as the slowest mode."""
_FEWEST_PERIODS = 5
_MOST_PERIODS = 300
_PERIODS_FOR_INTEGRATORS = 30
_LONGEST_SPAN_TIME_CONSTANTS = 3
_REDESIGN_SHARE = 0.02
"""The gain stands until a slope has changed by this share."""


class ClassicalSettings(FollowSettings):
    time_constant: Duration | None = None
    """Slower modes of the error are moved to it. The default is a third of the slowest."""


ClassicalT = TypeVar("ClassicalT", bound=ClassicalSettings)


class Classical(CompiledObserver[ClassicalT]):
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
        size, count = len(self._entries), len(system.measurements)
        self._slopes_size = size * (size + count) + 1
        self.memory_size = system.size + count + self._slopes_size + size * count
        links = depends(system.f, system.x)[self._block], depends(system.h, system.x)[:, self._entries], True
        self._varying = np.flatnonzero(np.concatenate(links, axis=None)).tolist()
        """Those of the stored slopes that can differ from zero."""

        points = [self._linearise(*each) for each in [nominal(system), *probes(system)]]
        self._prepare(points)
        self.time_constant = settings.time_constant or self._default_time_constant(points[0])
        placements = [self._place(each, period, self.time_constant) for each in points]
        if all(self._growing(*each[1:]) for each in placements):
            raise ModelError(self._growing(*placements[0][1:]))
        fading = [-each.slowest for each in placements if -each.slowest * period > NEUTRAL]
        self._decay = min(fading[0] if fading else np.inf, 1 / self.time_constant)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return np.concatenate([belief.x, np.zeros(self.memory_size - self.system.size)])

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        """The results end with the growth rate that a new gain leaves and its direction, or else zeros."""
        dt, held, u, y, p = tick
        size, count = len(self._entries), len(self.system.measurements)
        start, ages, slopes, gain = split(memory, self.system.size, count, self._slopes_size, size * count)
        givens, push = writer.apply(self._steering, start, held, y, dt)
        end = self._integrator.write(writer, start, givens, p, dt, push)
        prior = Prediction(*writer.apply(self._linearised, end, ages, dt, u, p, y))
        moved = writer.apply(self._has_moved, slopes[self._varying, :], *prior)
        growth = writer.apply(lambda _: ca.SX.zeros(1 + size), dt)
        writer.rarely(moved, lambda: self._write_redesign(writer, prior, slopes, gain, growth))
        x, ages, variances = writer.apply(self._corrected, gain, self._write_extra(writer, prior), *prior)
        return [writer.column(x, ages, slopes, gain), prior.innovations, variances, growth]

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        results, size = self._routine(memory, *tick), len(self._entries)
        growth = results.item(-size - 1)
        return self._as_step(results, None, self._growing(growth, results[-size:]) if growth else None)

    def settling_time(self) -> float:
        return 4 / self._decay

    @abstractmethod
    def _design(
        self, writer: Writer, transition: Any, readings: Any, elapsed: Any, time_constant: Any
    ) -> PolePlacement:
        """The gain from readings in noise sds to states in initial sds."""

    @abstractmethod
    def _correction(self, gain: Any, prior: Prediction) -> Any:
        """Symbolic, in initial sds. The gain is for readings `span` apart, but they are `ages` apart."""

    def _write_extra(self, writer: Any, prior: Prediction) -> Any:
        """What is added to the correction."""
        return np.zeros(len(self._entries))

    def _prepare(self, points: list[Jacobians]) -> None:
        """Work out further defaults."""

    def _free_modes(self, dynamics: Array, readings: Array) -> Array:
        """The scaled dynamics whose poles are placed."""
        return dynamics

    def _steering(self, x: Any, held: Any, y: Any, dt: Any) -> list[Any]:
        """The integrator's inputs and push. A followed state goes straight to its reading, if it has one."""
        push = ca.SX(self.system.size, 1)
        for state, row in self._followed.items():
            push[state] = ca.if_else(is_finite(y[row]) * (dt > 0), (y[row] - x[state]) / dt, 0)
        return [flat(held, *(is_finite(y[row]) for row in self._followed.values())), push]

    def _linearised(self, end: Any, ages: Any, dt: Any, u: Any, p: Any, y: Any) -> Prediction:
        system, entries, rows = self.system, self._entries, ca.DM(self._rows)
        x = within(end, system.lower, system.upper)
        for state, row in self._followed.items():
            x[state] = ca.if_else(is_finite(y[row]), y[row], x[state])
        found = measurements(system).at(system, x, u, p, y)
        read, ages, noise = rows * found.present, ages + dt, ca.sqrt(found.R)
        elapsed = ca.mmin(ages[np.flatnonzero(self._rows).tolist()])
        # A reading that only skips a few steps stays in the design, or the gain would jump about.
        counted = rows * ca.logic_or(read, ages < self.time_constant)
        (jacobian,) = at_point(system, dynamics(system)[:1], x, u, p)
        scale = diagonal_matrix(self._scale)
        return Prediction(
            x=x,
            ages=ages,
            read=read,
            innovations=where(read, found.innovations, np.nan),
            errors=where(read, found.innovations, 0),
            noise=noise,
            span=any_of(read) * ca.fmin(elapsed, _LONGEST_SPAN_TIME_CONSTANTS * self.time_constant),
            dynamics=diagonal_matrix(1 / self._scale) @ jacobian[entries, entries] @ scale,
            readings=ca.diag(counted / noise) @ found.H[:, entries] @ scale,
        )

    def _slopes(self, *parts: Any) -> Any:
        """What a gain was designed for, as the memory holds it."""
        prior = Prediction(*parts)
        rows = (ca.vec(each.T) for each in (prior.dynamics * self.time_constant, prior.readings))
        return ca.vertcat(*rows, prior.span / self.period)

    def _has_moved(self, stored: Any, *parts: Any) -> Any:
        here = self._slopes(*parts)[self._varying]
        changed = ca.fabs(here - stored) > _REDESIGN_SHARE * ca.fabs(here) + 1e-4
        return any_of(changed) * (Prediction(*parts).span > 0)

    def _write_redesign(self, writer: Writer, prior: Prediction, slopes: Any, gain: Any, growth: Any) -> None:
        placement = self._write_placement(
            writer, prior.dynamics, prior.readings, prior.span, self.time_constant
        )
        gain.assign(placement.gain.reshape(-1, 1))

        def conclude(rate: Any, direction: Any, *parts: Any) -> list[Any]:
            # A gain that leaves an error growing is not kept, so that the next step reports it again.
            grows = self._grows(rate)
            return [ca.if_else(grows, flat(rate, direction), 0), self._slopes(*parts) * ca.logic_not(grows)]

        writer.assign([growth, slopes], writer.apply(conclude, *placement[1:], *prior))

    def _write_placement(self, writer: Writer, dynamics: Any, readings: Any, *times: Any) -> PolePlacement:
        transition = write_exponential(writer, dynamics, times[0])
        require_finite(writer, writer.joined(transition, readings), "the model runs away within one step")
        return self._design(writer, transition, readings, *times)

    def _place(self, slopes: Jacobians, elapsed: float, time_constant: float) -> PolePlacement:
        """With all readings, at a point."""
        size, scaled = len(self._entries), self._in_sds(slopes, self._rows)
        results = self._placer(*map(np.ravel, scaled), elapsed, time_constant)
        return PolePlacement(results[: -size - 1].reshape(size, -1), results[-size - 1], results[-size:])

    @cached_property
    def _placer(self) -> Routine:
        writer, size = Writer(), len(self._entries)
        dynamics, readings, *times = writer.arguments(size * size, len(self._rows) * size, 1, 1)
        matrices = (each.reshape(-1, size) for each in (dynamics, readings))
        return writer.finish(*self._write_placement(writer, *matrices, *times))

    def _corrected(self, entries: Any, extra: Any, *parts: Any) -> list[Any]:
        """x, the ages and the innovations' variances."""
        prior = Prediction(*parts)
        gain, is_active = by_rows(entries, len(self._entries), prior.read.numel()), prior.span > 0
        x = ca.SX(prior.x)
        x[self._entries] += ca.if_else(is_active, self._scale * (self._correction(gain, prior) + extra), 0)
        # A prediction carries some of the noise of the readings before it.
        variances = prior.noise**2 * (1 + is_active * ca.fmin(own_gains(gain, prior.readings), 1))
        return [within(x, self.system.lower, self.system.upper), where(prior.read, 0, prior.ages), variances]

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
            placement = self._place(slopes, period, chosen)
            if placement.slowest * chosen < -0.5:
                break
            chosen = min(_SPEED_UP * chosen, natural)
        return chosen

    def _grows(self, rate: Any) -> Any:
        return (rate * self.period > NEUTRAL) * (not self.system.model.batch)

    def _growing(self, rate: float, direction: Array) -> str | None:
        if not self._grows(rate):
            return None
        names = leading(self.system, self._entries, direction)
        return f"an error in {names} grows, and the readings show it too faintly to correct it"
