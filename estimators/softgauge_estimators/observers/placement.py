"""Pole placement that is cheap enough for every step, and moves only what is worth moving."""

import math
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array

_MOST_NOISE = 0.3
"""The largest error, in initial sds, that the readings' noise may leave in the estimate."""
_ALREADY_THERE = 0.9


class Placement(NamedTuple):
    gain: Array
    slowest: float
    """The largest growth rate that is left, in 1/s."""
    direction: Array
    """Its mode."""


def place(transition: Array, seen: Array, elapsed: float, time_constant: float) -> Placement:
    """The gain for which no mode of `transition - gain @ seen` is slower than the time constant.

    States are in their initial sds and readings in their noise. A mode is moved within its own invariant
    subspace, which leaves every other where it is (Simon and Mitter, 1968). The cheapest goes first. Faster
    modes are left alone, and so is one that the readings show too faintly.
    """
    size = len(transition)
    # As rates of change, so that modes close to 1 keep their digits.
    drift, target = (transition - np.eye(size)) / elapsed, math.expm1(-elapsed / time_constant) / elapsed
    gain = np.zeros((size, len(seen)))
    largest = _MOST_NOISE * math.sqrt(-2 * target / elapsed)
    for _ in range(size + 1):
        values, vectors = np.linalg.eig(drift - gain @ seen)
        rates = np.log(np.maximum(np.abs(1 + values * elapsed), 1e-300)) / elapsed
        slow = np.flatnonzero((rates * time_constant > -_ALREADY_THERE) & (values.imag >= 0))
        trials = (gain + _move(values[i], vectors[:, i], seen, target) for i in slow)
        better = min(trials, key=_size, default=gain + math.inf)
        if not 0 < _size(better) <= largest:
            break
        gain = better
    return Placement(
        gain * elapsed, float(rates.max(initial=-np.inf)), vectors[:, rates.argmax()] if size else rates
    )


def _move(value: complex, vector: Array, seen: Array, target: float) -> Array | float:
    """The gain that takes one real mode, or a complex pair, to the target."""
    basis = np.column_stack([vector.real, vector.imag])
    shown = seen @ basis
    if _size(shown) < 1e-12:
        return math.inf
    if value.imag == 0:
        return np.outer(vector.real, shown[:, 0]) * (value.real - target) / _size(shown) ** 2
    mix = np.linalg.svd(shown)[0][:, 0]
    row, block = (
        mix @ shown,
        np.array([[value.real - target, value.imag], [-value.imag, value.real - target]]),
    )
    ackermann = block @ block @ np.array([-row[1], row[0]]) / (value.imag * (row @ row))
    return np.outer(basis @ ackermann, mix)


def _size(matrix: Array) -> float:
    return float(np.linalg.norm(matrix))
