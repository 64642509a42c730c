"""Botero's master model: invariants give the hidden states, and those give the unknowns."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.invariant.adaptation import (
    RECOVERY,
    Adaptation,
    AdaptationSettings,
    Adapted,
    AdaptedQuantities,
)
from softgauge_estimators.observers.invariant.reaction_invariants import Invariants, sampled
from softgauge_estimators.observers.numerics.linearization import (
    NEUTRAL,
    finite,
    leading,
    nominal,
    slices,
    slowest_decay,
    unbounded,
)

_LONG_RUN = 10000
"""Periods over which an error that never fades is added up."""
_PATIENCE = 5.0
"""Time constants for which a state without readings follows its balance. Then it is held."""


class Progress(NamedTuple):
    memory: Array
    x: Array
    """Within its bounds."""
    values: Array
    """Of the unknowns."""
    innovations: Array
    variances: Array
    problem: str | None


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
        self.settling_time = 3 / slowest_decay(errors, period) + RECOVERY * self.adaptation.time_constant
        self._slack = np.full(system.size, np.inf)
        self._slack[hidden] = 0.2 * system.scale[hidden] + 5 * np.abs(transfer) @ (1 / invariants.weights)

    def start(self, x: Array, values: Array) -> Array:
        # A continuous plant is warming up anyway; a batch is trusted at once.
        doubts = np.full(len(values), RECOVERY * self.adaptation.time_constant * self._system.model.batch)
        return np.concatenate([x, values, doubts, np.zeros(3 * len(self._invariants.measured))])

    def values(self, memory: Array) -> Array:
        return memory[self._parts[1]]

    def lost(self, memory: Array) -> Any:
        """For each unknown, whether it has lost its meaning."""
        return memory[self._parts[2]] > 0

    def step(self, memory: Array, tick: Tick) -> Progress:
        system, measured, gauges = self._system, self._invariants.measured, self._invariants.gauges
        start, values, doubts, residuals, ages, patience = (memory[part] for part in self._parts)
        (readings, own), ages = gauges.read(tick.measurements), ages + tick.dt
        read = ~np.isnan(readings)
        if (first := read & (patience == 0)).any():  # the guess that a first reading replaces was no reading
            start = start.copy()
            start[measured] = np.where(first, readings, start[measured])
        coasting = ~read & (ages <= patience)
        moves = np.where(read, readings - start[measured], 0)
        givens = np.concatenate([tick.held, values, moves, coasting, [tick.dt]])
        end = self._integrator.advance(start, givens, tick.parameters, 1.0)
        middle = np.minimum(np.maximum((start + end) / 2, system.lower), system.upper)
        moves[~read & (coasting | (patience == 0))] = np.nan
        moves[first] = np.nan
        adapted, seen, expected = self.adaptation.step(
            Adapted(values, doubts, residuals),
            (middle, tick.held, tick.parameters),
            tick.dt,
            moves,
            ages,
            read,
        )
        patience = np.where(read, np.maximum(_PATIENCE * self.adaptation.time_constant, 2 * ages), patience)
        innovations, variances = gauges.share_out(readings - seen, own, expected)
        x, problem = np.minimum(np.maximum(end, system.lower), system.upper), None
        if (beyond := np.abs(end - x) > self._slack).any():
            problem = f"the balances put {system.names[beyond.argmax()]} outside its bounds"
        memory = np.concatenate([end, *adapted, np.where(read, 0, ages), patience])
        return Progress(memory, x, adapted.values, innovations, variances, problem)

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
    errors = np.zeros((len(slopes), system.size, system.size))
    errors[:, hidden] = slopes
    errors[:, :, invariants.measured] = 0
    with np.errstate(all="ignore"):
        reach = np.median(np.abs(expm(errors * _LONG_RUN * system.model.period)), axis=0)[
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
