"""One Gauss-Newton step of a moving horizon: a linear window with bounds, solved exactly.

The states are written as a linear function of independent unit noises w: those of the arrival belief and of
every step. Nothing is ever inverted but I + Z Z', which has a row per reading, so a state without process
noise or a singular arrival covariance is no special case. Bounds enter through the dual, a non-negative least
squares problem with a row per bound that is touched (Lawson and Hanson, 1974).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import nnls

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.numerics.vectorized import root

_GIVE = 1e-6
"""How far, in initial sds, a bound yields to a unit force. A state that no noise can move stays solvable."""


class Linearised(NamedTuple):
    """A row per step. Readings are in noise sds, and zero where they are missing."""

    defects: Array
    """Where the model takes the state before, less this step's state."""
    transitions: Array
    responses: Array
    """To the offsets, then to the unit noises."""
    innovations: Array
    readings: Array
    reading_offsets: Array


class Window:
    """The columns of its matrices: the change of the states with no noise, then offsets, then noises."""

    def __init__(self, arrival: Belief, states: Array, steps: Linearised) -> None:
        count, size = steps.defects.shape
        self._states, self._first = states, 1 + arrival.sensitivity.shape[1]
        first, self._each = self._first, steps.responses.shape[2] + 1 - self._first
        paths = np.zeros((count + 1, size, first + size + count * self._each))
        paths[0, :, 0], paths[0, :, 1:first] = arrival.x - states[0], arrival.sensitivity
        paths[0, :, first : first + size] = root(arrival.covariance)
        paths[1:, :, 0], paths[1:, :, 1:first] = steps.defects, steps.responses[:, :, : first - 1]
        own = paths[1:, :, first + size :].reshape(count, size, count, self._each)
        own[np.arange(count), :, np.arange(count)] = steps.responses[:, :, first - 1 :]
        for transition, before, after in zip(steps.transitions, paths, paths[1:], strict=False):
            after += transition @ before
        seen = steps.readings @ paths[1:]
        seen[:, :, 0] -= steps.innovations
        seen[:, :, 1:first] += steps.reading_offsets
        self._paths, self._seen = paths, seen
        self._all = seen.reshape(-1, seen.shape[2])
        self._factor = _factorised(self._all[:, first:])

    def solve(self, lower: Array, upper: Array, scale: Array) -> Array:
        """The most likely states within the bounds."""
        first, paths = self._first, self._paths
        seen, noises = self._all[:, first:], paths[:, :, first:]
        free = self._states + paths[:, :, 0] - noises @ (seen.T @ _solve(self._factor, self._all[:, 0]))
        states, sides = free, np.zeros(free.shape)
        while True:
            crossed = (states < lower - 1e-9 * scale).astype(float) - (states > upper + 1e-9 * scale)
            if not (new := (crossed != 0) & (sides == 0)).any():
                return np.minimum(np.maximum(states, lower), upper)
            sides[new] = crossed[new]
            held = sides != 0
            inward = (sides / scale)[held]
            gaps = inward * (np.where(sides > 0, lower, upper) - free)[held]
            rows = inward[:, None] * noises[held]
            pushes = rows - _solve(self._factor, seen @ rows.T).T @ seen
            states = free + noises @ (_forces(pushes @ rows.T, gaps) @ pushes)

    def last(self) -> Belief:
        """The belief about the newest state, as if there were no bounds."""
        return self._belief(-1, self._paths[-1], self._all, self._factor)

    def second(self) -> Belief:
        """The belief after the oldest readings alone: the arrival cost of the next window."""
        used = self._first + len(self._states[0]) + self._each
        seen = self._seen[0, :, :used]
        return self._belief(1, self._paths[1, :, :used], seen, _factorised(seen[:, self._first :]))

    def _belief(self, index: int, path: Array, seen: Array, factor: Array) -> Belief:
        first = self._first
        gain = _solve(factor, seen[:, first:] @ path[:, first:].T).T
        path = path - gain @ seen
        covariance = path[:, first:] @ path[:, first:].T + gain @ gain.T
        return Belief(self._states[index] + path[:, 0], covariance, path[:, 1:first])


def _factorised(seen: Array) -> Array:
    spread = seen @ seen.T
    spread.flat[:: len(spread) + 1] += 1
    factor: Array
    factor, failed = dpotrf(spread)
    if failed or not np.isfinite(factor.trace()):
        raise DivergenceError("the window cannot be solved")
    return factor


def _solve(factor: Array, right: Array) -> Array:
    solution: Array = dpotrs(factor, right)[0]
    return solution


def _forces(covariance: Array, gaps: Array) -> Array:
    """Minimises f' C f / 2 - gaps' f over f >= 0."""
    variances, axes = np.linalg.eigh(covariance)
    sds = np.sqrt(np.maximum(variances, 0) + _GIVE**2 + 1e-13 * variances[-1])
    try:
        forces: Array = nnls(sds[:, None] * axes.T, axes.T @ gaps / sds, maxiter=30 * len(gaps))[0]
    except (RuntimeError, ValueError) as error:
        raise DivergenceError("the bounds cannot be met") from error
    return forces
