"""Plug flow as a few linear states, so that a dead time can follow a flow.

The pipe is cut into cells. In each, the profile is the cubic through the inlet and three Radau points, the
last of which is the outlet (orthogonal collocation). The profile moves with the volume that has passed, so
the flow may change or stop while a front is on its way, and what goes in comes out.
"""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

POINTS_PER_CELL = 3
_SHORTEST_DELAY_PERIODS = 0.01
_POSITIONS = np.array([0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])
_POWERS = np.vander(_POSITIONS, increasing=True)
_GRADIENT = ((_POWERS[:, :-1] * [1, 2, 3]) @ np.linalg.inv(_POWERS)[1:])[1:, 1:]
"""The profile's slope at the Radau points, from its values there less that at the inlet."""


def profile_derivatives(inlet: Any, profile: Sequence[Any], delay: Any, period: float) -> list[Any]:
    """The derivative of each point of the profile. `delay` and `period` are in the model's time unit."""
    cells = len(profile) // POINTS_PER_CELL
    speed = cells * _passes_per_time(delay, period)
    derivatives = []
    for first in range(0, len(profile), POINTS_PER_CELL):
        values = ca.vertcat(*profile[first : first + POINTS_PER_CELL])
        derivatives += ca.vertsplit(speed * (ca.DM(-_GRADIENT) @ (values - inlet)))
        inlet = values[-1]
    return derivatives


def _passes_per_time(delay: Any, period: float) -> Any:
    """1 / delay. A flow that reads below zero counts as none, since a reversed pipe would be unstable."""
    numerator, denominator = _as_fraction(delay)
    rate = denominator / numerator
    fastest = 1 / (_SHORTEST_DELAY_PERIODS * period)
    return ca.if_else(rate < 0, 0, ca.if_else(rate > fastest, fastest, rate))


def _as_fraction(formula: Any, depth: int = 8) -> tuple[Any, Any]:
    """Numerator and denominator, because 1 / (volume / flow) has no slope at zero flow."""
    if depth == 0 or formula.op() not in (ca.OP_INV, ca.OP_TWICE, ca.OP_DIV, ca.OP_MUL, ca.OP_ADD):
        return formula, ca.SX(1)
    a, b = _as_fraction(formula.dep(0), depth - 1)
    if formula.is_op(ca.OP_INV):
        return b, a
    if formula.is_op(ca.OP_TWICE):
        return 2 * a, b
    c, d = _as_fraction(formula.dep(1), depth - 1)
    if formula.is_op(ca.OP_DIV):
        return a * d, b * c
    if formula.is_op(ca.OP_MUL):
        return a * c, b * d
    return (a + c, b) if ca.is_equal(b, d, 4) else (a * d + c * b, b * d)
