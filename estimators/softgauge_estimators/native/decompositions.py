"""Factorisations for a routine. Fortran sees the transpose of a matrix that is stored row by row."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.native import blas
from softgauge_estimators.native.matrices import Matrix, Sum
from softgauge_estimators.native.statements import Indices
from softgauge_estimators.native.writer import Writer

_LARGEST_SYMBOLIC_SIZE = 12
"""Up to here a formula is quicker than LAPACK."""


class Factors(NamedTuple):
    """Triangular factors. A singular matrix has a zero or a NaN on the diagonal of the `entries`."""

    entries: Matrix
    solver: str | None
    """LAPACK's, if it made them."""
    pivots: tuple[Indices, ...] = ()


def factorise(writer: Writer, square: Sum, *, positive: bool = False) -> Factors:
    """For a `positive` definite matrix, or another that needs no pivoting: a small one gets none."""
    size = square.shape[0]
    if size <= _LARGEST_SYMBOLIC_SIZE:
        return Factors(writer.apply(_eliminate, square.T), None)
    entries = square.stored().copy()
    if positive:
        with writer.when(_lapack(writer, "dpotrf", "L", size, entries, size)):
            entries[:1, :1].assign(np.nan)
        return Factors(entries, "dpotrs")
    pivots = writer.program.allocate(size)
    _lapack(writer, "dgetrf", size, size, entries, size, pivots)
    return Factors(entries, "dgetrs", (pivots,))


def divide(writer: Writer, rows: Sum, factors: Factors) -> Matrix:
    """rows @ inverse(square)."""
    if factors.solver is None:
        columns: Matrix = writer.apply(_substitute, factors.entries, rows[:, :, None])
        return columns[:, :, 0]
    result, (count, size) = rows.stored().copy(), rows.shape
    form = "N" if factors.pivots else "L"
    _lapack(writer, factors.solver, form, size, count, factors.entries, size, *factors.pivots, result, size)
    return result


def symmetric_eigenvectors(writer: Writer, symmetric: Sum) -> tuple[Matrix, Matrix]:
    """The eigenvalues as a column, and a row for each one's vector. The matrix must be finite."""
    size = symmetric.shape[0]
    values, vectors = writer.variable(size, 1), symmetric.stored().copy()
    scratch = *_scratch(writer, 1 + 40 * size + 2 * size**2), *_scratch(writer, 3 + 5 * size)
    _iterate(writer, "dsyevd", "V", "U", size, vectors, size, values, *scratch)
    return values, vectors


def eigenvectors(writer: Writer, square: Sum) -> tuple[Matrix, Matrix, Matrix]:
    """The eigenvalues' real and imaginary parts, and a row for each one's vector. The matrix must be finite.

    Of a complex pair, the first row is the real part of the first vector, and the second its imaginary part.
    """
    size, matrix = square.shape[0], square.T.copy()
    real, imaginary, vectors = (writer.variable(size, width) for width in (1, 1, size))
    results = real, imaginary, vectors, size, vectors, size
    _iterate(writer, "dgeev", "N", "V", size, matrix, size, *results, *_scratch(writer, 4 * size))
    return real, imaginary, vectors


def singular_vectors(writer: Writer, matrix: Sum) -> tuple[Matrix, Matrix, Matrix]:
    """The whole U, the singular values and the whole V'. The matrix must be finite."""
    rows, columns = matrix.shape
    left, right = writer.variable(rows, rows), writer.variable(columns, columns)
    values = writer.variable(least := min(rows, columns), 1)
    scratch = *_scratch(writer, 5 * least**2 + 70 * max(rows, columns)), writer.program.allocate(8 * least)
    results = values, left, rows, right, columns
    _iterate(writer, "dgesdd", "A", rows, columns, matrix.T.copy(), rows, *results, *scratch)
    return left.T, values, right.T


def _eliminate(square: Any) -> Any:
    """L below the diagonal and U on and above it, with no entries but those that fill in."""
    size = square.size1()
    entries = dict(zip(zip(*square.sparsity().get_triplet(), strict=True), square.nonzeros(), strict=True))
    for k in range(size):
        pivot, later = entries.setdefault((k, k), ca.SX(0)), range(k + 1, size)
        for row in (row for row in later if (row, k) in entries):
            entries[row, k] /= pivot
            for column in (column for column in later if (k, column) in entries):
                entries[row, column] = entries.get((row, column), 0) - entries[row, k] * entries[k, column]
    factors = ca.SX(size, size)
    for place, entry in entries.items():
        factors[place] = entry
    return factors


def _substitute(factors: Any, column: Any) -> Any:
    size, x = factors.size1(), ca.densify(column)
    for k in range(1, size):
        x[k] -= factors[k, :k] @ x[:k]
    for k in reversed(range(size)):
        x[k] = (x[k] - factors[k, k + 1 :] @ x[k + 1 :, :] if k + 1 < size else x[k]) / factors[k, k]
    return x


def _scratch(writer: Writer, length: int) -> tuple[Indices, int]:
    return writer.program.allocate(length), length


def _lapack(writer: Writer, name: str, *arguments: Any) -> Matrix:
    """Returns its `info`, which serves as a flag."""
    info = writer.variable(1, 1)
    given = (each.indices if isinstance(each, Matrix) else each for each in (*arguments, info))
    blas.call(writer.program, name, *given)
    return info


def _iterate(writer: Writer, name: str, *arguments: Any) -> None:
    writer.fail_if(_lapack(writer, name, *arguments), DivergenceError, "a matrix cannot be decomposed")
