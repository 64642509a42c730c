"""Pole placement that is cheap enough for every step, and moves only what is worth moving."""

import math
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array

_MOST_NOISE = 0.1
"""The largest error, in initial sds, that the readings' noise may leave in the estimate."""
_MOST_LASTING = 3.0
"""Where two states look alike, a gain may blame one for the other's error, but by no more initial sds."""
_AFTERWARDS = 8
_ALREADY_THERE = 0.9


class PolePlacement(NamedTuple):
    gain: Array
    slowest: float
    """The largest growth rate that is left, in 1/s."""
    direction: Array
    """Its mode."""


def place(transition: Array, seen: Array, elapsed: float, time_constant: float) -> PolePlacement:
    """The gain for which no mode of `transition - gain @ seen` is slower than the time constant.

    States are in their initial sds and readings in their noise. A mode is moved within its own invariant
    subspace, which leaves every other where it is. The cheapest goes first. Faster
    modes are left alone, and so is one that the readings show too faintly.
    """
    size = len(transition)
    if not size:
        return PolePlacement(np.zeros((0, len(seen))), -math.inf, np.zeros(0))
    # As rates of change, so that modes close to 1 keep their digits.
    drift, target = (transition - np.eye(size)) / elapsed, math.expm1(-elapsed / time_constant) / elapsed
    gain = np.zeros((size, len(seen)))
    largest = _MOST_NOISE * math.sqrt(-2 * target / elapsed)
    stages: list[PolePlacement] = []
    while len(stages) <= size * bool(len(seen)) and _size(gain) <= largest:
        values, vectors = np.linalg.eig(drift - gain @ seen)
        rates = np.log(np.maximum(np.abs(1 + values * elapsed), 1e-300)) / elapsed
        stages.append(PolePlacement(gain * elapsed, float(rates.max()), vectors[:, rates.argmax()]))
        slow = np.flatnonzero((rates * time_constant > -_ALREADY_THERE) & (values.imag >= 0))
        trials = (gain + _move(values[i], vectors[:, i], seen, target) for i in slow)
        gain = min(trials, key=_size, default=gain + math.inf)
    steps = math.ceil(_AFTERWARDS * time_constant / elapsed)
    for stage in reversed(stages[1:]):
        lasting = _lasting(transition - stage.gain @ seen, steps)
        if lasting <= _MOST_LASTING or lasting <= _lasting(transition, steps):
            return stage
    return stages[0]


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


def _lasting(loop: Array, steps: int) -> float:
    with np.errstate(all="ignore"):
        return float(np.abs(np.linalg.matrix_power(loop, steps)).max())


def _size(matrix: Array) -> float:
    return float(np.linalg.norm(matrix))
