"""Botero's (2010) cascade: invariants, then estimators of the parameters, then a classical observer.

The classical observer runs the whole model, kinetics included, with the parameters that the stage before it
finds. A rate that has no drifting parameter of its own gets a factor on its law.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.naming import unknown
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers import build_observer
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
from softgauge_estimators.observers.compiled import tick_sizes
from softgauge_estimators.observers.invariant.adaptation import AdaptationSettings, AdaptedQuantities
from softgauge_estimators.observers.invariant.master_model import MasterModel
from softgauge_estimators.observers.invariant.reaction_invariants import Invariants, independent, sampled
from softgauge_estimators.observers.numerics.formulas import first_of
from softgauge_estimators.observers.numerics.linearization import depends, slices

_CLASSICAL = ("luenberger", "sliding", "ekf")
_WIDEST_RATIO = 20.0
"""A relative parameter with no bound of its own stays within this factor of its declared value."""


class CascadeObserverSettings(AdaptationSettings):
    observer: str | dict[str, Any] = "luenberger"
    """The last stage: `luenberger`, `sliding` or `ekf`, as a name or as a table with its settings."""


class CascadeObserver(Observer[CascadeObserverSettings]):
    """Its memory: x, the master's, then the classical observer's."""

    settings_type = CascadeObserverSettings

    def __init__(self, system: System, settings: CascadeObserverSettings, period: float) -> None:
        super().__init__(system, settings, period)
        model, wired = _with_factors(system.model), [each.name for each in system.measurements]
        self._wide = wide = System(model, wired)
        invariants = Invariants(wide)
        self._entries = entries = _adaptable(wide, invariants)
        # Ratios, not their logarithms, keep the balances linear in a factor however far it has to move.
        self._relative = np.array([model.parameters[wide.names[entry]].relative for entry in entries])
        symbols, x = ca.SX.sym("unknown", len(entries)), ca.SX(wide.x)
        x[entries] = ca.vertcat(
            *(ca.log(symbols[i]) if ratio else symbols[i] for i, ratio in enumerate(self._relative))
        )
        usual = ca.vertcat(
            *(1 if ratio else wide.x[entry] for entry, ratio in zip(entries, self._relative, strict=True))
        )
        self._limits = [self._limit(wide.lower, 1 / _WIDEST_RATIO), self._limit(wide.upper, _WIDEST_RATIO)]
        balances = ca.substitute(wide.f[invariants.measured], wide.x, x)
        self._master = MasterModel(
            wide,
            invariants,
            AdaptedQuantities(symbols, balances, ca.SX(usual), *self._limits),
            settings,
            period,
        )
        self._own = slice(system.size, system.size + self._master.size)
        in_force = wide.open(each.symbol for each in wide.parameters)
        self._adapted = ca.Function(
            "adapted", [wide.x, wide.p, symbols], [x, ca.substitute(in_force, wide.x, x)]
        )
        self._results = slices(self._own.stop, *[len(wired)] * 2, *[len(wide.parameters)] * 2)[1:]
        limited = (f"{wide.names[entry]} has run into its limit" for entry in entries)
        self._problems = [*self._master.problems, *limited]
        self._classical = _classical(System(with_fixed_parameters(model), wired), settings.observer, period)
        self._laws = self._classical.system.kernel(self._classical.system.laws)
        shown = [[each.name for each in wide.published].index(each.name) for each in system.published]
        self._reliance = depends(wide.g[shown], wide.x[entries])
        left_out = {
            *untracked(wide, [wide.names[entry] for entry in entries]),
            *invariants.unidentifiable(wide),
        }
        self.unknown = [each.name for each in system.published if each.name in left_out]

    def start(self, belief: Belief, tick: Tick) -> Array:
        x = np.concatenate([belief.x, np.zeros(self._wide.size - self.system.size)])
        values = np.where(self._relative, 1.0, x[self._entries])
        count, offsets = len(self.system.states), len(self._classical.system.offsets)
        states = Belief(belief.x[:count], belief.covariance[:count, :count], np.zeros((count, offsets)))
        classical = self._classical.start(states, self._widened(tick))
        return np.concatenate([belief.x, self._master.start(x, values), classical])

    def step(self, memory: Array, tick: Tick) -> Step:
        count, own = len(self.system.states), self._own.stop
        results = self._first_stages(memory[:own], *tick)
        innovations, variances, acting, parameters = (results[part] for part in self._results)
        classical = self._classical.step(memory[own:], Tick(*tick[:-1], acting))
        results[:count] = classical.memory[:count]
        return Step(
            np.concatenate([results[:own], classical.memory]),
            innovations,
            variances,
            self._laws(results[:count], tick.inputs, parameters),
            self._problems[int(results.item(-1))] or classical.problem,
        )

    @cached_property
    def _first_stages(self) -> Routine:
        """Gives the memory up to the classical observer's, what `_results` picks, and the problem."""
        writer = Writer()
        memory, *tick, p = writer.arguments(self._own.stop, *tick_sizes(self.system))
        p = writer.joined(p, np.ones(len(self.system.rates)))
        master = self._master.write(writer, memory[self._own], Tick._make([*tick, p]))

        def adapted(x: Any, p: Any, before: Any, values: Any, problem: Any) -> list[Any]:
            stuck = first_of(ca.logic_or(values <= self._limits[0], values >= self._limits[1]))
            problem = ca.if_else(stuck, len(self._master.problems) - 1 + stuck, problem)
            acting = self._adapted(x, p, (before + values) / 2)[1]
            x, parameters = self._adapted(x, p, values)
            return [x[: self.system.size], acting, parameters, problem]

        before = self._master.values(memory[self._own])
        x, *rest = writer.apply(adapted, master.x, p, before, master.values, master.problem)
        return writer.finish(x, master.memory, master.innovations, master.variances, *rest)

    def adjustments(self, memory: Array) -> Array | None:
        lost = self._master.lost(memory[self._own])
        return np.where(self._reliance @ lost, np.nan, 0) if lost.any() else None

    def settling_time(self) -> float:
        return self._master.settling_time

    def _widened(self, tick: Tick) -> Tick:
        return tick._replace(parameters=np.concatenate([tick.parameters, np.ones(len(self.system.rates))]))

    def _limit(self, bounds: Array, widest: float) -> Array:
        own = bounds[self._entries]
        ratios = np.where(np.isfinite(own), np.exp(np.where(self._relative, own, 0)), widest)
        return np.where(self._relative, ratios, own)


def _with_factors(model: Model) -> Model:
    wide = tuned(model, parameters={})
    wide.rates = {}
    for name, rate in model.rates.items():
        factor = wide.parameter(f"factor_on_the_law_of_{name}", "1", 1.0, drift=0.0, relative=True)
        wide.rates[name] = replace(rate, law=factor * rate.law)
    return wide


def _adaptable(wide: System, invariants: Invariants) -> list[int]:
    """The drifting parameters that the measured balances can tell apart; the model's own come first."""
    count, rates = len(wide.states), len(wide.rates)
    in_laws = depends(wide.laws, wide.x).any(axis=0)
    candidates = [i for i in range(count, wide.size) if in_laws[i] or i - count + rates in invariants.basis]
    return independent(sampled(wide, ca.jacobian(wide.f[invariants.measured], wide.x)), candidates)


def _classical(system: System, chosen: str | dict[str, Any], period: float) -> Observer[Any]:
    table = {"kind": chosen} if isinstance(chosen, str) else {"kind": _CLASSICAL[0], **chosen}
    if table["kind"] not in _CLASSICAL:
        raise InputError(f"estimator.observer: {unknown('classical observer', table['kind'], _CLASSICAL)}")
    # To this stage the parameters are exact, so a filter beside it would have too narrow a band.
    unchecked = {} if table["kind"] == "ekf" else {"cross_check": 0}
    try:
        return build_observer(system, unchecked | table, period)
    except InputError as error:
        lines = (line.replace("estimator", "estimator.observer", 1) for line in str(error).splitlines())
        raise type(error)("\n".join(lines)) from None
