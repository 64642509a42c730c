"""Advancing a state together with its derivatives by the unknowns, however stiff the equations are."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.calibration.dual_numbers import jet_kernel
from softgauge_estimators.calibration.equations import FitEquations
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import STABLE_STEP, fastest_rate, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel

_TOLERANCE = 1e-4
_MOST_EXPLICIT = 64
_MOST_TRIES = 500


class Motion:
    """Runge-Kutta sub-steps while few are needed, else a Rosenbrock method. Both are plain formulas."""

    def __init__(self, equations: FitEquations, derivatives: bool) -> None:
        self._equations = equations
        self.x, self.u, self.p, self.w = equations.dynamics.sx_in()
        self.by = self.w if derivatives else ca.SX(0, 1)
        self._slope, self._jacobian, *_ = equations.dynamics(self.x, self.u, self.p, self.w)
        self._explicit = self._substep(lambda h: runge_kutta(self._slope, self.x, self.x, h, 1))

    def advance(self, x: Array, u: Array, p: Array, w: Array, dt: float, rate: float) -> tuple[Array, float]:
        """The flat jet of the state after `dt`, and its fastest `rate` in 1/s, to pass to the next call."""
        needed = max(1, math.ceil(rate * dt / STABLE_STEP))
        substep, longest = (self._explicit, 1 / needed) if needed <= _MOST_EXPLICIT else (self._implicit, 1.0)
        done, share = 0.0, longest
        for tries in range(_MOST_TRIES):
            if tries == 2 * _MOST_EXPLICIT:
                substep, longest = self._implicit, 1.0
            share = min(share, 1 - done)
            result = substep(x, u, p, w, share * dt)
            excess, reached = result[-2:].tolist()
            if not excess < 1:
                share /= 2
                continue
            x, done = result[:-2], done + share
            if done > 1 - 1e-9:
                return x, reached if math.isfinite(reached) else 0.0
            if excess < 0.1:
                share = min(2 * share, longest)
        raise DivergenceError("the equations have no finite solution")

    def clipped(self, x: Any) -> Any:
        """Not by fmin and fmax, which would turn NaN into a bound."""
        lower, upper = self._equations.lower, self._equations.upper
        return ca.if_else(x < lower, lower, ca.if_else(x > upper, upper, x))

    @cached_property
    def _implicit(self) -> Kernel:
        return self._substep(self._rosenbrock)

    def _substep(self, method: Callable[[Any], tuple[Any, Any]]) -> Kernel:
        h = ca.SX.sym("h")
        end, error = method(h)
        excess = ca.norm_2(error / (_TOLERANCE * (self._equations.scale + 1e-3 * ca.fabs(end))))
        end = self.clipped(end)
        rate = ca.substitute(fastest_rate(self._jacobian), self.x, end)
        return jet_kernel(self.x, self.by, [self.u, self.p, self.w, h], end, [excess, rate])

    def _rosenbrock(self, h: Any) -> tuple[Any, Any]:
        """RODAS3 (Sandu and others, 1997): third order, L-stable, and its last stage is its error."""
        x, scale = self.x, self._equations.scale
        matrix = 2 / h * ca.SX.eye(len(scale)) - self._jacobian * np.outer(1 / scale, scale)

        def stage(shift: Any, earlier: Any) -> Any:
            return scale * ca.solve(matrix, (ca.substitute(self._slope, x, x + shift) + earlier / h) / scale)

        k1 = stage(0, 0)
        k2 = stage(0, 4 * k1)
        k3 = stage(2 * k1, k1 - k2)
        k4 = stage(2 * k1 + k3, k1 - k2 - 8 / 3 * k3)
        return x + 2 * k1 + k3 + k4, k4
