"""Tables in one and two dimensions as formulas with continuous slopes."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.expressions import Value, apply
from softgauge_estimators.model.kernel import Array


def lookup(*columns: ArrayLike) -> Callable[..., Any]:
    """A function through the points of a table: `lookup(x, values)` or `lookup(x, y, values)`.

    With two axes, `values` has a row for each `x`. Between the points it is cubic, with slopes that do not
    overshoot along an axis (Fritsch and Butland, 1984). Beyond the table it goes on in a straight line.
    """
    axes, table = _checked(columns)
    for dimension, axis in enumerate(axes):
        table = np.take(table, np.argsort(axis), dimension)
        table = np.concatenate([table, _slopes(np.sort(axis), table, dimension)], dimension)
    arguments = [ca.SX.sym("argument") for _ in axes]
    weights = [_hermite_weights(np.sort(axis), each) for axis, each in zip(axes, arguments, strict=True)]
    value = weights[0].T @ ca.DM(table)
    formula = ca.Function("lookup", arguments, [value @ weights[1] if len(axes) == 2 else value])

    def looked_up(*values: Value) -> Any:
        if len(values) != len(axes):
            raise ModelError(f"this lookup table takes a value for each axis: {len(axes)}, not {len(values)}")
        return apply("lookup", formula, *values)

    return looked_up


def _checked(columns: tuple[ArrayLike, ...]) -> tuple[list[Array], Array]:
    if len(columns) not in (2, 3):
        raise ModelError("a table is lookup(x, values) or lookup(x, y, values)")
    try:
        *axes, table = (np.array(each, dtype=float) for each in columns)
    except (TypeError, ValueError):
        raise ModelError("a lookup table holds only numbers, in rows of equal length") from None
    if not all(np.isfinite(each).all() for each in (*axes, table)):
        raise ModelError("a lookup table cannot have a missing or infinite number")
    for axis in axes:
        if axis.ndim != 1 or len(axis) < 2 or not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
            raise ModelError(
                "an axis of a lookup table needs two numbers or more that only rise or only fall"
            )
    if table.shape != tuple(len(each) for each in axes):
        needed = " rows of ".join(str(len(each)) for each in axes)
        given = " rows of ".join(map(str, table.shape or [1]))
        raise ModelError(f"the axes of this lookup table call for {needed} values, not {given}")
    return axes, table


def _slopes(axis: Array, table: Array, dimension: int) -> Array:
    from scipy.interpolate import PchipInterpolator  # slow to import, and most models have no table

    return np.asarray(PchipInterpolator(axis, table, axis=dimension)(axis, 1), dtype=float)


def _hermite_weights(axis: Array, x: Any) -> Any:
    """The weight of the value at each point of an axis, then of the slope at each point."""
    inside = ca.fmin(ca.fmax(x, axis[0]), axis[-1])
    passed = ca.vertcat(1, *(x >= each for each in axis[1:-1].tolist()), 0)
    interval = passed[:-1] - passed[1:]  # 1 for the interval that holds x, 0 for the others
    width = ca.dot(interval, ca.DM(np.diff(axis)))
    t = (inside - ca.dot(interval, ca.DM(axis[:-1]))) / width
    left, right = ca.vertcat(interval, 0), ca.vertcat(0, interval)
    blend = t * t * (3 - 2 * t)
    bend = width * t * (1 - t)
    beyond = x - inside
    of_values = left * (1 - blend) + right * blend
    of_slopes = left * ((bend + beyond) * (1 - t)) + right * ((beyond - bend) * t)
    return ca.vertcat(of_values, of_slopes)
