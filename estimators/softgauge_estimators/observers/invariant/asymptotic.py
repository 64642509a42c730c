"""The asymptotic observer with estimators of the rates. It uses no kinetics; its speed cannot be tuned."""

from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array, flat, is_finite
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Step, Tick, untracked
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.invariant.adaptation import AdaptationSettings, AdaptedQuantities
from softgauge_estimators.observers.invariant.master_model import MasterModel
from softgauge_estimators.observers.invariant.reaction_invariants import Invariants
from softgauge_estimators.observers.numerics.linearization import depends, positions
from softgauge_estimators.settings import Duration


class AsymptoticSettings(AdaptationSettings):
    smoothing: Duration | None = None
    """A first-order filter on what is published, except the rates, which have their own time constant."""
    unsmoothed: tuple[str, ...] = ()
    """Variables that the filter leaves alone."""


class Asymptotic(CompiledObserver[AsymptoticSettings]):
    """Its memory: x, the master's, and with smoothing the published values and how far they lag."""

    settings_type = AsymptoticSettings

    def __init__(self, system: System, settings: AsymptoticSettings, period: float) -> None:
        super().__init__(system, settings, period)
        invariants = Invariants(system)
        basis, count, rates = invariants.basis, len(system.states), len(system.rates)
        symbols, terms = ca.SX.sym("unknown", len(basis)), flat(ca.SX.zeros(rates), system.x[count:, 0])
        terms[basis] = symbols
        balances, published = ca.substitute([system.f_open, system.g_open], [invariants.terms], [terms])
        lower, upper = (
            np.r_[np.full(rates, sign * np.inf), bound[count:]][basis]
            for sign, bound in ((-1, system.lower), (1, system.upper))
        )
        usual = system.close(invariants.terms)[basis]
        unknowns = AdaptedQuantities(symbols, balances[invariants.measured], usual, lower, upper)
        self._master = MasterModel(system, invariants, unknowns, settings, period)
        self._basis, self._own = basis, slice(system.size, system.size + self._master.size)
        self._reliance = depends(published, symbols)
        tracked = [system.drifting[term - rates].name for term in basis if term >= rates]
        self.unknown = {*untracked(system, tracked, open_rates=True), *invariants.unidentifiable(system)}
        self._smoothed = ~self._reliance.any(axis=1)
        names = [each.name for each in system.published]
        self._smoothed[positions("unsmoothed", "variable", settings.unsmoothed, names)] = False
        self.memory_size = self._own.stop + (2 * len(names) if settings.smoothing else 0)

    def start(self, belief: Belief, tick: Tick) -> Array:
        guess = np.r_[np.zeros(len(self.system.rates)), belief.x[len(self.system.states) :]][self._basis]
        values = self._master.adaptation.at_rest(belief.x, tick.inputs, tick.parameters, guess)
        filtered = np.full(self.memory_size - self._own.stop, np.nan)
        return np.concatenate([belief.x, self._master.start(belief.x, values), filtered])

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        """The results end with the rates and the master's problem."""
        master = self._master.write(writer, memory[self._own], tick)
        x, rates = writer.apply(self._with_unknowns, master.x, master.values)
        parts = [x, master.memory]
        if self.settings.smoothing:
            before = memory[self._own.stop :][: len(self._smoothed)]
            parts += writer.apply(self._smooth, before, tick.dt, x, tick.inputs, tick.parameters, rates)
        return [writer.column(*parts), master.innovations, master.variances, rates, master.problem]

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        results = self._routine(memory, *tick)
        rates = results[-1 - len(self.system.rates) : -1]
        return self._as_step(results, rates, self._master.problems[int(results.item(-1))])

    def _can_fuse(self) -> bool:
        return False  # a fused step has no rates

    def _with_unknowns(self, x: Any, values: Any) -> list[Any]:
        count, states = len(self.system.rates), len(self.system.states)
        terms = flat(ca.SX.zeros(count), x[states:, :])
        terms[self._basis] = values
        return [flat(x[:states], terms[count:, :]), terms[:count]]

    def _smooth(self, before: Any, dt: Any, *point: Any) -> list[Any]:
        """The published values after the filter, and how far they lag."""
        system = self.system
        raw = ca.Function("published", [system.x, system.u, system.p, system.r], [system.g_open])(*point)
        lag = (before - raw) * ca.exp(-dt / self.settings.smoothing)
        lag = ca.if_else(is_finite(lag) * ca.DM(self._smoothed), lag, 0)
        return [raw + lag, lag]

    def adjustments(self, memory: Array) -> Array | None:
        lag = memory[-len(self._smoothed) :] if self.settings.smoothing else None
        if not (lost := self._master.lost(memory[self._own])).any():
            return lag
        return np.where(self._reliance @ lost, np.nan, 0 if lag is None else lag)

    def settling_time(self) -> float:
        return self._master.settling_time
