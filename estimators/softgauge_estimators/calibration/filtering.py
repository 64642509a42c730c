"""The extended Kalman filter over a passage, with the derivatives of all that it predicts.

References are compared with the estimate but never correct it, as in a sensor that has no laboratory at hand.
The algebra is written once. A small model runs it as one CasADi function, a large one on jets.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.calibration.dual_numbers import Dual, jet_kernel
from softgauge_estimators.calibration.equations import FitEquations
from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.calibration.sensitivities import Motion
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.observers.kalman.ekf import exponential, squarings_for

_LARGEST_FUSED = 14
_MOST_FUSED_NODES = 60_000
"""Of a step's graph, times the slices of its jet. Beyond this BLAS is quicker."""


@lru_cache(maxsize=4)
def filter_for(equations: FitEquations, derivatives: bool) -> "Filter":
    return Filter(equations, derivatives)


class Filter:
    def __init__(self, equations: FitEquations, derivatives: bool) -> None:
        self._equations, self._motion = equations, Motion(equations, derivatives)
        motion, rows = self._motion, equations.readings.numel_out(0)
        self._size, self._rows, self._slices = motion.x.numel(), rows, 1 + motion.by.numel()
        self._before, held = ca.SX.sym("before", self._size), ca.SX.sym("held", motion.u.numel())
        self._observed, stated = ca.SX.sym("observed", rows), ca.SX.sym("stated", rows)
        self._givens = [held, motion.u, motion.p, motion.w, self._observed, stated]
        _, jacobian, forcing, drift = equations.dynamics(
            (self._before + motion.x) / 2, held, motion.p, motion.w
        )
        predicted, by_state, noise = equations.readings(motion.x, motion.u, motion.p, motion.w)
        present = ca.fabs(self._observed) < np.inf
        self._linear = [
            jacobian,
            forcing,
            ca.diag(drift),
            ca.if_else(present, self._observed - predicted, 0),
            by_state,
            ca.if_else(present, ca.if_else(stated > 0, stated**2, noise), 1),
        ]
        self._step = cache(lambda squarings: self._fused(squarings) or self._on_jets(squarings))
        self._linearise: Any = None

    def run(self, passage: Segment, beginning: Any, unknowns: Array) -> tuple[Array, Array]:
        """The innovations and their variances, by step, slice of the jet and column of the passage."""
        n, slices, steps = self._size, self._slices, len(passage.times)
        belief = beginning(unknowns).full()[:slices]
        p, rate = passage.parameters, 0.0
        stated = np.hstack([np.zeros((steps, self._equations.measurements)), passage.stated_sds])
        carried, found = np.empty((slices, n * (n + 2))), np.empty((steps, slices, 2 * self._rows))
        carried[:, n:], held = belief, passage.inputs[0]
        dts = np.diff(passage.times, prepend=passage.times[0]).tolist()
        for index, (dt, inputs) in enumerate(zip(dts, passage.inputs, strict=True)):
            carried[:, :n] = carried[:, n : 2 * n]
            state, reached = self._motion.advance(carried[:, :n].ravel(), held, p, unknowns, dt, rate)
            carried[:, n : 2 * n] = state.reshape(slices, n)
            # Rounded up to an even number, so that a stiff model needs few kernels.
            squarings = squarings_for(max(rate, reached) * dt)
            step = self._step(squarings + squarings % 2)
            result = step(
                carried.ravel(), held, inputs, p, unknowns, passage.observed[index], stated[index], dt
            )
            result = result.reshape(slices, -1)
            if not math.isfinite(result.sum()):
                if not math.isfinite(result[0].sum()):
                    raise DivergenceError("the estimate is no longer a number")
                result = np.nan_to_num(result, posinf=0, neginf=0)  # the slopes at a kink
            carried[:, n:], found[index] = result[:, : n + n * n], result[:, n + n * n :]
            held, rate = inputs, reached
        return found[:, :, : self._rows], found[:, :, self._rows :]

    def _fused(self, squarings: int) -> Callable[..., Array] | None:
        if self._size > _LARGEST_FUSED:
            return None
        n, x, dt, stored = self._size, self._motion.x, ca.SX.sym("dt"), ca.SX.sym("P", self._size, self._size)
        covariance = _predict(_mirrored(stored), self._linear[:3], dt, squarings, ca.SX.eye(n))
        present = {row: ca.fabs(self._observed[row]) < np.inf for row in range(self._rows)}
        shift, covariance, scores = self._correct(_mirrored(covariance), self._linear[3:], present)
        innovations, variances = zip(*scores.values(), strict=True)
        outputs = flat(self._motion.clipped(x + shift), _mirrored(covariance), *innovations, *variances)
        if ca.n_nodes(outputs) * self._slices > _MOST_FUSED_NODES:
            return None
        return jet_kernel(flat(self._before, x, stored), self._motion.by, [*self._givens, dt], outputs)

    def _on_jets(self, squarings: int) -> Callable[..., Array]:
        n, slices, rows, equations = self._size, self._slices, self._rows, self._equations
        self._linearise = self._linearise or jet_kernel(
            flat(self._before, self._motion.x), self._motion.by, self._givens, flat(*self._linear)
        )
        shapes, identity = [part.shape for part in self._linear], np.eye(n)
        edges = np.cumsum([0, *(part.numel() for part in self._linear)]).tolist()

        def step(jet: Array, *givens: Any) -> Array:
            carried, observed, dt = jet.reshape(slices, -1), givens[-3], givens[-1]
            parts = self._linearise(carried[:, : 2 * n].ravel(), *givens[:-1]).reshape(slices, -1)
            linear = [
                Dual(parts[:, first:last].reshape(slices, *shape))
                for first, last, shape in zip(edges, edges[1:], shapes, strict=False)
            ]
            covariance = Dual(carried[:, 2 * n :].reshape(slices, n, n))
            covariance = _predict(covariance, linear[:3], dt, squarings, identity)
            present = dict.fromkeys(np.flatnonzero(np.isfinite(observed)).tolist(), 1.0)
            shift, covariance, scores = self._correct(covariance, linear[3:], present)
            x, found = carried[:, n : 2 * n] + shift.data[:, :, 0], np.zeros((slices, 2, rows))
            x[1:, (x[0] < equations.lower) | (x[0] > equations.upper)] = 0
            x[0] = np.clip(x[0], equations.lower, equations.upper)
            for row, (innovation, variance) in scores.items():
                found[:, 0, row], found[:, 1, row] = innovation.data[:, 0, 0], variance.data[:, 0, 0]
            symmetric = ((covariance + covariance.T) / 2).data
            return np.hstack([x, symmetric.reshape(slices, -1), found.reshape(slices, -1)])

        return step

    def _correct(
        self, covariance: Any, linear: list[Any], present: dict[int, Any]
    ) -> tuple[Any, Any, dict[int, tuple[Any, Any]]]:
        """Take in the readings one at a time, which makes their innovations independent of each other."""
        errors, by_state, noise = linear
        shift, scores = covariance[:, 0:1] * 0.0, {}
        for row, is_there in present.items():
            here = slice(row, row + 1)
            shared = covariance @ by_state[here, :].T
            variance = by_state[here, :] @ shared + noise[here, :]
            innovation = errors[here, :] - by_state[here, :] @ shift
            scores[row] = innovation, variance
            if row < self._equations.measurements:
                gain = shared / variance * is_there
                shift, covariance = shift + gain @ innovation, covariance - gain @ shared.T
        return shift, covariance, scores


def _predict(covariance: Any, linear: list[Any], dt: Any, squarings: int, identity: Any) -> Any:
    jacobian, forcing, drift = linear
    transition, noise = exponential(jacobian, forcing, dt, squarings, identity)
    return transition @ covariance @ transition.T + noise @ noise.T + drift * dt


def _mirrored(matrix: Any) -> Any:
    return ca.triu2symm(ca.triu(matrix))
