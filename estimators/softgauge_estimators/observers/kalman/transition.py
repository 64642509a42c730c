"""How errors move over one step: F = exp(J dt), and the response to offsets and input noise.

The formulas serve NumPy arrays, CasADi symbols and the matrices of a routine alike.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.integration import fastest_rate
from softgauge_estimators.model.kernel import finite_or_zero
from softgauge_estimators.model.system import System
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.writer import Writer

SERIES_STEP = 0.4
"""The largest step times eigenvalue at which four terms of the exponential's series are used."""
_ACCURATE_SERIES_STEP = 0.1
_MOST_SQUARINGS = 200
_MOST_SYMBOLIC_MULTIPLICATIONS = 6000
"""A longer series is left to BLAS, since it would be slow to compile."""
_SMALLEST_SPARSE_SIZE = 48
_LARGEST_SPARSE_SHARE = 0.4
"""Of F's entries. With more, or in a smaller F, skipping the zeros saves nothing."""


def dynamics(system: System) -> list[Any]:
    """In x, u and p: J, the slopes by the offsets and then by the inputs' noise, and the fastest rate."""

    def derive() -> list[Any]:
        jacobian = finite_or_zero(ca.jacobian(system.f, system.x))
        forcing = ca.horzcat(system.by_offsets(system.f), system.by_input_noise(system.f))
        return [jacobian, finite_or_zero(forcing), fastest_rate(jacobian)]

    return system.shared("dynamics", derive)


def squarings_for(reach: float) -> int:
    """`reach` is the step times the fastest rate."""
    return max(0, math.ceil(min(math.log2(reach / SERIES_STEP), _MOST_SQUARINGS))) if reach > 0 else 0


def exponential(jacobian: Any, forcing: Any, dt: Any, squarings: int, identity: Any) -> tuple[Any, Any]:
    """exp(J dt) and its integral times `forcing`, by scaling and squaring."""
    h = dt / 2**squarings
    step = jacobian * h
    series = identity + step @ (identity / 2 + step @ (identity / 6 + step * (1 / 24)))
    transition, response = identity + series @ step, series @ (forcing * h)
    for _ in range(squarings):
        transition, response = _doubled(transition, response)
    return transition, response


def _doubled(transition: Any, response: Any) -> tuple[Any, Any]:
    return transition @ transition, response + transition @ response


def write_transition(
    writer: Writer,
    system: System,
    ends: tuple[Any, Any],
    givens: tuple[Matrix, Matrix, Matrix],
    use: Callable[[Matrix, Matrix], None],
) -> None:
    """Write `exponential` at the middle between the `ends` of a step, or of a stack of steps.

    The `givens` are u, p and dt. Each squaring fills F further, so `use(F, response)` is written once for
    each number of squarings at which F is still sparse, and once for all others. Just one of those runs.
    """
    held, p, dt = givens
    linearise = ca.Function("dynamics", [system.x, system.u, system.p], dynamics(system))

    is_symbolic = _series_cost(dynamics(system)[0]) <= _MOST_SYMBOLIC_MULTIPLICATIONS

    def at_middle(start: Any, end: Any, u: Any, p: Any, dt: Any) -> Any:
        jacobian, forcing, rate = linearise((start + end) / 2, u, p)
        count = _squarings(rate * dt / SERIES_STEP)
        scaled = jacobian * (dt / 2**count), forcing * (dt / 2**count)
        return *(exponential(*scaled, 1, 0, ca.SX.eye(system.size)) if is_symbolic else scaled), count

    transition, response, counts = writer.apply(at_middle, *ends, held, p, dt)
    if not is_symbolic:
        transition, response = map(
            writer.matrix, exponential(transition, response, 1, 0, np.eye(system.size))
        )
    if len(counts.shape) > 2:
        transition, response = transition.copy(), _with_full_columns(response)
        for index in range(counts.shape[0]):
            _write_squarings(writer, transition[index], response[index], counts[index])
        use(transition, response)
        return
    while system.size >= _SMALLEST_SPARSE_SIZE and transition.outline.mean() <= _LARGEST_SPARSE_SHARE:
        with writer.when(writer.flag(lambda count: count == 0, counts)):
            use(transition, response)
        with writer.when(writer.flag(lambda count: count > 0, counts)):
            doubled = [writer.matrix(each) for each in _doubled(transition, response)]
        writer.update([counts], lambda count: [count - 1])
        is_filled = (doubled[0].outline == transition.outline).all()
        transition, response = doubled
        if is_filled:
            break
    with writer.when(writer.flag(lambda count: count >= 0, counts)):
        transition, response = transition.copy(), _with_full_columns(response)
        _write_squarings(writer, transition, response, counts)
        use(transition, response)


def write_exponential(writer: Writer, matrix: Matrix, dt: Matrix) -> Matrix:
    """exp(matrix dt), to about six digits, for a matrix whose entries are of like units."""

    def scaled(matrix: Any, dt: Any) -> list[Any]:
        count = _squarings(ca.mmax(ca.densify(ca.sum2(ca.fabs(matrix)))) * dt / _ACCURATE_SERIES_STEP)
        return [matrix * (dt / 2**count), count]

    (step, count), size = writer.apply(scaled, matrix, dt), matrix.shape[0]
    unforced = writer.variable(size, 0)
    transition: Matrix = exponential(step, unforced, 1, 0, np.eye(size))[0].stored().copy()
    _write_squarings(writer, transition, unforced, count)
    return transition


def _series_cost(jacobian: Any) -> int:
    """The multiplications in the series of `exponential`, if the zeros are left out."""
    links = ca.DM(jacobian.sparsity(), 1).full()
    reached, cost = np.eye(len(links)), 0
    for _ in range(3):
        reached = (reached + links @ reached > 0).astype(float)
        cost += int((links @ reached).sum())
    return cost


def _with_full_columns(response: Matrix) -> Matrix:
    """A copy that a squaring can fill. An offset that does not act on the dynamics stays zero."""
    return response.copy(response.outline.any(axis=0))


def _squarings(steps: Any) -> Any:
    return ca.fmin(ca.fmax(ca.ceil(ca.log(steps) / math.log(2)), 0), _MOST_SQUARINGS)


def _write_squarings(writer: Writer, transition: Matrix, response: Matrix, count: Matrix) -> None:
    with writer.repeat_while(lambda count: count > 0, count):
        doubled = [writer.matrix(each) for each in _doubled(transition, response)]
        writer.assign([transition, response], doubled)
        writer.update([count], lambda count: [count - 1])
