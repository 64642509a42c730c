"""The asymptotic observer with estimators of the rates. It uses no kinetics; its speed cannot be tuned."""

import math

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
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


class Asymptotic(Observer[AsymptoticSettings]):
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
        self._published = Kernel([system.x, system.u, system.p, system.r], [system.g_open])
        self._smoothed = ~self._reliance.any(axis=1)
        names = [each.name for each in system.published]
        self._smoothed[positions("unsmoothed", "variable", settings.unsmoothed, names)] = False

    def start(self, belief: Belief, tick: Tick) -> Array:
        guess = np.r_[np.zeros(len(self.system.rates)), belief.x[len(self.system.states) :]][self._basis]
        values = self._master.adaptation.at_rest(belief.x, tick.inputs, tick.parameters, guess)
        filtered = np.full(2 * len(self._smoothed) if self.settings.smoothing else 0, np.nan)
        return np.concatenate([belief.x, self._master.start(belief.x, values), filtered])

    def step(self, memory: Array, tick: Tick) -> Step:
        memory_after, x, values, innovations, variances, problem = self._master.step(memory[self._own], tick)
        count, states = len(self.system.rates), len(self.system.states)
        terms = np.concatenate([np.zeros(count), x[states:]])
        terms[self._basis] = values
        rates, x[states:] = terms[:count], terms[count:]
        parts = [x, memory_after]
        if self.settings.smoothing:
            raw = self._published(x, tick.inputs, tick.parameters, rates)
            lag = (memory[self._own.stop :][: len(raw)] - raw) * math.exp(-tick.dt / self.settings.smoothing)
            lag = np.where(self._smoothed & np.isfinite(lag), lag, 0)
            parts += [raw + lag, lag]
        return Step(np.concatenate(parts), innovations, variances, rates, problem)

    def adjustments(self, memory: Array) -> Array | None:
        lag = memory[-len(self._smoothed) :] if self.settings.smoothing else None
        if not (lost := self._master.lost(memory[self._own])).any():
            return lag
        return np.where(self._reliance @ lost, np.nan, 0 if lag is None else lag)

    def settling_time(self) -> float:
        return self._master.settling_time
