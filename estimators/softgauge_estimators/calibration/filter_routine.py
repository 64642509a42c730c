"""The extended Kalman filter over a block of rows, as one routine.

    predict   x <- integral of f        P <- F P F' + G G' + Q dt
    update    x <- x + K (y - h)        P <- P - K H P                    a reading at a time

A reference is compared with the estimate at its row, and corrects it only where the row says so.
"""

# ruff: noqa: N803, N806

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.calibration.equations import FitEquations
from softgauge_estimators.calibration.row_loop import each_row
from softgauge_estimators.model.integration import STABLE_STEP, fastest_rate, runge_kutta
from softgauge_estimators.model.kernel import flat, is_finite, within
from softgauge_estimators.model.rosenbrock import write_rosenbrock
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.kalman.transition import SERIES_STEP, exponential

BLOCK_ROWS = 256
PLAN_COLUMNS = 2
"""A row's sub-steps, and its squarings plus one. The routine chooses each where it is given as 0."""
_TOLERANCE = 1e-4
_MOST_SUBSTEPS = 64
_MOST_SQUARINGS = 200
_LARGEST_SYMBOLIC_SIZE = 6
"""Up to here a formula is quicker than calls of BLAS."""


def row_sizes(equations: FitEquations) -> list[int]:
    """Of dt, the held and the new inputs, the values, their stated sds, whether each is used, load, save."""
    inputs, columns = equations.slope.numel_in(1), equations.readings.numel_out(0)
    return [1, inputs, inputs, columns, columns, columns, 1, 1]


def filter_routine(equations: FitEquations, *, stiff: bool) -> Routine:
    """From (count, constants, memory, rows, plan) to (1 if all went well, memory, results).

    The memory is x, P and the fastest rate, and then a saved copy of those. A row of the results holds the
    innovations, their variances and the plan that was followed. After a failure, x is the last finite state.
    """
    writer = Writer()
    n, columns, sizes = len(equations.scale), equations.readings.numel_out(0), row_sizes(equations)
    count, constants, given, rows, plans = writer.arguments(
        1,
        equations.slope.numel_in(2),
        2 * (n + n * n + 1),
        BLOCK_ROWS * sum(sizes),
        BLOCK_ROWS * PLAN_COLUMNS,
    )
    width = 2 * columns + PLAN_COLUMNS
    succeeded, memory, saved, results = parts = _split(
        output := writer.variable(1 + given.shape[0] + BLOCK_ROWS * width, 1),
        [1, n + n * n + 1, n + n * n + 1, BLOCK_ROWS * width],
    )
    writer.assign(parts[1:3], _split(given, [n + n * n + 1] * 2))
    x, entries, rate = _split(memory, [n, n * n, 1])
    P = entries.reshape(n, n)
    tables = [each.reshape(BLOCK_ROWS, -1) for each in (rows, plans)]
    with each_row(writer, count, tables, results.reshape(BLOCK_ROWS, width)) as ((row, plan), result):
        dt, held, u, y, stated, used, load, save = _split(row, sizes)
        with writer.when(load):
            memory.assign(saved)
        start = x.copy()
        substeps = _integrate(writer, equations, x, (held, constants), dt, (rate, plan[:1]), stiff=stiff)
        squarings = _propagate(writer, equations, P, rate, (start, x, held, constants, dt, plan[1:]))
        innovations, variances = _correct(writer, equations, x, P, (u, constants, y, stated, used), substeps)
        result.assign(writer.column(innovations, variances, substeps, squarings))
        writer.update([succeeded, count], _stop_after_failure, result)
        with writer.when(save):
            saved.assign(memory)
    return writer.finish(output)


def _split(column: Matrix, sizes: list[int]) -> list[Matrix]:
    return [column[first:end] for first, end in pairwise(accumulate(sizes, initial=0))]


def _stop_after_failure(succeeded: Any, count: Any, result: Any) -> list[Any]:
    is_sound = is_finite(ca.sum1(result))
    return [is_sound, is_sound * count]


def _integrate(
    writer: Writer,
    equations: FitEquations,
    x: Matrix,
    givens: tuple[Matrix, Matrix],
    dt: Matrix,
    choice: tuple[Matrix, Matrix],
    *,
    stiff: bool,
) -> Matrix:
    """Advances x. Returns the sub-steps that it took, more than the most if it was stiff; or else NaN.

    `choice` is the fastest rate and the planned sub-steps.
    """
    point, u, constants = equations.slope.sx_in()
    slope = equations.slope(point, u, constants)

    def excess(end: Any, error: Any) -> Any:
        return ca.norm_2(error / (_TOLERANCE * (equations.scale + 1e-3 * ca.fabs(end))))

    def first_count(dt: Any, rate: Any, planned: Any) -> list[Any]:
        count = ca.if_else(planned > 0, planned, ca.fmax(1, ca.ceil(rate * dt / STABLE_STEP)))
        return [count, ca.if_else(count > _MOST_SUBSTEPS, 0, count)]

    def substep(at: Any, count: Any, left: Any, start: Any, dt: Any, planned: Any, *given: Any) -> list[Any]:
        """After a failure it begins again with twice as many. A plan is given up only if it is far off."""
        end, error = runge_kutta(equations.slope(point, *given), point, at, dt / count, 1)
        is_accepted = excess(end, error) < ca.if_else(planned == count, 2, 1)
        again = ca.if_else(2 * count > _MOST_SUBSTEPS, 0, 2 * count)
        return [
            ca.if_else(is_accepted, within(end, equations.lower, equations.upper), start),
            ca.if_else(is_accepted, count, 2 * count),
            ca.if_else(is_accepted, left - 1, again),
        ]

    start = x.copy()
    count, left = writer.apply(first_count, dt, *choice)
    with writer.repeat_while(lambda left: left > 0, left):
        writer.update([x, count, left], substep, start, dt, choice[1], *givens)
    with writer.when(writer.flag(lambda count: count > _MOST_SUBSTEPS, count)):
        if stiff:
            operands = x, writer.column(*givens), dt
            end = write_rosenbrock(
                writer, slope, point, flat(u, constants), equations.scale, excess, operands
            )
            writer.update([x, count], partial(_accept_if_finite, equations), end)
        else:
            count.assign(math.nan)
    taken: Matrix = count
    return taken


def _accept_if_finite(equations: FitEquations, x: Any, count: Any, end: Any) -> list[Any]:
    is_solved = is_finite(ca.sum1(end))
    clipped = within(end, equations.lower, equations.upper)
    return [ca.if_else(is_solved, clipped, x), ca.if_else(is_solved, count, math.nan)]


def _propagate(
    writer: Writer, equations: FitEquations, P: Matrix, rate: Matrix, operands: tuple[Matrix, ...]
) -> Matrix:
    """Advances P, and notes the fastest rate. Returns the squarings plus one."""
    n = len(equations.scale)

    def at_middle(start: Any, end: Any, u: Any, constants: Any, dt: Any, planned: Any) -> list[Any]:
        J, forcing, drift = equations.dynamics((start + end) / 2, u, constants)
        rate = fastest_rate(J)
        needed = ca.fmin(ca.fmax(ca.ceil(ca.log(rate * dt / SERIES_STEP) / math.log(2)), 0), _MOST_SQUARINGS)
        count = ca.if_else(planned > 0, planned - 1, needed)
        h = dt / 2**count
        return [J * h, forcing * h, ca.diag(drift * dt), rate, count, count + 1]

    def series(step: Any, forcing: Any) -> Any:
        return exponential(step, forcing, 1, 0, np.eye(n) if isinstance(step, Matrix) else ca.SX.eye(n))

    algebra = partial(_algebra, writer, n)
    step, forcing, Q, fastest, left, taken = writer.apply(at_middle, *operands)
    rate.assign(fastest)
    F, G = (each.copy() for each in algebra(series, step, forcing))
    with writer.repeat_while(lambda left: left > 0, left):
        writer.assign([F, G], algebra(lambda F, G: [F @ F, G + F @ G], F, G))
        writer.update([left], lambda left: [left - 1])
    P.assign(algebra(lambda F, G, P, Q: [F @ P @ F.T + G @ G.T + Q], F, G, P.mirrored(), Q)[0])
    squarings: Matrix = taken
    return squarings


def _correct(
    writer: Writer,
    equations: FitEquations,
    x: Matrix,
    P: Matrix,
    operands: tuple[Matrix, ...],
    substeps: Matrix,
) -> tuple[Matrix, Matrix]:
    """Takes in the readings one at a time, which makes their innovations independent of each other."""
    n = len(equations.scale)

    def linearised(x: Any, u: Any, constants: Any, y: Any, stated: Any, used: Any) -> list[Any]:
        h, H, R = equations.readings(x, u, constants)
        present = is_finite(y)
        return [
            ca.if_else(present, y - h, 0),
            H,
            ca.if_else(present, ca.if_else(stated > 0, stated**2, R), 1),
            used,
        ]

    def update(P: Any, e: Any, H: Any, R: Any, used: Any) -> list[Any]:
        apply = writer.apply if isinstance(P, Matrix) else operator.call
        PH = P @ H.T
        innovations, variances, T, scaled, weights = apply(_in_turn, H @ PH, e, R, used)
        return [P - (PH @ scaled) @ (PH @ T).T, PH @ weights, innovations, variances]

    def shifted(x: Any, shift: Any, substeps: Any) -> list[Any]:
        is_sound = is_finite(ca.sum1(shift) + substeps)
        return [ca.if_else(is_sound, within(x + shift, equations.lower, equations.upper), x)]

    linear = writer.apply(linearised, x, *operands)
    after, shift, innovations, variances = _algebra(writer, n, update, P, *linear)
    P.assign(after)
    writer.update([x], shifted, shift, substeps)
    return innovations, variances


def _in_turn(C: Any, e: Any, R: Any, used: Any) -> list[Any]:
    """From C = H P H': each innovation and its variance, given the readings before it that are used.

    Also T, whose columns turn P H' into the directions of the updates; T over those variances; and the
    weights that turn P H' into the shift of x.
    """
    count = e.numel()
    C, e, T = ca.SX(C), ca.SX(e), ca.SX.eye(count)
    for row in range(count - 1):
        later = slice(row + 1, count)
        shares = C[row, later] * (used[row] / (C[row, row] + R[row]))
        e[later] -= shares.T * e[row]
        T[:, later] -= T[:, row] @ shares
        C[later, later] -= C[row, later].T @ shares
    variances = ca.densify(ca.diag(C)) + R
    scaled = T @ ca.diag(used / variances)
    return [e, variances, ca.densify(T), ca.densify(scaled), scaled @ e]


def _algebra(writer: Writer, size: int, formulas: Callable[..., Any], *operands: Matrix) -> list[Matrix]:
    """Matrix formulas, written out for a small model and as calls of BLAS for a large one."""
    found = writer.apply(formulas, *operands) if size <= _LARGEST_SYMBOLIC_SIZE else formulas(*operands)
    return [writer.matrix(each) for each in found]
