"""Everything that `analyze` finds out about one sensor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.analysis.drifts import Drift, drifts
from softgauge_estimators.analysis.filter_errors import error_history
from softgauge_estimators.analysis.instruments import Addition, Budget, additions, budgets
from softgauge_estimators.analysis.learning import Learning, TradeOff, learning, trade_offs
from softgauge_estimators.analysis.nonlinearity import Nonlinearity, nonlinearity
from softgauge_estimators.analysis.observability import (
    Mode,
    Observability,
    modes,
    observability,
    stability,
    undetectable,
)
from softgauge_estimators.analysis.parameters import Identifiability, identifiability, sensitivities
from softgauge_estimators.analysis.trajectory import Responses, nominal_trajectory
from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.model.unit_check import unit_warnings
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.observers.base import Observer
from softgauge_estimators.observers.invariant.reaction_invariants import independent, sampled, stoichiometry

_STAGE = "analysing"


class Invariant(NamedTuple):
    """A reaction invariant."""

    coefficients: dict[str, float]
    """Of a sum of states that no rate changes."""
    constant: bool
    """Or else the coefficients hold near one state only."""


class Applicability(NamedTuple):
    """Whether one kind of estimator can be used."""

    estimator: str
    refusal: str | None
    settling_time: float | None
    """None where a covariance tells, and for a batch."""
    leaves_out: list[str]


class VariableStudy(NamedTuple):
    """What is known about one variable that the user cares for."""

    name: str
    unit: str
    value: float
    budget: Budget
    additions: list[Addition]
    sensitivities: dict[str, float]


class ModelStudy(NamedTuple):
    model: str
    measurements: list[str]
    at_rest: bool
    duration: float
    inputs: dict[str, float]
    values: dict[str, float]
    """Of every published variable, at rest or at the end."""
    units: dict[str, str]
    stability: str | None
    modes: list[Mode]
    observability: Observability
    observability_with_steps: Observability | None
    undetectable: list[str] | None
    undetectable_while_learning: list[str] | None
    parameters: Identifiability
    invariants: list[Invariant]
    estimators: list[Applicability]
    variables: list[VariableStudy]
    learning: list[Learning]
    trade_offs: list[TradeOff]
    time_unit: str
    drifts: list[Drift]
    nonlinearity: Nonlinearity
    warnings: list[str]
    """Of slips in the units."""


def study(
    system: System,
    period: float,
    build: Callable[[str], Observer[Any]],
    inputs: Array,
    variables: Sequence[str] = (),
    duration: float | None = None,
    progress: Callable[[str, float], None] = lambda stage, fraction: None,
) -> ModelStudy:
    """`build` makes an estimator from its kind. `inputs` has one row, or for a batch one for each period."""
    names = [each.name for each in system.published]
    shown = [each.name for each in system.published if not each.internal]
    variables = list(dict.fromkeys(variables)) or [_headline(system)]
    if problems := [unknown("variable", name, shown) for name in variables if name not in shown]:
        raise InputError("\n".join(problems))
    progress(_STAGE, 0.0)
    trajectory = nominal_trajectory(system, period, inputs, duration)
    responses = Responses(system)
    plain = responses.along(trajectory)
    stepped = responses.along(trajectory, stepped=True) if system.inputs and not system.model.batch else None
    end = system.kernel(system.g)(trajectory.states[-1], trajectory.inputs[-1], system.nominal_parameters)
    values = {name: float(end[names.index(name)]) for name in shown}
    units = {each.name: each.unit for each in [*system.inputs, *system.published] if not each.internal}
    found = modes(system, trajectory) if trajectory.at_rest and system.states else []
    progress(_STAGE, 0.2)
    history = error_history(system, trajectory)
    errors = budgets(system, trajectory, variables, history[-1])
    progress(_STAGE, 0.4)
    more = additions(system, trajectory, variables, [each.sd for each in errors])
    progress(_STAGE, 0.6)
    measures = nonlinearity(system, trajectory, history)
    progress(_STAGE, 0.8)
    return ModelStudy(
        system.model.name,
        [each.name for each in system.measurements],
        trajectory.at_rest,
        trajectory.duration,
        {each.name: float(value) for each, value in zip(system.inputs, trajectory.inputs[-1], strict=True)},
        values,
        units,
        stability(found, period) if found else None,
        found,
        observability(system, trajectory, plain),
        stepped and observability(system, trajectory, stepped),
        undetectable(system, trajectory, len(system.states)) if trajectory.at_rest else None,
        undetectable(system, trajectory, system.size) if trajectory.at_rest else None,
        identifiability(system, stepped or plain),
        _invariants(system),
        [_applicability(kind, build) for kind in ESTIMATORS],
        [
            VariableStudy(
                name,
                units[name],
                values[name],
                budget,
                extra,
                sensitivities(system, trajectory, plain, system.g[names.index(name)]),
            )
            for name, budget, extra in zip(variables, errors, more, strict=True)
        ],
        learning(system, history),
        trade_offs(system, trajectory, history),
        system.model.time_unit,
        drifts(system, trajectory),
        measures,
        unit_warnings(system.model),
    )


def _headline(system: System) -> str:
    shown = {index: each.name for index, each in enumerate(system.estimated) if not each.internal}
    hidden_states = [
        name for i, name in shown.items() if i < len(system.states) and i not in system.measured_states
    ]
    return system.model.headline or (hidden_states or [*shown.values()] or [*system.model.outputs])[0]


def _applicability(kind: str, build: Callable[[str], Observer[Any]]) -> Applicability:
    try:
        observer = build(kind)
    except InputError as error:
        return Applicability(kind, str(error).removeprefix(f"estimator: {kind} cannot be used: "), None, [])
    timed = not (observer.has_covariance or observer.system.model.batch)
    internal = {each.name for each in observer.system.estimated if each.internal}
    left_out = sorted(set(observer.unknown) - internal)
    return Applicability(kind, None, observer.settling_time() if timed else None, left_out)


def _invariants(system: System) -> list[Invariant]:
    """Each is one state less a mix of others, which are measured ones as far as possible."""
    try:
        effects = sampled(system, stoichiometry(system)) / system.scale[: len(system.states), None]
    except ModelError:
        return []
    effects = effects[:, :, independent(effects, range(len(system.rates)))]
    order = sorted(range(len(system.states)), key=lambda index: index not in system.measured_states)
    pivots = independent(effects.mT, order)
    found = []
    for state in sorted(set(order) - set(pivots)):
        mixes = -(effects[:, [state]] @ np.linalg.pinv(effects[:, pivots], rcond=0))[:, 0]
        terms = {
            system.names[pivot]: float(mix * system.scale[state] / system.scale[pivot])
            for pivot, mix in zip(pivots, np.median(mixes, axis=0), strict=True)
            if abs(mix) > 1e-9
        }
        if terms and not any(system.model.states[name].internal for name in (system.names[state], *terms)):
            found.append(Invariant({system.names[state]: 1.0, **terms}, np.allclose(mixes, mixes[0])))
    return found
