"""Matrices that carry their exact derivatives along (forward-mode differentiation).

A jet's first slice is a value; each further slice is its derivative by one unknown.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array, Kernel, flat


def jet_kernel(carried: Any, unknowns: Any, others: Sequence[Any], outputs: Any, checks: Any = ()) -> Kernel:
    """A kernel of (the jet of `carried`, *others) that gives the jet of `outputs`, then the plain `checks`.

    Derivatives are by `unknowns`, which are among `others`. Jets are flat, one slice after another.
    """
    count = unknowns.numel()
    tangents = ca.SX.sym("tangents", carried.numel(), count)
    seeds = ca.vertcat(tangents, ca.SX.eye(count))
    slopes = ca.jtimes(outputs, ca.vertcat(carried, unknowns), seeds) if count else ca.SX(0, 0)
    return Kernel([flat(carried, tangents.T), *others], [outputs, slopes.T, *checks])


class Dual:
    """The same arithmetic through BLAS, which is quicker than a CasADi graph for large matrices."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ jet` to this class

    def __init__(self, data: Array) -> None:
        self.data = data

    @property
    def T(self) -> "Dual":  # noqa: N802
        return Dual(self.data.transpose(0, 2, 1))

    def __getitem__(self, index: tuple[slice, slice]) -> "Dual":
        return Dual(self.data[:, index[0], index[1]])

    def __add__(self, other: "Dual | Array") -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.data + other.data)
        data = self.data.copy()
        data[0] += other
        return Dual(data)

    __radd__ = __add__

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.data - other.data)

    def __mul__(self, factor: float) -> "Dual":
        return Dual(self.data * factor)

    def __truediv__(self, other: "Dual | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.data / other)
        data = self.data / other.data[0]
        data[1:] -= data[0] * other.data[1:] / other.data[0]
        return Dual(data)

    def __matmul__(self, other: "Dual") -> "Dual":
        product = np.multiply if other.data.shape[1] == 1 else np.matmul
        data = product(self.data, other.data[0])
        data[1:] += product(self.data[0], other.data[1:])
        return Dual(data)
