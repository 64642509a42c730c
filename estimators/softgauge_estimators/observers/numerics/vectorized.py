"""Many points at once: the sigma points of a filter, or the steps of a window."""

import math

import casadi as ca
import numpy as np

from softgauge_estimators.model.integration import STABLE_STEP, Integrator, runge_kutta
from softgauge_estimators.model.kernel import Array, Buffers, Kernel
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import slices, unbounded

_MOST_SUBSTEPS = 128


class Stacked:
    """A kernel for arguments with a row per point. An argument without rows is the same for all."""

    def __init__(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> None:
        self._function = Kernel(inputs, outputs).function
        self._inputs, columns = (slices(*(part.numel() for part in parts)) for parts in (inputs, outputs))
        self._outputs = [(each, part.shape) for each, part in zip(columns, outputs, strict=True)]
        self._mapped: dict[int, Buffers] = {}

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Each output as an array of matrices. The first argument gives the number of points."""
        count = np.shape(arguments[0])[0]
        if count not in self._mapped:
            self._mapped[count] = Buffers(self._function.map(count), [slice(None)])
        (slots,), evaluate, results = self._mapped[count].parts
        slots = slots.reshape(count, -1)
        for columns, argument in zip(self._inputs, arguments, strict=True):
            slots[:, columns] = argument
        evaluate()
        results = results.reshape(count, -1).copy()
        return [results[:, columns].reshape(count, *shape) for columns, shape in self._outputs]


class Flow:
    """Advances many states by the same sub-steps and unclipped, so that their differences are smooth."""

    def __init__(self, system: System) -> None:
        self._single = Integrator(unbounded(system))
        dt = ca.SX.sym("dt")
        end, error = runge_kutta(system.f, system.x, system.x, dt, 1)
        self._substep = Stacked([system.x, system.u, system.p, dt], [end, self._single.excess(end, error)])

    def advance(self, x: Array, u: Array, p: Array, dt: Array) -> Array:
        """`x`, `u` and `dt` have a row per point. Raises `DivergenceError` if one of them has no solution."""
        needed = self._single.rate(x[-1], u[-1], p) * dt.max() / STABLE_STEP
        count = max(1, math.ceil(needed)) if math.isfinite(needed) else 1
        while count <= _MOST_SUBSTEPS:
            end, step = x, dt / count
            for _ in range(count):
                moved, excess = self._substep(end, u, p, step)
                if not excess.max() < 1:
                    break
                end = moved[:, :, 0]
            else:
                return end
            count *= 2
        return np.array([self._single.advance(x[i], u[i], p, dt[i, 0]) for i in range(len(x))])


def root(covariance: Array) -> Array:
    """A square root of a covariance, even of one that is singular or that rounding has made indefinite."""
    sds = np.sqrt(np.maximum(covariance.diagonal(), 0))
    divisors = np.where(sds > 0, sds, 1)
    variances, axes = np.linalg.eigh(covariance / divisors / divisors[:, None])
    result: Array = sds[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    return result
