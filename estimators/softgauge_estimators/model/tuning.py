"""A model with other numbers: what a configuration, a calibration or a command line changes."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.correlations import checked_pair
from softgauge_estimators.model.declarations import closed
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import quantity

# The first key is the one that a bare number stands for.
_KEYS = {
    "parameters": ("value", "sd", "prior_sd", "drift", "relative", "bounds"),
    "states": ("initial", "initial_sd", "drift", "from_reading", "bounds"),
    "inputs": ("nominal", "noise", "accuracy", "delay"),
    "measurements": ("noise", "accuracy", "delay"),
}


def tuned(model: Model, **changes: Mapping[str, Any]) -> Model:
    """A copy with changed `parameters`, `states`, `inputs` or `measurements`, each a table by name.

    An entry is a number, text such as "22 degC", or a table of the declaration's own keywords.
    `drift = False` fixes a parameter. `functions` gives learned functions their numbers. `correlations` gives
    a parameter a table of others, which replaces all that the model says of that parameter.
    The error has one line per problem.
    """
    result = copy.copy(model)
    problems = [
        *_set_functions(result, changes.pop("functions", {})),
        *_set_correlations(result, changes.pop("correlations", {})),
    ]
    for group, entries in changes.items():
        table = dict(getattr(result, group))
        setattr(result, group, table)
        for name, entry in entries.items():
            if name not in table:
                problems.append(f"{group}: {unknown(group[:-1], name, table)}")
                continue
            try:
                table[name] = _changed(table[name], entry, _KEYS[group])
            except InputError as error:
                problems.append(f"{group}.{name}: {error}")
    if problems:
        raise ModelError("\n".join(problems))
    return result


def with_fixed_parameters(model: Model) -> Model:
    """A copy that learns nothing: every parameter keeps the value it is given."""
    return tuned(model, parameters={name: {"drift": False} for name in model.parameters})


def with_prior_sds(model: Model) -> Model:
    """A copy with the doubts that it had before any calibration, so that the next one is free to differ."""
    result = copy.copy(model)
    narrowed = {name: each for name, each in model.parameters.items() if each.prior_sd is not None}
    result.parameters = model.parameters | {
        n: replace(each, sd=each.prior_sd or None) for n, each in narrowed.items()
    }
    result.correlations = {
        pair: each for pair, each in model.correlations.items() if pair.isdisjoint(narrowed)
    }
    return result


def _set_correlations(model: Model, entries: Mapping[str, Any]) -> Iterator[str]:
    """Yields the problems."""
    model.correlations = {pair: each for pair, each in model.correlations.items() if pair.isdisjoint(entries)}
    for name, others in entries.items():
        try:
            if not isinstance(others, Mapping):
                raise InputError("must be a table of other parameters, such as { k2 = -0.9 }")
            if stray := [each for each in (name, *others) if each not in model.parameters]:
                raise InputError(unknown("parameter", stray[0], model.parameters))
            for other, coefficient in others.items():
                pair = checked_pair(name, other, coefficient)
                if model.correlations.get(frozenset((name, other)), coefficient) != coefficient:
                    raise InputError(f"its correlation with {other} is given twice")
                model.correlations |= pair
        except InputError as error:
            yield f"correlations.{name}: {error}"


def _set_functions(model: Model, entries: Mapping[str, Any]) -> Iterator[str]:
    """Yields the problems."""
    model.functions = dict(model.functions)
    model.parameters = dict(model.parameters)
    for name, entry in entries.items():
        if name not in model.functions:
            yield f"functions: {unknown('learned function', name, model.functions)}"
            continue
        try:
            model.functions[name], values = model.functions[name].with_table(entry)
            for key, keywords in values.items():
                model.parameters[key] = _changed(model.parameters[key], keywords, _KEYS["parameters"])
        except InputError as error:
            yield f"functions.{name}: {error}"


def _changed(declared: Any, entry: Any, keys: tuple[str, ...]) -> Any:
    given = entry if isinstance(entry, Mapping) else {keys[0]: entry}
    relative = given.get("relative", getattr(declared, "relative", False))
    fields: dict[str, Any] = {"from_reading": False} if "initial" in given else {}
    for key, value in given.items():
        if key not in keys:
            raise InputError(unknown("key", key, keys))
        if key in ("relative", "from_reading"):
            if not isinstance(value, bool):
                raise InputError(f"{key} must be true or false")
            fields[key] = value
        elif key == "bounds":
            if not isinstance(value, list | tuple) or len(value) != 2:
                raise InputError("bounds must be [low, high]")
            low, high = (quantity(each, declared.unit) if isinstance(each, str) else each for each in value)
            fields[key] = closed((low, high))
        elif key == "drift" and value is False:
            fields[key] = None if "value" in keys else 0.0
        else:
            is_level = key in ("value", "initial", "nominal")
            unit = "s" if key == "delay" else "1" if relative and not is_level else declared.unit
            fields[key] = quantity(value, unit, difference=not is_level)
    return replace(declared, **fields)
