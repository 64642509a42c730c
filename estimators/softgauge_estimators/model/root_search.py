"""The searches behind `root`: Newton's method with safeguards, written as formulas with no branch."""

from typing import Any

import casadi as ca
import numpy as np

RELATIVE_TOLERANCE = 1e-5
_SLOW_STEP_RATIO = 0.6
"""Newton's method is making poor progress when a step is more than this share of the one before."""
_FIRST_RADIUS = 0.5
_SHARE_OF_WAY_TO_LIMIT = 0.99


class Equations:
    """Residuals in their unknowns, with each unknown's start and limits. All are columns of formulas."""

    def __init__(self, unknowns: Any, residuals: Any, start: Any, low: Any, high: Any) -> None:
        self.unknowns = unknowns
        self.start = start
        self.low = low
        self.high = high
        self.scale = ca.if_else(start == 0, 1, ca.fabs(start))
        self.smallest_scale = ca.if_else(low > 0, low, self.scale)
        self.jacobian = ca.jacobian(residuals, unknowns)
        self._formulas = ca.horzcat(residuals, self._newton_step(residuals))

    def at(self, point: Any) -> tuple[Any, Any]:
        """The residuals at a point, and the Newton step from it."""
        values = ca.substitute(self._formulas, self.unknowns, point)
        return values[:, 0], values[:, 1]

    def _newton_step(self, residuals: Any) -> Any:
        """By Gaussian elimination with scaled partial pivoting, since equations come in any units."""
        count = self.unknowns.numel()
        size = ca.fabs(self.unknowns) + self.smallest_scale
        rows = ca.vertsplit(ca.densify(ca.horzcat(self.jacobian, -residuals)))
        weights = ca.vertsplit(1 / ca.densify(ca.fabs(self.jacobian) @ size))
        for k in range(count):
            for i in range(k + 1, count):
                if rows[i][k].is_zero():
                    continue
                swap = ca.fabs(rows[i][k]) * weights[i] > ca.fabs(rows[k][k]) * weights[k]
                for table in (rows, weights):
                    table[k], table[i] = _either(swap, table[i], table[k]), _either(swap, table[k], table[i])
            for i in range(k + 1, count):
                rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
        step = ca.SX.zeros(count)
        for k in reversed(range(count)):
            step[k] = (rows[k][count] - rows[k][:count] @ step) / rows[k][k]
        return step


def _either(condition: Any, then: Any, otherwise: Any) -> Any:
    return ca.densify(ca.if_else(condition, then, otherwise))


def search_single(equations: Equations, newton_steps: int, search_steps: int) -> Any:
    """Newton's method, which bisects instead once it knows a change of sign and would leave it or is slow.

    Until the sign changes, slow steps are lengthened, and a step to where there is no residual is shortened.
    """
    negative_at = positive_at = ca.SX(np.nan)
    ends = [end for end in (equations.low, equations.high) if not (ca.fabs(end) == np.inf).is_one()]
    for end in ends:
        inside = end + 1e-12 * ca.fabs(end) * ca.sign(equations.start - end)  # the end itself may be a pole
        residual, _ = equations.at(inside)
        negative_at = ca.if_else(residual < 0, inside, negative_at)
        positive_at = ca.if_else(residual > 0, inside, positive_at)
    x = last_valid = equations.start
    last_length = np.inf
    stride = 1
    for number in range(newton_steps + search_steps):
        residual, step = equations.at(x)
        negative_at = ca.if_else(residual < 0, x, negative_at)
        positive_at = ca.if_else(residual > 0, x, positive_at)
        length = ca.fabs(step)
        is_near = length <= RELATIVE_TOLERANCE * ca.fabs(x)
        is_slow = length > _SLOW_STEP_RATIO * last_length if ends or number >= newton_steps else 0
        last_length = length

        newton = x + step
        is_inside = (newton - negative_at) * (newton - positive_at) <= 0
        trusted = ca.logic_or(is_near, ca.logic_and(is_inside, ca.logic_not(is_slow)))
        bracketed = ca.if_else(trusted, newton, _middle(negative_at, positive_at, equations.scale))

        stride = ca.if_else(ca.logic_and(is_slow, ca.logic_not(is_near)), 2 * stride, 1)
        is_valid = length < np.inf
        # A logarithm or a square root usually ends at zero, so back off to the same side of it.
        retreat = ca.if_else(x * last_valid < 0, last_valid / 16, (x + last_valid) / 2)
        retreat = ca.if_else(x == last_valid, x + equations.scale / 4, retreat)
        last_valid = ca.if_else(is_valid, x, last_valid)
        unbracketed = _within_limits(equations, x, ca.if_else(is_valid, x + stride * step, retreat))

        x = ca.if_else(ca.fabs(negative_at - positive_at) < np.inf, bracketed, unbracketed)
    return x


def _middle(a: Any, b: Any, scale: Any) -> Any:
    """A point between two others that halves the decades, as a far step or a concentration needs."""
    larger = ca.fmax(ca.fabs(a), ca.fabs(b))
    product = ca.if_else(a * b > 0, a * b, larger * ca.fmin(scale, larger) / 4)
    return ca.copysign(ca.sqrt(product), a + b)


def search_coupled(equations: Equations, newton_steps: int, search_steps: int) -> Any:
    """Newton's method within a radius, which halves when the direction reverses and doubles otherwise."""
    x = last_valid = equations.start
    last_move = ca.SX.zeros(x.numel())
    radius = _FIRST_RADIUS
    for _ in range(newton_steps + search_steps):
        _, step = equations.at(x)
        size = ca.fmax(ca.fabs(x), equations.scale)
        step = _within_limits(equations, x, x + step) - x
        length = ca.norm_inf(step / size)
        is_valid = ca.norm_1(step) < np.inf
        has_reversed = ca.dot(step / size, last_move / size) < 0
        last_length = ca.norm_inf(last_move / size)
        radius = ca.if_else(ca.logic_and(has_reversed, length > 0.5 * last_length), 0.5 * last_length, radius)
        moved = ca.if_else(is_valid, x + step * ca.fmin(1, radius / length), (x + last_valid) / 2)
        radius = ca.if_else(is_valid, ca.if_else(has_reversed, radius, 2 * radius), radius / 4)
        last_valid = ca.if_else(is_valid, x, last_valid)
        last_move = moved - last_valid
        x = moved
    return x


def _within_limits(equations: Equations, x: Any, target: Any) -> Any:
    """The target, or most of the way from x to the limit that it lies beyond."""
    for limit, is_beyond in (
        (equations.low, target < equations.low),
        (equations.high, target > equations.high),
    ):
        if not ca.logic_all(ca.fabs(limit) == np.inf).is_one():
            target = ca.if_else(is_beyond, x + _SHARE_OF_WAY_TO_LIMIT * (limit - x), target)
    return target
