"""The step of ekf.py arranged for BLAS: one kernel, then few and large operations on arrays that are reused.

Each offset and each input's noise that acts on the dynamics is appended to x as a constant, so that one
exponential holds F, B and G. P, the columns of S and the change of x are stacked as rows, so that one product
corrects them all. Joseph's form is multiplied out from the inside, which costs n^2 a measurement and not n^3.
"""

import threading
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dposv

from softgauge_estimators.model.integration import STABLE_STEP, Integrator, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.observers.base import Step, Tick

_SERIES = np.array([[1, 0, 1], [1 / 6, 1 / 24, 1 / 2]])
"""exp(A) is about the first combination of A, A^2 and I, plus A^2 times the second."""
_SQUARINGS, _USABLE, _ACCURATE = -3, -2, -1
"""The last outputs of both kernels."""


class BlasStep:
    """Gives None at a point where a slope is not finite or the update cannot be solved."""

    def __init__(
        self,
        integrator: Integrator,
        dynamics: list[Any],
        readings: list[Any],
        series_step: float,
        *,
        one_substep: bool,
    ) -> None:
        """`one_substep` says that one Runge-Kutta step will usually do, so the kernel tries that first."""
        self._integrator, self._system = integrator, integrator.system
        system, (jacobian, forcing, rate) = self._system, dynamics
        n, offsets = system.size, len(system.offsets)
        acting = sorted(set(forcing.sparsity().get_col()))
        dt, held, start = ca.SX.sym("dt"), ca.SX.sym("held", system.u.numel()), ca.SX.sym("start", n)

        def padded(matrix: Any, rows: int) -> Any:
            return ca.diagcat(matrix, ca.SX(rows - matrix.size1(), n + len(acting) - matrix.size2()))

        at_middle = [padded(ca.horzcat(jacobian, forcing[:, acting]), n + len(acting)), rate]
        slope, rate = ca.substitute(at_middle, [system.x, system.u], [(start + system.x) / 2, held])
        squarings = ca.fmax(0, ca.ceil(ca.log(rate * dt / series_step) / np.log(2)))
        errors, by_state, by_offset, innovations, variances = readings
        matrices = [
            ca.vertcat(-by_offset.T, errors.T),
            padded(by_state, by_state.size1()),
            padded(by_state, by_state.size1()).T,
            ca.vertcat(system.x, dt * ca.DM(system.drift_variance), innovations, variances),
            slope * (dt / 2**squarings),
        ]
        # Only the entries that can differ from zero leave the kernel; `_places` says where each belongs.
        values = flat(*(entry for matrix in matrices for entry in matrix.T.nonzeros()))
        self._places = np.flatnonzero(
            np.concatenate([ca.DM(m.sparsity(), 1).full().ravel() for m in matrices])
        )
        slopes = [entry for matrix in (*matrices[:2], slope) for entry in matrix.nonzeros()]
        finite = ca.fabs(ca.sum1(flat(rate, *slopes))) < np.inf
        givens = [start, dt, held, system.u, system.y, system.p]
        self._from_end = Kernel([*givens, system.x], [values, squarings, finite, ca.SX(1)])
        self._whole = None
        if one_substep:
            end, error = runge_kutta(ca.substitute(system.f, system.u, held), system.x, start, dt, 1)
            # Near the limit of stability the integrator decides, which looks at the start of the step.
            stable = finite * (rate * dt <= 0.9 * STABLE_STEP)
            accurate = integrator.excess(end, error) < 1
            end = ca.fmin(ca.fmax(end, system.lower), system.upper)
            outputs = ca.substitute([values, squarings, stable, accurate], [system.x], [end])
            self._whole = Kernel(givens, outputs)
        self._threads = _PerThread(n, offsets, len(system.measurements), acting)

    def __call__(self, memory: Array, tick: Tick) -> Step | None:
        system, arrays = self._system, self._threads.arrays
        start = memory[: system.size]
        found = None if self._whole is None else self._whole(start, *tick)
        if found is None or not (found.item(_USABLE) and found.item(_ACCURATE)):
            if found is not None and found.item(_USABLE):
                end = self._integrator.refine(start, tick.held, tick.parameters, tick.dt, 2)
            else:
                end = self._integrator.advance(start, tick.held, tick.parameters, tick.dt)
            if not (found := self._from_end(start, *tick, end)).item(_USABLE):
                return None
        arrays.given[self._places] = found[:_SQUARINGS]
        arrays.predict(memory, int(found.item(_SQUARINGS)))
        return arrays.update(system.lower, system.upper)


class _Arrays:
    """Views are made once, and no product has a transposed operand, which would double its time."""

    def __init__(self, n: int, offsets: int, readings: int, acting: list[int]) -> None:
        size = n + len(acting)
        rows = size + offsets + 1
        # One block, so that one assignment delivers all that the kernel gives: from -D' to the step.
        shapes = {"K": (size, readings), "-D', e'": (offsets + 1, readings)}
        shapes |= {"H": (readings, size), "H'": (size, readings), "vectors": (1, 2 * n + 2 * readings)}
        shapes |= {"step, its square, I": (3, size * size)}
        edges = np.cumsum([0, *(height * width for height, width in shapes.values())])
        block = np.zeros(edges[-1])
        parts = map(np.reshape, np.split(block, edges[1:-1]), shapes.values())
        self.gain, _, self.by_state, self.by_reading, (vectors,), self.powers = parts
        self.given, self.pulls = block[edges[1] :], block[: edges[2]].reshape(rows, readings)
        self.x, self.drift, self.innovations, self.noise = np.split(vectors, [n, 2 * n, 2 * n + readings])
        self.step, self.square, identity = self.powers.reshape(3, size, size)
        identity[...], self.unit = np.eye(size), np.eye(readings)
        self.sums = np.zeros((2, size * size))
        self.low, self.high = self.sums.reshape(2, size, size)

        before, self.stack = np.zeros((rows, size)), np.zeros((rows, size))
        for entry, column in enumerate(acting, n):  # an offset has a sensitivity of 1, a noise that variance
            before[size + column if column < offsets else entry, entry] = 1
        self.old_covariance, self.old_rest = before[:size], before[size:]
        self.inlets = before[:n, :n], before[size:-1, :n].T
        self.spans = slice(n, n + n * n), slice(n + n * n, None)
        self.covariance, self.rest, self.shift = self.stack[:size], self.stack[size:], self.stack[-1, :n]
        self.entries = self.stack.ravel()
        self.diagonal = self.entries[:: size + 1][:n]
        place = np.arange(rows * size).reshape(rows, size)
        upper = np.minimum(place[:n, :n], place[:n, :n].T)  # one triangle serves both, so P is symmetric
        self.outlet = np.concatenate([place[-1, :n], upper.ravel(), place[size:-1, :n].T.ravel()])

    def predict(self, memory: Array, squarings: int) -> None:
        (covariance, sensitivity), (first, second) = self.inlets, self.spans
        covariance[...] = memory[first].reshape(covariance.shape)
        sensitivity[...] = memory[second].reshape(sensitivity.shape)
        self.step.dot(self.step, self.square)
        _SERIES.dot(self.powers, self.sums)
        transition = self.square.dot(self.high)
        transition += self.low
        for _ in range(squarings):
            transition = transition.dot(transition)
        across = transition.T.copy()
        transition.dot(self.old_covariance).dot(across, self.covariance)
        self.old_rest.dot(across, self.rest)
        self.diagonal += self.drift

    def update(self, lower: Array, upper: Array) -> Step | None:
        stack, gain, shift = self.stack, self.gain, self.shift
        seen = self.by_state.dot(self.covariance)
        spread = seen.dot(self.by_reading)
        spread += self.unit
        if len(spread):
            _, solution, failed = dposv(spread, seen)
            if failed:
                return None
            gain[...] = solution.T
            self.covariance -= gain.dot(seen)
            stack += (self.pulls - stack.dot(self.by_reading)).dot(solution.copy())
        shift += self.x
        np.minimum(np.maximum(shift, lower), upper, out=shift)
        return Step(self.entries[self.outlet], self.innovations.copy(), spread.diagonal() * self.noise)


class _PerThread(threading.local):
    def __init__(self, *sizes: Any) -> None:
        self.arrays = _Arrays(*sizes)
