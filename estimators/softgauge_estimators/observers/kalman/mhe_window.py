"""One Gauss-Newton step of a moving horizon: a linear window with bounds, solved exactly.

The states are written as a linear function of independent unit noises w: those of the arrival belief and of
every step. Nothing is ever inverted but I + Z Z', which has a row per reading, so a state without process
noise or a singular arrival covariance is no special case. Bounds enter through the dual, a non-negative least
squares problem with a row per bound that is touched (Lawson and Hanson, 1974).
"""

# ruff: noqa: N803, N806

from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, within
from softgauge_estimators.model.system import System
from softgauge_estimators.native.decompositions import Factors, divide
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.kalman.ekf import factorised
from softgauge_estimators.observers.numerics.formulas import any_of

_BOUND_COMPLIANCE_SDS = 1e-6
"""How far, in initial sds, a bound yields to a unit force. A state that no noise can move stays solvable."""
_BOUND_TOLERANCE_SDS = 1e-9


class Linearised(NamedTuple):
    """Stacks with a matrix per step. Readings are in noise sds, and zero where they are missing."""

    defects: Matrix
    """Where the model takes the state before, less this step's state."""
    F: Matrix
    B: Matrix
    """The response to the offsets."""
    G: Matrix
    """The response to the step's unit noises."""
    innovations: Matrix
    H: Matrix
    D: Matrix


class Window:
    """Writes its part of a routine.

    The columns of its matrices are the change of the states with no noise, then the offsets, then the noises.
    """

    def __init__(self, writer: Writer, arrival: Any, root: Matrix, states: Matrix, steps: Linearised) -> None:
        """`root` is that of the arrival's covariance."""
        count, size, noises = steps.G.shape
        first = 1 + arrival.sensitivity.shape[1]
        self._writer = writer
        self._states = states
        self._first = first
        self._widths = [first + size + index * noises for index in range(count + 1)]
        """For each state, the columns that can reach it."""
        paths = writer.variable(count + 1, size, self._widths[-1])
        paths[0, :, : self._widths[0]].assign(
            writer.joined(arrival.x - states[0], arrival.sensitivity, root, axis=-1)
        )
        constants = writer.joined(steps.defects, steps.B, axis=-1)
        for index, width in enumerate(self._widths[:-1]):
            after, constant = paths[index + 1], paths[index + 1, :, :first]
            after[:, :width].assign(steps.F[index] @ paths[index, :, :width])
            constant.assign(constant + constants[index])
            after[:, width : width + noises].assign(steps.G[index])
        seen = writer.variable(count, steps.H.shape[1], self._widths[-1])
        for index, width in enumerate(self._widths[1:]):
            seen[index, :, :width].assign(steps.H[index] @ paths[index + 1, :, :width])
        residuals, offsets = seen[:, :, :1], seen[:, :, 1:first]
        residuals.assign(residuals - steps.innovations)
        offsets.assign(offsets + steps.D)
        self._paths = paths
        self._oldest = seen[0]
        self._seen = seen.reshape(-1, self._widths[-1])
        self._spread, self._factors = self._factorised(self._seen)

    def solve(self, system: System) -> Matrix:
        """The most likely states within the bounds."""
        writer, Z = self._writer, self._seen[:, self._first :]
        paths = self._paths.reshape(-1, self._widths[-1])
        noises = paths[:, self._first :]
        w = divide(writer, self._seen[:, :1].T, self._factors) @ Z
        states = writer.matrix(self._states.reshape(-1, 1) + paths[:, :1] - noises @ w.T).reshape(
            *self._states.shape
        )
        margin = _BOUND_TOLERANCE_SDS * system.scale
        outside = writer.apply(
            lambda x: any_of((x < system.lower - margin) + (x > system.upper + margin)), states
        )
        with writer.when(writer.flag(any_of, outside[:, :, 0])):
            writer.python(
                lambda *arrays: _impose_bounds(system, *arrays), states[:, :, 0], noises, Z, self._spread
            )
        solution: Matrix = writer.apply(lambda x: within(x, system.lower, system.upper), states)
        return solution

    def last(self) -> list[Any]:
        """The belief about the newest state, as if there were no bounds."""
        return self._belief(self._states[-1], self._paths[-1], self._seen, self._factors)

    def second(self) -> list[Any]:
        """The belief after the oldest readings alone: the arrival cost of the next window."""
        path, seen = (each[:, : self._widths[1]] for each in (self._paths[1], self._oldest))
        return self._belief(self._states[1], path, seen, self._factorised(seen)[1])

    def _belief(self, state: Matrix, path: Matrix, seen: Matrix, factors: Factors) -> list[Any]:
        first = self._first
        K = divide(self._writer, path[:, first:] @ seen[:, first:].T, factors)
        path = self._writer.matrix(path - K @ seen)
        return [state + path[:, :1], path[:, first:] @ path[:, first:].T + K @ K.T, path[:, 1:first]]

    def _factorised(self, seen: Matrix) -> tuple[Matrix, Factors]:
        Z = seen[:, self._first :]
        spread = self._writer.matrix(Z @ Z.T + np.eye(Z.shape[0]))
        return spread, factorised(self._writer, spread, "the window cannot be solved")


def _impose_bounds(system: System, states: Array, noises: Array, Z: Array, spread: Array) -> None:
    """Moves the unconstrained `states`, a row per step, to the solution within the bounds."""
    lower, upper, scale = system.lower, system.upper, system.scale
    free, sides, margin = states.copy(), np.zeros(states.shape), _BOUND_TOLERANCE_SDS * scale
    while True:
        crossed = (states < lower - margin).astype(float) - (states > upper + margin)
        if not (new := (crossed != 0) & (sides == 0)).any():
            return
        sides[new] = crossed[new]
        held = sides != 0
        inward = (sides / scale)[held]
        gaps = inward * (np.where(sides > 0, lower, upper) - free)[held]
        rows = inward[:, None] * noises[held.ravel()]
        pushes = rows - np.linalg.solve(spread, Z @ rows.T).T @ Z
        states[...] = free + (noises @ (_forces(pushes @ rows.T, gaps) @ pushes)).reshape(free.shape)


def _forces(covariance: Array, gaps: Array) -> Array:
    """Minimises f' C f / 2 - gaps' f over f >= 0."""
    from scipy.optimize import nnls  # slow to import, and many models never touch a bound

    variances, axes = np.linalg.eigh(covariance)
    sds = np.sqrt(np.maximum(variances, 0) + _BOUND_COMPLIANCE_SDS**2 + 1e-13 * variances[-1])
    try:
        forces: Array = nnls(sds[:, None] * axes.T, axes.T @ gaps / sds, maxiter=30 * len(gaps))[0]
    except (RuntimeError, ValueError) as error:
        raise DivergenceError("the bounds cannot be met") from error
    return forces
