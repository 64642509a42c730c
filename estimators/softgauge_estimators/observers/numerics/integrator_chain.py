"""Gains for a chain of integrators read at its end, exact for any time between readings."""

import math
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array


def poles(order: int, time_constant: float, damping: float) -> Array:
    """Pairs with this damping, and one real pole if the order is odd."""
    pair = np.roots([1, 2 * damping, 1]).astype(complex)
    return np.divide([*np.tile(pair, order // 2), *[-1.0] * (order % 2)], time_constant)


def chain_gains(order: int, time_constant: float, damping: float, elapsed: Any) -> Any:
    """What one unit of innovation adds to the reading's estimate and to each of its derivatives.

    For a short `elapsed` these are the coefficients of the poles' polynomial times `elapsed`. Unlike those
    they stay stable when it is long (Ackermann's formula, with `elapsed` as the unit of time). It may be a
    symbol, and the result is a CasADi column.
    """
    identity, steps = np.eye(order), range(order)
    transition = sum(np.eye(order, k=k) / math.factorial(k) for k in steps)
    rows = [np.linalg.matrix_power(transition, k + 1)[0] for k in steps]
    gains, change = ca.DM(np.linalg.solve(rows, identity[-1])), ca.DM(transition - identity)
    for pole in poles(order, time_constant, damping):
        decay, turn = float(pole.real) * elapsed, float(pole.imag) * elapsed
        if pole.imag == 0:
            gains = change @ gains - ca.expm1(decay) * gains
        elif pole.imag > 0:  # with its conjugate, from the two parts of exp(pole * elapsed) - 1
            real = ca.expm1(decay) * ca.cos(turn) - 2 * ca.sin(turn / 2) ** 2
            imaginary = ca.exp(decay) * ca.sin(turn)
            gains = change @ (change @ gains - 2 * real * gains) + (real**2 + imaginary**2) * gains
    return ca.if_else(elapsed > 0, gains / elapsed ** ca.DM(list(steps)), 0)
