"""Operations on a whole matrix of a routine, written row by row so that the formulas stay short."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, is_finite
from softgauge_estimators.native.decompositions import symmetric_eigenvectors
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer


def largest_entry(writer: Writer, matrix: Matrix) -> Matrix:
    """In size; NaN if any is not finite."""

    def largest(column: Any) -> Any:
        return ca.if_else(is_finite(ca.sum1(column)), ca.mmax(ca.densify(ca.fabs(column))), np.nan)

    result: Matrix = writer.apply(largest, writer.apply(largest, matrix[:, :, None])[:, :, 0])
    return result


def require_finite(writer: Writer, matrix: Matrix, message: str) -> None:
    is_lost = writer.flag(lambda largest: ca.logic_not(is_finite(largest)), largest_entry(writer, matrix))
    writer.fail_if(is_lost, DivergenceError, message)


def write_root(writer: Writer, covariance: Any) -> Matrix:
    """A square root of a covariance, even of one that is singular or that rounding has made indefinite.

    Its columns lie along the axes of the correlation matrix, so that they do not depend on the units.
    """

    def scales(variances: Any) -> list[Any]:
        sds = ca.sqrt(ca.fmax(variances, 0))
        return [sds, ca.if_else(sds > 0, 1 / sds, 1)]

    sds, inverses = writer.apply(scales, covariance.diagonal())
    rows = writer.apply(
        lambda row, own, others: row * own * others, covariance[:, :, None], inverses[:, :, None], inverses
    )
    require_finite(writer, rows[:, :, 0], "the covariance has lost its meaning")
    variances, axes = symmetric_eigenvectors(writer, rows[:, :, 0])
    columns: Matrix = writer.apply(
        lambda axis, variance, sds: sds * axis * ca.sqrt(ca.fmax(variance, 0)),
        *(axes[:, :, None], variances[:, :, None], sds),
    )
    return columns[:, :, 0].T


def root(covariance: Array) -> Array:
    """`write_root` for an array."""
    return _routine(len(covariance))(np.ravel(covariance)).reshape(covariance.shape)


@cache
def _routine(size: int) -> Routine:
    writer = Writer()
    (entries,) = writer.arguments(size * size)
    return writer.finish(write_root(writer, entries.reshape(size, size)))
