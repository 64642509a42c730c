"""Everything that `analyze` finds out about one sensor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.analysis.instruments import Addition, Budget, additions, budgets
from softgauge_estimators.analysis.observability import (
    Mode,
    Observability,
    modes,
    observability,
    stability,
    undetectable,
)
from softgauge_estimators.analysis.parameters import Identifiability, identifiability, sensitivities
from softgauge_estimators.analysis.trajectory import Responses, chart
from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.observers.base import Observer
from softgauge_estimators.observers.invariant.reaction_invariants import independent, sampled, stoichiometry


class Invariant(NamedTuple):
    coefficients: dict[str, float]
    """Of a sum of states that no rate changes."""
    constant: bool
    """Or else the coefficients hold near one state only."""


class Applicability(NamedTuple):
    estimator: str
    refusal: str | None
    settling_time: float | None
    """None where a covariance tells, and for a batch."""
    leaves_out: list[str]


class Focus(NamedTuple):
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
    variables: list[Focus]


def study(
    system: System,
    period: float,
    build: Callable[[str], Observer[Any]],
    inputs: Array,
    variables: Sequence[str] = (),
    duration: float | None = None,
) -> ModelStudy:
    """`build` makes an estimator from its kind. `inputs` has one row, or for a batch one for each period."""
    names = [each.name for each in system.published]
    variables = list(dict.fromkeys(variables)) or [_headline(system)]
    if problems := [unknown("variable", name, names) for name in variables if name not in names]:
        raise InputError("\n".join(problems))
    course, responses = chart(system, period, inputs, duration), Responses(system)
    plain = responses.along(course)
    stepped = responses.along(course, stepped=True) if system.inputs and not system.model.batch else None
    end = system.kernel(system.g)(course.states[-1], course.inputs[-1], system.nominal_parameters)
    values = dict(zip(names, end.tolist(), strict=True))
    units = {each.name: each.unit for each in [*system.inputs, *system.published]}
    found, errors = modes(system, course) if course.at_rest else [], budgets(system, course, variables)
    more = additions(system, course, variables, [each.sd for each in errors])
    return ModelStudy(
        system.model.name,
        [each.name for each in system.measurements],
        course.at_rest,
        course.duration,
        {each.name: float(value) for each, value in zip(system.inputs, course.inputs[-1], strict=True)},
        values,
        units,
        stability(found, period) if found else None,
        found,
        observability(system, course, plain),
        stepped and observability(system, course, stepped),
        undetectable(system, course, len(system.states)) if course.at_rest else None,
        undetectable(system, course, system.size) if course.at_rest else None,
        identifiability(system, stepped or plain),
        _invariants(system),
        [_applicability(kind, build) for kind in ESTIMATORS],
        [
            Focus(
                name,
                units[name],
                values[name],
                budget,
                extra,
                sensitivities(system, course, plain, system.g[names.index(name)]),
            )
            for name, budget, extra in zip(variables, errors, more, strict=True)
        ],
    )


def _headline(system: System) -> str:
    hidden = [each.name for index, each in enumerate(system.states) if index not in system.measured_states]
    return system.model.headline or (hidden or system.names)[0]


def _applicability(kind: str, build: Callable[[str], Observer[Any]]) -> Applicability:
    try:
        observer = build(kind)
    except InputError as error:
        return Applicability(kind, str(error).removeprefix(f"estimator: {kind} cannot be used: "), None, [])
    timed = not (observer.has_covariance or observer.system.model.batch)
    return Applicability(kind, None, observer.settling_time() if timed else None, sorted(observer.unknown))


def _invariants(system: System) -> list[Invariant]:
    """Each is one state less a mix of others, which are measured ones as far as possible."""
    try:
        effects = sampled(system, stoichiometry(system)) / system.scale[: len(system.states), None]
    except ModelError:
        return []
    effects = effects[:, :, independent(effects, range(len(system.rates)))]
    order = sorted(range(len(system.states)), key=lambda index: index not in system.measured_states)
    pivots, found = independent(effects.mT, order), []
    for state in sorted(set(order) - set(pivots)):
        mixes = -(effects[:, [state]] @ np.linalg.pinv(effects[:, pivots], rcond=0))[:, 0]
        terms = {
            system.names[pivot]: float(mix * system.scale[state] / system.scale[pivot])
            for pivot, mix in zip(pivots, np.median(mixes, axis=0), strict=True)
            if abs(mix) > 1e-9
        }
        if terms:
            found.append(Invariant({system.names[state]: 1.0, **terms}, np.allclose(mixes, mixes[0])))
    return found
