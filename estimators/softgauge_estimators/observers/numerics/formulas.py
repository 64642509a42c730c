"""Small tools for writing an estimator's step in CasADi symbols."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from softgauge_estimators.model.kernel import flat
from softgauge_estimators.model.system import System


def at_point(system: System, formulas: Sequence[Any], *point: Any) -> list[Any]:
    """Formulas of the system with other symbols for x, u, p and, if a fourth is given, y."""
    symbols = [system.x, system.u, system.p, system.y][: len(point)]
    found: list[Any] = ca.Function("at_point", symbols, list(map(ca.SX, formulas))).call(
        list(map(ca.SX, point))
    )
    return found


def where(conditions: Any, then: Any, otherwise: Any) -> Any:
    """`if_else` entry by entry, for a column that may be empty."""
    return ca.if_else(conditions, then, otherwise) if conditions.numel() else ca.SX(0, 1)


def is_number(values: Any) -> Any:
    return values <= ca.inf


def any_of(conditions: Any) -> Any:
    return ca.sum1(flat(conditions, 0)) > 0


def first_of(conditions: Any) -> Any:
    """The position of the first that holds, counted from 1; or 0."""
    position = ca.SX(0)
    for index in reversed(range(conditions.numel())):
        position = ca.if_else(conditions[index], index + 1, position)
    return position


def split(column: Any, *sizes: int) -> list[Any]:
    """Consecutive parts of a symbolic column, or of a routine's."""
    parts = []
    for size in sizes:
        parts.append(column[:size, :])
        column = column[size:, :]
    return parts


def by_rows(column: Any, rows: int, columns: int) -> Any:
    """The matrix that NumPy's `reshape` would give."""
    return ca.reshape(column, columns, rows).T


def diagonal_matrix(values: Any) -> Any:
    return ca.sparsify(ca.diag(ca.DM(values)))


def symmetric_inverse(matrix: Any) -> Any:
    """Of a positive definite matrix."""
    if not matrix.numel():
        return matrix
    symmetric = ca.triu2symm(ca.triu(matrix))
    return ca.sparsify(ca.ldl_solve(ca.densify(ca.SX.eye(matrix.size1())), *ca.ldl(symmetric, False)))
