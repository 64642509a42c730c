"""Advancing a system in time.

Runge-Kutta sub-steps serve while they are accurate and stable. Stiff equations go to a Rosenbrock method, and
what that cannot solve goes to CVODES.
"""

import math
import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.kernel import Array, Kernel, flat, within
from softgauge_estimators.model.rosenbrock import rosenbrock
from softgauge_estimators.model.system import System
from softgauge_estimators.native.inliner import Inliner
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer

STABLE_STEP = 2.0
"""The largest sub-step times eigenvalue that is trusted; Runge-Kutta 4 turns unstable at 2.78."""
_MOST_SUBSTEPS = 64
_MOST_SUBSTEPS_OF_A_STACK = 128
_LONGEST_INLINED_SLOPE = 1000
"""In instructions. A longer one is compiled once and called for each stage."""
_STIFF_TOLERANCE_SHARE = 0.1
"""Rosenbrock's sub-steps use up the error that they are allowed, while Runge-Kutta's stay far below it."""


def runge_kutta(slope: Any, x: Any, start: Any, dt: Any, substeps: int) -> tuple[Any, Any]:
    """Symbolic RK4 of dx/dt = slope(x) from `start`: the end state, and a bound on each entry's error."""
    return _substeps(partial(ca.substitute, slope, x), start, dt, substeps)


def _substeps(at: Callable[[Any], Any], start: Any, dt: Any, count: int) -> tuple[Any, Any]:
    h, total, k1 = dt / count, 0, at(start)
    for _ in range(count):
        start, k1, error = _substep(operator.call, at, start, k1, h)
        total = total + error
    return start, total


def _substep(apply: Callable[..., Any], at: Callable[[Any], Any], x: Any, k1: Any, h: Any) -> list[Any]:
    """The end, its slope, and the error against the embedded third-order method.

    `apply` evaluates a formula: at once for symbols, or as a statement of a routine.
    """
    k2 = at(apply(lambda x, h, k: x + h / 2 * k, x, h, k1))
    k3 = at(apply(lambda x, h, k: x + h / 2 * k, x, h, k2))
    k4 = at(apply(lambda x, h, k: x + h * k, x, h, k3))
    end = apply(lambda x, h, k1, k2, k3, k4: x + h / 6 * (k1 + 2 * (k2 + k3) + k4), x, h, k1, k2, k3, k4)
    k5 = at(end)
    return [end, k5, apply(lambda h, k4, k5: ca.fabs(h / 6 * (k4 - k5)), h, k4, k5)]


def fastest_rate(jacobian: Any) -> Any:
    """A bound on the eigenvalues' size, whatever the states' units (Gershgorin, symmetrised)."""
    return ca.mmax(ca.densify(ca.sum2(ca.sqrt(ca.fabs(jacobian * jacobian.T)))))


class Integrator:
    """Solves dx/dt = f(x, u, p) + push with the inputs held, to a `tolerance` relative to the system's scale.

    `slope` replaces f, for an observer that has a right-hand side of its own in (x, u, p).
    """

    def __init__(self, system: System, tolerance: float = 1e-4, slope: Any = None) -> None:
        self.system = system
        self.tolerance = tolerance
        self._push = ca.SX.sym("push", system.size)
        self._slope = (system.f if slope is None else slope) + self._push
        self._givens = flat(system.u, system.p, self._push)

    def excess(self, end: Any, error: Any) -> Any:
        """Symbolic: the error in units of the tolerance. It is not below 1 if anything is NaN."""
        allowed = self.tolerance * (self.system.scale + 1e-3 * ca.fabs(end))
        return ca.norm_2(error / allowed)

    def clipped(self, x: Any) -> Any:
        """Symbolic: x within its bounds. A NaN stays one."""
        return within(x, self.system.lower, self.system.upper)

    def rate(self, x: Array, u: Array, p: Array) -> float:
        """How fast the fastest mode is here, in 1/s."""
        return float(self._rate_kernel(x, u, p)[0])

    def advance(self, x: Array, u: Array, p: Array, dt: float, push: Array | float = 0.0) -> Array:
        """The state `dt` seconds later, within its bounds. Raises `DivergenceError` if there is none."""
        return self._routine(x, u, p, dt, push)

    def write(self, writer: Writer | Inliner, x: Any, u: Any, p: Any, dt: Any, push: Any = None) -> Any:
        """`advance` as a part of a routine, but with no regard for the bounds.

        A stack of points takes the same sub-steps, so that their differences are smooth.
        """
        system = self.system
        push = np.zeros(system.size) if push is None else push
        slope = ca.Function("slope", [system.x, system.u, system.p, self._push], [self._slope], {"cse": True})
        rate = ca.Function("rate", [system.x, system.u, system.p], [self._rate])
        if isinstance(writer, Inliner):
            end, error = _substeps(lambda point: slope(point, u, p, push), x, dt, writer.substeps)
            writer.trusted *= (self.excess(end, error) < 1) * (
                rate(x, u, p) * dt <= STABLE_STEP * writer.substeps
            )
            return end
        stack, operands = x.shape[:-2], [writer.matrix(each) for each in (u, p, push)]
        most = _MOST_SUBSTEPS_OF_A_STACK if stack else _MOST_SUBSTEPS

        def first_count(x: Any, u: Any, p: Any, dts: Any) -> Any:
            needed = rate(x, u, p) * ca.mmax(dts) / STABLE_STEP
            return ca.if_else(needed < np.inf, ca.fmax(1, ca.ceil(needed)), 1), -1

        def whole_substep(x: Any, k1: Any, h: Any, *givens: Any) -> Any:
            end, k5, error = _substep(operator.call, lambda point: slope(point, *givens), x, k1, h)
            return end, k5, self.excess(end, error)

        def count_down(left: Any, excesses: Any) -> Any:
            # The error falls with the fourth power of the sub-step, so a count that is hopeless is skipped.
            worst = ca.if_else(ca.sum1(excesses) < np.inf, ca.mmax(excesses), 1)
            doublings = ca.fmin(ca.fmax(1, ca.floor(ca.log(worst) / math.log(16))), 2)
            return [ca.if_else(worst < 1, left - 1, -2 * doublings)]

        last = [each[-1] if len(each.shape) > 2 else each for each in (x, *operands[:2])]
        # `left` counts the sub-steps that remain, or after a failure is minus the factor on `count`.
        count, left = writer.apply(first_count, *last, dt.reshape(-1, 1))
        point, k1 = writer.variable(*x.shape), writer.variable(*x.shape)
        first_slope = writer.apply(slope, x, *operands)
        with writer.repeat_while(lambda count, left: ca.logic_and(left < 0, count <= most), count, left):
            writer.assign([point, k1, left], [x, first_slope, count])
            h = writer.apply(operator.truediv, dt, count)
            with writer.repeat_while(lambda left: left > 0, left):
                if slope.n_instructions() <= _LONGEST_INLINED_SLOPE:
                    end, k5, excess = writer.apply(whole_substep, point, k1, h, *operands)
                else:
                    end, k5, error = _substep(
                        writer.apply, lambda each: writer.apply(slope, each, *operands), point, k1, h
                    )
                    excess = writer.apply(self.excess, end, error)
                writer.assign([point, k1], [end, k5])
                writer.update([left], count_down, excess.reshape(-1, 1))
            writer.update([count], lambda count, left: [-left * count], left)
        with writer.when(writer.flag(lambda left: left < 0, left)):
            givens = writer.joined(*(each.stacked(stack) for each in operands))
            rows = (each.reshape(math.prod(stack), -1) for each in (point, x, givens, dt.stacked(stack)))
            writer.python(self._solve_stiff, *rows)
        return point

    @cached_property
    def _rate(self) -> Any:
        return fastest_rate(ca.jacobian(self._slope, self.system.x))

    @cached_property
    def _rate_kernel(self) -> Kernel:
        return self.system.kernel(self._rate)

    @cached_property
    def _routine(self) -> Routine:
        system, writer = self.system, Writer()
        arguments = writer.arguments(system.size, system.u.numel(), system.p.numel(), 1, system.size)
        return writer.finish(writer.apply(self.clipped, self.write(writer, *arguments)))

    def _solve_stiff(self, ends: Array, starts: Array, givens: Array, dts: Array) -> None:
        for row, x in enumerate(starts):
            end = self._rosenbrock(x, givens[row], dts[row])
            ends[row] = self._last_resort(x, givens[row], dts[row]) if math.isnan(end[0]) else end

    @cached_property
    def _rosenbrock(self) -> Routine:
        def excess(end: Any, error: Any) -> Any:
            return self.excess(end, error) / _STIFF_TOLERANCE_SHARE

        return rosenbrock(self._slope, self.system.x, self._givens, self.system.scale, excess)

    def _last_resort(self, x: Array, givens: Array, dt: Array) -> Array:
        solver, scale = self._cvodes, self.system.scale
        try:
            end: Array = solver(x0=x / scale, p=np.concatenate([givens, dt]))["xf"].full()[:, 0] * scale
        except RuntimeError:
            end = np.full_like(x, np.nan)
        if not np.isfinite(end).all():
            u, p, _ = np.split(givens, [self.system.u.numel(), len(givens) - len(x)])
            raise DivergenceError(f"the equations have no finite solution{self._failure_cause(x, u, p)}")
        return end

    @cached_property
    def _cvodes(self) -> Any:
        system, dt = self.system, ca.SX.sym("dt")
        scaled_slope = ca.substitute(self._slope, system.x, system.x * system.scale) / system.scale
        problem = {"x": system.x, "p": flat(self._givens, dt), "ode": dt * scaled_slope}
        options = {
            "reltol": 1e-4 * self.tolerance,
            "abstol": 1e-2 * self.tolerance,
            "max_num_steps": 2000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        return ca.integrator("stiff", "cvodes", problem, 0.0, 1.0, options)

    def _failure_cause(self, x: Array, u: Array, p: Array) -> str:
        for state in self.system.states:
            if cause := self.system.why_not_a_number("derivative", state.name, x, u, p):
                return f": the derivative of {state.name} is not a number ({cause})"
        return ""


def steady_state(system: System, u: Array, p: Array, start: Array | None = None) -> Array:
    """The rest point that the model settles to from `start`, or else the one nearest to it."""
    import scipy.optimize  # slow to import, and most models do not start at rest

    start = system.nominal_state if start is None else start
    moving = [index for index in range(system.size) if not system.f[index].is_zero()]
    if not moving:
        return start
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
