"""Matrix products as calls of BLAS that leave out the blocks which are always zero."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.native.routine import RoutineBody
from softgauge_estimators.native.statements import Call, Indices, as_slice, strides

Pattern: TypeAlias = NDArray[np.bool_]
Operand: TypeAlias = tuple[Indices, Pattern]
"""A stack of matrices, and where any of them can differ from zero."""
Block: TypeAlias = tuple[slice, slice, slice]
"""The rows, the inner indices and the columns of one part of a product."""

_BLOCK_SIZE = 16
_CALL_COST = 4000
"""In multiplications."""
_SHORTEST_VECTOR = 32
"""Below this a call of BLAS costs more than a loop."""


def call(program: RoutineBody, name: str, *arguments: Indices | float | str) -> None:
    """An array stands for the address of its first entry; anything else is a constant."""
    row = [each.flat[0] if isinstance(each, np.ndarray) else program.scalar(each) for each in arguments]
    _append(program, name, np.array([row]))


def add(program: RoutineBody, targets: Indices, sources: Indices, factor: float) -> None:
    """For contiguous vectors."""
    if len(targets) < _SHORTEST_VECTOR:
        program.copy(targets, sources, factor)
    else:
        call(program, "daxpy", len(targets), factor, sources, 1, targets, 1)


def clear(program: RoutineBody, targets: Indices) -> None:
    if targets.size >= _SHORTEST_VECTOR and isinstance(as_slice(targets.ravel()), slice):
        call(program, "dlaset", "A", targets.size, 1, 0.0, 0.0, targets, targets.size)
    else:
        program.copy(targets, program.scalar(0.0))


def multiply(
    program: RoutineBody, c: Indices, left: Operand, right: Operand, factor: float, *, accumulate: bool
) -> None:
    """c = factor * left @ right, or add that to it."""
    if not c.size:
        return
    if not _layout(c)[0]:
        own = program.allocate(*c.shape)
        multiply(program, own, left, right, factor, accumulate=False)
        program.copy(c, own, 1.0 if accumulate else None)
        return
    blocks = plan(left[1], right[1])
    covers_all = len(blocks) == 1 and c[..., blocks[0][0], blocks[0][2]].size == c.size
    if not (accumulate or covers_all):
        clear(program, c)
    if blocks:
        a, b = (_regular(program, each[0]) for each in (left, right))
        kept = 0.0 if covers_all and not accumulate else 1.0
        for rows, inner, columns in blocks:
            _gemm(program, c[..., rows, columns], a[..., rows, inner], b[..., inner, columns], factor, kept)


def plan(left: Pattern, right: Pattern) -> list[Block]:
    """The cheapest of three ways to split a product: not at all, by rows, or by columns."""
    whole = list(_by_rows(left, right, len(left), gap=max(*left.shape, *right.shape)))
    if cost(whole) < 20 * _CALL_COST:
        return whole
    by_rows = list(_by_rows(left, right, _BLOCK_SIZE, gap=_BLOCK_SIZE // 2))
    by_columns = [block[::-1] for block in _by_rows(right.T, left.T, _BLOCK_SIZE, gap=_BLOCK_SIZE // 2)]
    return min(whole, by_rows, by_columns, key=cost)


def cost(blocks: list[Block]) -> int:
    return sum(_CALL_COST + int(np.prod([each.stop - each.start for each in block])) for block in blocks)


def _by_rows(left: Pattern, right: Pattern, height: int, gap: int) -> Iterator[Block]:
    for span in _runs(left.any(axis=1), gap):
        for first in range(span.start, span.stop, height):
            rows = slice(first, min(first + height, span.stop))
            for inner in _runs(left[rows].any(axis=0) & right.any(axis=1), gap):
                for columns in _runs(right[inner].any(axis=0), gap):
                    yield rows, inner, columns


def _runs(used: Any, gap: int) -> list[slice]:
    """The spans of true entries, joined across gaps up to this long."""
    places = np.flatnonzero(used)
    groups = np.split(places, np.flatnonzero(np.diff(places) > gap + 1) + 1)
    return [slice(int(each[0]), int(each[-1]) + 1) for each in groups if len(each)]


def _gemm(program: RoutineBody, c: Indices, a: Indices, b: Indices, factor: float, kept: float) -> None:
    """Fortran reads a matrix that is stored row by row as its transpose, so it is asked for C' = B' A'."""
    if _layout(c)[0] == "T":
        c, a, b = (each.swapaxes(-1, -2) for each in (c, b, a))
    (form_a, step_a), (form_b, step_b), (_, step_c) = map(_layout, (a, b, c))
    at_a, at_b, at_c = (each[..., 0, 0] for each in (a, b, c))
    fixed = program.scalar
    if 1 in c.shape[-2:] and a.shape[-1] > 1 and c.ndim == 2 and c.size > 1:
        _gemv(program, *((c.T, b.T, a.T) if len(c) == 1 else (c, a, b)), factor, kept)
        return
    head = map(fixed, (form_b, form_a, c.shape[-1], c.shape[-2], a.shape[-1], factor))
    columns: list[Any] = [*head, at_b, fixed(step_b), at_a, fixed(step_a), fixed(kept), at_c, fixed(step_c)]
    _append(program, "dgemm", np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns)))


def _gemv(program: RoutineBody, c: Indices, a: Indices, b: Indices, factor: float, kept: float) -> None:
    form, step = _layout(a)
    matrix: tuple[Any, ...] = ("N", *a.shape) if form == "T" else ("T", *a.shape[::-1])
    step_b, step_c = (int(each[1, 0] - each[0, 0]) for each in (b, c))
    call(program, "dgemv", *matrix, factor, a, step, b, step_b, kept, c, step_c)


def _append(program: RoutineBody, name: str, rows: Indices) -> None:
    last = program.statements[-1] if program.statements else None
    if isinstance(last, Call) and last.name == name:
        last.arguments = np.vstack([last.arguments, rows])
    else:
        program.statements.append(Call(name, rows))


def _layout(stack: Indices) -> tuple[str, int]:
    """Whether it is stored row by row (N) or transposed, and the step between those; '' if neither."""
    matrix = stack[(0,) * (stack.ndim - 2)]
    if steps := strides(matrix):
        for form, (outer, inner), (count, length) in (
            ("N", steps, matrix.shape),
            ("T", steps[::-1], matrix.shape[::-1]),
        ):
            if inner == 1 and (count == 1 or outer >= length):
                return form, max(outer, length)
    return "", 0


def _regular(program: RoutineBody, stack: Indices) -> Indices:
    if _layout(stack)[0]:
        return stack
    own = program.allocate(*stack.shape)
    program.copy(own, stack)
    return own
