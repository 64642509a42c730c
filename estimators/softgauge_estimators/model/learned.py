"""A term whose law is unknown, as a spline whose values are parameters."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.declarations import Condition, Range
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.naming import unknown

_POINTS_BY_ARGUMENTS = {1: 7, 2: 5, 3: 3}
_MOST_VALUES = 64
_KEYS = ("points", "range", "values", "sd")


@dataclass(frozen=True, eq=False)
class LearnedFunction:
    """Each of its tables is by the name of an argument."""

    name: str
    arguments: Mapping[str, Expr]
    points: Mapping[str, Sequence[float]]
    ranges: Mapping[str, Range]
    """Where it is valid: at first all of its points, and after a calibration what the data covered."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points.values()))

    @property
    def parameters(self) -> list[str]:
        """The names of its values, with the last argument running fastest."""
        places = itertools.product(*(range(1, count + 1) for count in self.shape))
        return ["_".join([self.name, *map(str, place)]) for place in places]

    def places(self) -> list[str]:
        """Where each value lies, as in "s = 2, t = 300"."""
        axes = ([f"{name} = {point:g}" for point in points] for name, points in self.points.items())
        return [", ".join(each) for each in itertools.product(*axes)]

    def conditions(self) -> list[Condition]:
        return [
            Condition(
                (self.arguments[name] < low) | (self.arguments[name] > high),
                f"{self.name} is known only for {name} from {low:g} to {high:g}",
                "outside_range",
            )
            for name, (low, high) in self.ranges.items()
        ]

    def with_table(self, table: Any) -> tuple[Self, dict[str, dict[str, float]]]:
        """With the `range` of a configuration's table; and its `values` and `sd`, by parameter."""
        if not isinstance(table, Mapping):
            raise InputError(f"must be a table with the keys {', '.join(_KEYS)}")
        if stray := [key for key in table if key not in _KEYS]:
            raise InputError(unknown("key", stray[0], _KEYS))
        if table.get("points", self.points) != self.points:
            raise InputError(
                f"it was learned at other points than the model's {self.points}; calibrate again"
            )
        keywords: dict[str, dict[str, float]] = {name: {} for name in self.parameters}
        for key, keyword in (("values", "value"), ("sd", "sd")):
            if key in table:
                numbers = _numbers(table[key], self.shape, key).ravel().tolist()
                for name, number in zip(self.parameters, numbers, strict=True):
                    keywords[name][keyword] = number
        ranges, given = dict(self.ranges), table.get("range", {})
        if not isinstance(given, Mapping) or not given.keys() <= ranges.keys():
            raise InputError(f"range must be a table with [low, high] for {', '.join(ranges)}")
        for name in given:
            low, high = _numbers(given[name], (2,), f"range.{name}").tolist()
            if low > high:
                raise InputError(f"range.{name} must be [low, high]")
            ranges[name] = low, high
        return replace(self, ranges=ranges), keywords


def _numbers(given: Any, shape: tuple[int, ...], key: str) -> Array:
    with suppress(TypeError, ValueError):
        numbers = np.array(given, dtype=float)
        if numbers.shape == shape and np.isfinite(numbers).all():
            return numbers
    raise InputError(f"{key} must be {' rows of '.join(map(str, shape))} numbers")


def learned_function(name: str, of: Any) -> LearnedFunction:
    """From the `of` that `Model.learned` takes."""
    if not isinstance(of, Mapping) or len(of) not in _POINTS_BY_ARGUMENTS:
        raise ModelError(f"`of` of {name!r} must give one to three quantities their ranges: {{x: (0, 5)}}")
    arguments, points = {}, {}
    for argument, given in of.items():
        if not isinstance(argument, Expr) or not argument.name:
            raise ModelError(f"{name!r} cannot be a function of {argument!r}; make that an output first")
        try:
            axis = np.array(given, dtype=float).reshape(-1)
        except (TypeError, ValueError):
            axis = np.empty(0)
        if len(axis) < 2 or not np.isfinite(axis).all() or not (np.diff(axis) > 0).all():
            raise ModelError(
                f"{name!r} needs (low, high) or more points that rise for {argument.name}, not {given!r}"
            )
        if len(axis) == 2:
            axis = np.linspace(axis[0], axis[1], _POINTS_BY_ARGUMENTS[len(of)])
        arguments[argument.name] = argument
        points[argument.name] = [float(f"{each:.6g}") for each in axis]
    ranges = {key: (each[0], each[-1]) for key, each in points.items()}
    function = LearnedFunction(name, arguments, points, ranges)
    if (count := len(function.parameters)) > _MOST_VALUES:
        raise ModelError(f"{name!r} would have {count} values to learn; {_MOST_VALUES} are the most")
    return function
