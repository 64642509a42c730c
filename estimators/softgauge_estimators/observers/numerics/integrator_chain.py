"""Gains for a chain of integrators read at its end, exact for any time between readings."""

import math
from functools import lru_cache

import numpy as np

from softgauge_estimators.model.kernel import Array


def poles(order: int, time_constant: float, damping: float) -> Array:
    """Pairs with this damping, and one real pole if the order is odd."""
    pair = np.roots([1, 2 * damping, 1]).astype(complex)
    return np.divide([*np.tile(pair, order // 2), *[-1.0] * (order % 2)], time_constant)


@lru_cache(maxsize=1024)
def chain_gains(order: int, time_constant: float, damping: float, elapsed: float) -> Array:
    """What one unit of innovation adds to the reading's estimate and to each of its derivatives.

    For a short `elapsed` these are the coefficients of the poles' polynomial times `elapsed`. Unlike those
    they stay stable when it is long (Ackermann's formula, with `elapsed` as the unit of time).
    """
    if elapsed <= 0:
        return np.zeros(order)
    identity, steps = np.eye(order), range(order)
    transition = sum(np.eye(order, k=k) / math.factorial(k) for k in steps)
    rows = [np.linalg.matrix_power(transition, k + 1)[0] for k in steps]
    gains = np.linalg.solve(rows, identity[-1]).astype(complex)
    for pole in poles(order, time_constant, damping):
        gains = (transition - identity) @ gains - np.expm1(pole * elapsed) * gains
    result: Array = gains.real / elapsed ** np.arange(order)
    return result
