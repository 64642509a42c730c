"""Advancing a system in time: Runge-Kutta sub-steps while they are accurate and stable, else CVODES."""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.optimize

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.system import System

STABLE_STEP = 2.0
"""The largest sub-step times eigenvalue that is trusted; Runge-Kutta 4 turns unstable at 2.78."""
_MOST_SUBSTEPS = 64


def runge_kutta(slope: Any, x: Any, start: Any, dt: Any, substeps: int) -> tuple[Any, Any]:
    """Symbolic RK4 of dx/dt = slope(x) from `start`: the end state, and a bound on each entry's error."""

    def at(point: Any) -> Any:
        return ca.substitute(slope, x, point)

    h, error, k1 = dt / substeps, 0, at(start)
    for _ in range(substeps):
        k2 = at(start + h / 2 * k1)
        k3 = at(start + h / 2 * k2)
        k4 = at(start + h * k3)
        start = start + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        k1 = at(start)
        error = error + ca.fabs(h / 6 * (k4 - k1))  # against the embedded third-order method
    return start, error


def fastest_rate(jacobian: Any) -> Any:
    """A bound on the eigenvalues' size, whatever the states' units (Gershgorin, symmetrised)."""
    return ca.mmax(ca.densify(ca.sum2(ca.sqrt(ca.fabs(jacobian * jacobian.T)))))


class Integrator:
    """Solves dx/dt = f(x, u, p) + push with the inputs held, to a `tolerance` relative to the system's scale.

    `slope` replaces f, for an observer that has a right-hand side of its own in (x, u, p).
    """

    def __init__(self, system: System, tolerance: float = 1e-4, slope: Any = None) -> None:
        self.system, self.tolerance = system, tolerance
        self._push = ca.SX.sym("push", system.size)
        self._slope = (system.f if slope is None else slope) + self._push
        dt = ca.SX.sym("dt")
        end, error = runge_kutta(self._slope, system.x, system.x, dt, 1)
        self._substep = Kernel([system.x, system.u, system.p, self._push, dt], [end, self.excess(end, error)])
        self._rate = system.kernel(fastest_rate(ca.jacobian(self._slope, system.x)))

    def excess(self, end: Any, error: Any) -> Any:
        """Symbolic: the error in units of the tolerance. It is not below 1 if anything is NaN."""
        allowed = self.tolerance * (self.system.scale + 1e-3 * ca.fabs(end))
        return ca.norm_2(error / allowed)

    def rate(self, x: Array, u: Array, p: Array) -> float:
        """How fast the fastest mode is here, in 1/s."""
        return float(self._rate(x, u, p)[0])

    def advance(self, x: Array, u: Array, p: Array, dt: float, push: Array | float = 0.0) -> Array:
        """The state `dt` seconds later, within its bounds. Raises `DivergenceError` if there is none."""
        needed = self.rate(x, u, p) * dt / STABLE_STEP
        return self.refine(x, u, p, dt, max(1, math.ceil(needed)) if math.isfinite(needed) else 1, push)

    def refine(
        self, x: Array, u: Array, p: Array, dt: float, substeps: int, push: Array | float = 0.0
    ) -> Array:
        """`advance`, for a caller who knows that this many sub-steps are stable, and fewer not accurate."""
        while substeps <= _MOST_SUBSTEPS:
            end = self._explicit(x, u, p, dt, push, substeps)
            if end is not None:
                break
            substeps *= 2
        else:
            end = self._implicit(x, u, p, dt, push)
        return np.minimum(np.maximum(end, self.system.lower), self.system.upper)

    def _explicit(
        self, x: Array, u: Array, p: Array, dt: float, push: Array | float, count: int
    ) -> Array | None:
        for _ in range(count):
            result = self._substep(x, u, p, push, dt / count)
            if not result[-1] < 1:
                return None
            x = result[:-1]
        return x

    def _implicit(self, x: Array, u: Array, p: Array, dt: float, push: Array | float) -> Array:
        given = np.concatenate([u, p, np.broadcast_to(push, x.shape), [dt]])
        solver, scale = self._cvodes, self.system.scale
        try:
            end: Array = solver(x0=x / scale, p=given)["xf"].full()[:, 0] * scale
        except RuntimeError:
            end = np.full_like(x, np.nan)
        if not np.isfinite(end).all():
            raise DivergenceError(f"the equations have no finite solution{self._culprit(x, u, p)}")
        return end

    @cached_property
    def _cvodes(self) -> Any:
        system, dt = self.system, ca.SX.sym("dt")
        scaled_slope = ca.substitute(self._slope, system.x, system.x * system.scale) / system.scale
        problem = {"x": system.x, "p": flat(system.u, system.p, self._push, dt), "ode": dt * scaled_slope}
        options = {
            "reltol": 1e-4 * self.tolerance,
            "abstol": 1e-2 * self.tolerance,
            "max_num_steps": 2000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        return ca.integrator("stiff", "cvodes", problem, 0.0, 1.0, options)

    def _culprit(self, x: Array, u: Array, p: Array) -> str:
        slopes = self.system.shared("slopes", lambda: self.system.kernel(self.system.f))(x, u, p)
        names = [
            name for name, slope in zip(self.system.names, slopes, strict=True) if not math.isfinite(slope)
        ]
        return f": the derivative of {', '.join(names[:3])} is not a number" if names else ""


def steady_state(system: System, u: Array, p: Array, start: Array | None = None) -> Array:
    """The rest point that the model settles to from `start`, or else the one nearest to it."""
    start = system.nominal_state if start is None else start
    moving = [index for index in range(system.size) if not system.f[index].is_zero()]
    balance = system.kernel(system.f[moving], ca.jacobian(system.f[moving], system.x[moving]))
    scale, integrator = system.scale[moving], Integrator(system)

    def polished(x: Array) -> Array | None:
        x = x.copy()

        def residual(scaled: Array) -> tuple[Array, Array]:
            x[moving] = scaled * scale
            slope, jacobian = balance.parts(x, u, p)
            return slope[:, 0] / scale, jacobian * scale / scale[:, None]

        solution = scipy.optimize.root(residual, x[moving] / scale, jac=True, tol=1e-13)
        at_rest = np.abs(residual(solution.x)[0]).max() * system.model.period < 1e-10
        margin = 1e-6 * system.scale
        inside = np.all((x >= system.lower - margin) & (x <= system.upper + margin))
        return np.clip(x, system.lower, system.upper) if at_rest and inside else None

    settled = start
    try:
        for doubling in range(20):
            settled = integrator.advance(settled, u, p, system.model.period * 2.0**doubling)
    except DivergenceError:
        settled = start
    for guess in (settled, start):
        if (found := polished(guess)) is not None:
            return found
    raise ModelError(f"model {system.model.name!r} has no steady state at these inputs")
