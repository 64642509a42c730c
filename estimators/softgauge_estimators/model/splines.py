"""The smooth function that is learned from data: a natural cubic spline through its values at fixed points.

It is linear in those values, so one set of weights serves a regression on arrays and a model's formula.
Beyond the first and the last point it keeps the value that it has there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.expressions import Value, apply
from softgauge_estimators.model.kernel import Array, within

_CORRELATION_LENGTH_SHARE = 0.5
"""Of an axis."""


def spline(axes: Sequence[Sequence[float]], values: Sequence[Value]) -> Callable[..., Any]:
    """A formula with an argument for each axis. `values` fill the grid with the last axis running fastest."""

    def formula(*operands: Any) -> Any:
        table = ca.vertcat(*operands[len(axes) :])
        for points, x in zip(axes, operands, strict=False):
            table = ca.reshape(table, -1, len(points)) @ _weights(points, x)
        return table

    return lambda *arguments: apply("spline", formula, *arguments, *values)


def spline_weights(points: Sequence[float], x: ArrayLike) -> Array:
    """A row for each `x`, whose product with the values at the points is the spline there."""
    symbol, at = ca.SX.sym("x"), np.ravel(np.asarray(x, dtype=float))
    weights = np.empty((len(at), len(points)))
    if len(at):
        buffer, evaluate = ca.Function("weights", [symbol], [_weights(points, symbol)]).map(len(at)).buffer()
        buffer.set_arg(0, at.data)
        buffer.set_res(0, weights.data)
        evaluate()
    return weights


def smoothness(axes: Sequence[Sequence[float]]) -> Array:
    """The correlation that the values of a smooth function have before any data (Matern 5/2)."""
    correlation = np.ones((1, 1))
    for points in axes:
        z = _positions(points)
        distance = np.sqrt(5) * np.abs(z[:, None] - z) / _CORRELATION_LENGTH_SHARE
        correlation = np.kron(correlation, (1 + distance + distance**2 / 3) * np.exp(-distance))
    return correlation


def _positions(points: Sequence[float]) -> Array:
    """From 0 to 1."""
    axis = np.array(points, dtype=float)
    if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or not (np.diff(axis) > 0).all():
        raise ModelError(f"the points of a spline must be two or more numbers that rise, not {points!r}")
    positions: Array = (axis - axis[0]) / (axis[-1] - axis[0])
    return positions


def _weights(points: Sequence[float], x: Any) -> Any:
    knots = _positions(points)

    def basis(z: Any) -> Any:
        """A straight line, and cubic terms that have no curvature at either end."""
        bends = [ca.fmax(z - knot, 0) ** 3 / (1 - knot) for knot in knots[:-1].tolist()]
        return ca.vertcat(1, z, *(each - bends[-1] for each in bends[:-1]))

    at_knots = np.hstack([basis(ca.DM(knot)).full() for knot in knots])
    z = within((x - points[0]) / (points[-1] - points[0]), np.zeros(1), np.ones(1))
    return ca.densify(ca.DM(np.linalg.inv(at_knots)) @ basis(z))
