"""Botero's master model: invariants give the hidden states, and those give the unknowns."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat, within
from softgauge_estimators.model.system import System
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.invariant.adaptation import (
    RECOVERY_TIME_CONSTANTS,
    Adaptation,
    AdaptationSettings,
    Adapted,
    AdaptedQuantities,
)
from softgauge_estimators.observers.invariant.reaction_invariants import Invariants, sampled
from softgauge_estimators.observers.numerics.formulas import first_of, is_number
from softgauge_estimators.observers.numerics.linearization import (
    NEUTRAL,
    finite,
    leading,
    nominal,
    slices,
    slowest_decay,
    unbounded,
)

_LONG_RUN_PERIODS = 10000
"""Periods over which an error that never fades is added up."""
_COASTING_TIME_CONSTANTS = 5.0
"""How long a state without readings follows its balance. Then it is held."""


class Progress(NamedTuple):
    """The results of a step, as symbols or as the matrices of a routine."""

    memory: Any
    x: Any
    """Within its bounds."""
    values: Any
    """Of the unknowns."""
    innovations: Any
    variances: Any
    problem: Any
    """An index into `problems`."""


class _Plan(NamedTuple):
    """Where a step starts, and how each measured state moves in it."""

    start: Any
    readings: Any
    read: Any
    ages: Any
    moves: Any
    coasting: Any


class MasterModel:
    """Its memory: x, the unknowns and their doubts, then each measured state's residual, age and patience.

    This x ignores the bounds, because clipping would turn noise into a lasting error of the invariants.
    """

    def __init__(
        self,
        system: System,
        invariants: Invariants,
        unknowns: AdaptedQuantities,
        settings: AdaptationSettings,
        period: float,
    ) -> None:
        self._system, self._invariants = system, invariants
        self.adaptation = Adaptation(system, invariants, unknowns, settings, period)
        self._integrator = self._along_the_readings(unknowns)
        count, measured, hidden = unknowns.symbols.numel(), len(invariants.measured), invariants.hidden
        self._parts = slices(system.size, count, count, measured, measured, measured)
        self.size: int = self._parts[-1].stop

        slopes = system.kernel(ca.jacobian(invariants.drift, system.x), invariants.transfer)
        errors, transfer = map(finite, slopes.parts(*nominal(system)))
        errors = errors[:, hidden]
        growth, directions = np.linalg.eig(errors)
        if not system.model.batch and growth.real.max(initial=0) * period > NEUTRAL:
            names = leading(system, hidden, directions[:, growth.real.argmax()] / system.scale[hidden])
            raise ModelError(f"without the kinetics an error in {names} would grow, not fade")
        _check_leaks(system, invariants)
        self.settling_time = (
            3 / slowest_decay(errors, period) + RECOVERY_TIME_CONSTANTS * self.adaptation.time_constant
        )
        self.problems = [None, *(f"the balances put {name} outside its bounds" for name in system.names)]
        self._slack = np.full(system.size, np.inf)
        self._slack[hidden] = 0.2 * system.scale[hidden] + 5 * np.abs(transfer) @ (1 / invariants.weights)

    def start(self, x: Array, values: Array) -> Array:
        # A continuous plant is warming up anyway; a batch is trusted at once.
        doubts = np.full(
            len(values), RECOVERY_TIME_CONSTANTS * self.adaptation.time_constant * self._system.model.batch
        )
        return np.concatenate([x, values, doubts, np.zeros(3 * len(self._invariants.measured))])

    def values(self, memory: Any) -> Any:
        return memory[self._parts[1]]

    def lost(self, memory: Array) -> Any:
        """For each unknown, whether it has lost its meaning."""
        return memory[self._parts[2]] > 0

    def write(self, writer: Writer, memory: Any, tick: Any) -> Progress:
        dt, held, _, y, p = tick
        start, givens = writer.apply(self._before, memory, dt, held, y)
        end = self._integrator.write(writer, start, givens, p, writer.matrix(1.0))
        return Progress(*writer.apply(self._after, memory, dt, held, y, p, end))

    def _plan(self, memory: Any, dt: Any, y: Any) -> _Plan:
        measured = self._invariants.measured
        start, *_, ages, patience = (memory[part] for part in self._parts)
        readings, ages = self._invariants.gauges.read(y), ages + dt
        read = is_number(readings)
        is_first = read * (patience == 0)  # the guess that a first reading replaces was no reading
        start[measured] = ca.if_else(is_first, readings, start[measured])
        moves = ca.if_else(read, readings - start[measured], 0)
        return _Plan(start, readings, read, ages, moves, ca.logic_not(read) * (ages <= patience))

    def _before(self, memory: Any, dt: Any, held: Any, y: Any) -> list[Any]:
        plan = self._plan(memory, dt, y)
        return [plan.start, flat(held, self.values(memory), plan.moves, plan.coasting, dt)]

    def _after(self, memory: Any, dt: Any, held: Any, y: Any, p: Any, end: Any) -> Progress:
        system, plan = self._system, self._plan(memory, dt, y)
        _, values, doubts, residuals, _, patience = (memory[part] for part in self._parts)
        middle = within((plan.start + end) / 2, system.lower, system.upper)
        moves = ca.if_else(ca.logic_or(plan.coasting, patience == 0), np.nan, plan.moves)
        adapted, missed, variances = self.adaptation.step(
            Adapted(values, doubts, residuals), (middle, held, p), dt, moves, plan.ages, plan.read
        )
        longest = ca.fmax(_COASTING_TIME_CONSTANTS * self.adaptation.time_constant, 2 * plan.ages)
        x = within(end, system.lower, system.upper)
        innovations, variances = self._invariants.gauges.share_out(y, plan.readings - missed, variances)
        return Progress(
            flat(
                end, *adapted, ca.if_else(plan.read, 0, plan.ages), ca.if_else(plan.read, longest, patience)
            ),
            x,
            adapted.values,
            innovations,
            variances,
            first_of(ca.fabs(end - x) > self._slack),
        )

    def _along_the_readings(self, unknowns: AdaptedQuantities) -> Integrator:
        """One step as one unit of time, over which a measured state moves straight to its new reading."""
        system, invariants = self._system, self._invariants
        count = len(invariants.measured)
        moves, coasting, dt = ca.SX.sym("moves", count), ca.SX.sym("coasting", count), ca.SX.sym("dt")
        slope = ca.SX.zeros(system.size)
        slope[invariants.measured] = moves + dt * ca.if_else(coasting, unknowns.balances, 0)
        slope[invariants.hidden, 0] = dt * invariants.drift + invariants.transfer @ slope[invariants.measured]
        if np.isfinite([system.lower, system.upper]).any():
            inside = ca.substitute(slope, system.x, ca.fmin(ca.fmax(system.x, system.lower), system.upper))
            slope = ca.if_else(ca.fabs(slope) < np.inf, slope, inside)
        return Integrator(unbounded(system, f=slope, u=flat(system.u, unknowns.symbols, moves, coasting, dt)))


def _check_leaks(system: System, invariants: Invariants) -> None:
    """Refuse a drifting parameter that is not eliminated and would spoil a state unnoticed."""
    hidden, count = invariants.hidden, len(system.states)
    others = [i for i in range(count, system.size) if i - count + len(system.rates) not in invariants.basis]
    if not (hidden and others):
        return
    slopes = (
        sampled(system, ca.jacobian(invariants.drift, system.x)) * system.scale / system.scale[hidden, None]
    )
    from scipy.linalg import expm  # slow to import

    errors = np.zeros((len(slopes), system.size, system.size))
    errors[:, hidden] = slopes
    errors[:, :, invariants.measured] = 0
    with np.errstate(all="ignore"):
        reach = np.median(np.abs(expm(errors * _LONG_RUN_PERIODS * system.model.period)), axis=0)[
            np.ix_(hidden, others)
        ]
    state, parameter = np.unravel_index(np.nan_to_num(reach).argmax(), reach.shape)
    if reach[state, parameter] > 1:
        name, spoilt = system.names[others[parameter]], system.states[hidden[state]]
        raise ModelError(
            f"the balances cannot reveal {name}, and one sd of it would put {spoilt.name} off by "
            f"{reach[state, parameter] * system.scale[hidden[state]]:.3g} {spoilt.unit}; "
            f"if {name} is known, fix it with drift = false"
        )
