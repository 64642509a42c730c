"""Stiff equations by Rodas4 (Hairer and Wanner, 1996), a Rosenbrock method of order 4 that is L-stable.

Each sub-step takes one Jacobian, one factorisation and six slopes, with no iteration. The last stage is the
difference from the embedded method of order 3, and sets the length of the next sub-step.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.native.decompositions import divide, factorise
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer

_GAMMA = 0.25
_FIFTH_POINT = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH_POINT,
    (*_FIFTH_POINT, 1.0),
)
"""For each stage, the weights of those before it in the point at which its slope is taken."""
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_MOST_ATTEMPTS = 400
_SHORTEST_STEP_SHARE = 1e-14
_STEP_CHANGE = (0.1, 6.0)
"""The least and the greatest factor from one sub-step's length to the next."""


def rosenbrock(slope: Any, x: Any, givens: Any, scale: Any, excess: Callable[[Any, Any], Any]) -> Routine:
    """From (x, givens, dt) to the end state, which is NaN if the method did not get there.

    `excess(end, error)` is a sub-step's error in units of the tolerance.
    """
    writer = Writer()
    operands = writer.arguments(x.numel(), givens.numel(), 1)
    return writer.finish(write_rosenbrock(writer, slope, x, givens, scale, excess, operands))


def write_rosenbrock(
    writer: Writer,
    slope: Any,
    x: Any,
    givens: Any,
    scale: Any,
    excess: Callable[[Any, Any], Any],
    operands: Any,
) -> Any:
    """`rosenbrock` as a part of a routine, whose `operands` stand for x, the givens and dt."""
    size = x.numel()
    start, given, dt = operands
    scaling = ca.diag(ca.DM(scale))
    at = ca.Function("slope", [x, givens], [slope / scale])
    jacobian = ca.Function("jacobian", [x, givens], [ca.jacobian(slope / scale, x) @ scaling])
    point, remaining, h, attempts = start.copy(), dt.copy(), dt.copy(), writer.matrix(_MOST_ATTEMPTS).copy()

    def next_stage(index: int) -> Callable[..., Any]:
        def formula(point: Any, h: Any, *stages: Any) -> Any:
            ahead = point + scale * sum(map(ca.times, _POINTS[index], stages), ca.SX(size, 1))
            return ahead, sum(map(ca.times, _COUPLINGS[index], stages), ca.SX(size, 1)) / h

        return formula

    def conclude(point: Any, remaining: Any, h: Any, attempts: Any, ahead: Any, last: Any) -> Any:
        end = ahead + scale * last
        ratio = excess(end, scale * last)
        accepted = ratio < 1
        remaining = ca.if_else(accepted, remaining - h, remaining)
        change = ca.fmin(ca.fmax(0.9 * ratio**-0.25, _STEP_CHANGE[0]), _STEP_CHANGE[1])
        attempts = ca.if_else(h * change < _SHORTEST_STEP_SHARE * remaining, 0, attempts - 1)
        return ca.if_else(accepted, end, point), remaining, ca.fmin(h * change, remaining), attempts

    with writer.repeat_while(lambda time, left: ca.logic_and(time > 0, left > 0), remaining, attempts):
        matrix = writer.apply(
            lambda x, u, h: ca.SX.eye(size) / (_GAMMA * h) - jacobian(x, u), point, given, h
        )
        factors = factorise(writer, matrix.T)
        stages: list[Any] = []
        for index in range(len(_POINTS)):
            ahead, coupling = writer.apply(next_stage(index), point, h, *stages)
            stages.append(divide(writer, writer.apply(at, ahead, given).T + coupling.T, factors).T)
        writer.update([point, remaining, h, attempts], conclude, ahead, stages[-1])
    return writer.apply(lambda x, time: ca.if_else(time > 0, np.nan, x), point, remaining)
