"""Matrices in a routine's workspace. They take NumPy's operators and indices, and know where they are zero.

The last two axes are the matrix, and a vector is a column. Axes before those hold a stack of matrices.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.native import blas
from softgauge_estimators.native.routine import RoutineBody
from softgauge_estimators.native.statements import Indices, as_slice


class Term(NamedTuple):
    """factor * left @ right, or factor * left."""

    factor: float
    left: "Matrix"
    right: "Matrix | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        if self.right is None:
            return self.left.shape
        stack = np.broadcast_shapes(self.left.shape[:-2], self.right.shape[:-2])
        return (*stack, self.left.shape[-2], self.right.shape[-1])

    @property
    def pattern(self) -> NDArray[np.bool_]:
        if self.right is None:
            return self.left.pattern
        return self.left.outline.astype(np.float32) @ self.right.outline.astype(np.float32) > 0


class Sum:
    """Terms that are worked out together, where the result is first needed, so that BLAS can accumulate."""

    __array_ufunc__ = None  # so that NumPy leaves `array + sum` to `__radd__`

    def __init__(self, program: RoutineBody, terms: Sequence[Term]) -> None:
        self.program = program
        self.terms = terms

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(term.shape for term in self.terms))

    def stored(self) -> "Matrix":
        """The value as of now. Later uses of the sum share it, so they must not lie outside this branch."""
        if len(self.terms) > 1 or self.terms[0].factor != 1 or self.terms[0].right is not None:
            pattern = np.zeros(self.shape, dtype=bool)
            for term in self.terms:
                pattern |= term.pattern
            result = Matrix(self.program, self.program.allocate(*self.shape), pattern)
            result._fill(self.terms)
            self.terms = [Term(1.0, result)]
        return self.terms[0].left

    @property
    def T(self) -> "Matrix":  # noqa: N802
        return self.stored().rearranged(lambda each: each.swapaxes(-1, -2))

    def __getitem__(self, key: Any) -> "Matrix":
        return self.stored().rearranged(lambda each: each[key])

    def reshape(self, *shape: int) -> "Matrix":
        return self.stored().rearranged(lambda each: each.reshape(shape))

    def __add__(self, other: Any) -> "Sum":
        return Sum(self.program, [*self.terms, *as_sum(self.program, other).terms])

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Sum":
        return self + as_sum(self.program, other) * -1

    def __mul__(self, factor: float) -> "Sum":
        return Sum(self.program, [term._replace(factor=float(term.factor * factor)) for term in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / divisor)

    def __matmul__(self, other: Any) -> "Sum":
        return Sum(self.program, [Term(1.0, self.stored(), as_sum(self.program, other).stored())])


class Matrix(Sum):
    """The entries' `indices` in the workspace. Outside its `pattern` it is always zero."""

    def __init__(self, program: RoutineBody, indices: Indices, pattern: Any = True) -> None:
        self.program = program
        self.indices = indices
        self.pattern: NDArray[np.bool_] = np.broadcast_to(pattern, indices.shape)

    @property
    def terms(self) -> Sequence[Term]:  # type: ignore[override]
        return [Term(1.0, self)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.indices.shape

    @cached_property
    def outline(self) -> NDArray[np.bool_]:
        """The pattern that holds for every matrix of the stack."""
        return np.asarray(self.pattern.any(axis=tuple(range(self.pattern.ndim - 2))))

    @property
    def _is_mostly_filled(self) -> bool:
        return bool(2 * np.count_nonzero(self.outline) >= self.outline.size)

    def rearranged(self, change: Any) -> "Matrix":
        """The same entries, as a NumPy function of an array picks and orders them."""
        return Matrix(self.program, change(self.indices), change(self.pattern))

    def diagonal(self) -> "Matrix":
        return self.rearranged(lambda each: each.diagonal()[:, None])

    def mirrored(self) -> "Matrix":
        """The symmetric matrix with this upper triangle."""
        return self.rearranged(lambda each: np.where(np.tri(len(each), dtype=bool), each.T, each))

    def stacked(self, stack: tuple[int, ...]) -> "Matrix":
        """Repeated as far as is needed for a stack of this shape."""
        return self.rearranged(lambda each: np.broadcast_to(each, (*stack, *each.shape[-2:])))

    def assign(self, value: Any) -> None:
        """Overwrite the entries. `a.assign(a + ...)` accumulates in place."""
        total = as_sum(self.program, value)
        (factor, first, second), *others = total.terms
        in_place = first is self and factor == 1 and second is None
        operands = [each for term in (others if in_place else total.terms) for each in term[1:] if each]
        if any(_overlap(self.indices, each.indices) for each in operands):
            is_plain = not others and factor == 1 and second is None
            self.program.copy(self.indices, (first.copy() if is_plain else total.stored()).indices)
        elif in_place:
            self._accumulate(others)
        else:
            self._fill(total.terms)

    def copy(self, pattern: Any = True) -> "Matrix":
        """A contiguous matrix of its own, in which every entry of the pattern may be assigned."""
        result = Matrix(self.program, self.program.allocate(*self.shape), pattern)
        self.program.copy(result.indices, self.indices)
        return result

    def _fill(self, terms: Sequence[Term]) -> None:
        whole = [t for t in terms if t.right is None and t.factor == 1 and t.left._is_mostly_filled]
        products = [term for term in terms if term.right is not None]
        if whole:
            first = whole[0]
            self.program.copy(self.indices, first.left.indices)
        elif products:
            first = products[0]
            self._multiply(first, accumulate=False)
        else:
            first = None
            blas.clear(self.program, self.indices)
        self._accumulate([term for term in terms if term is not first])

    def _accumulate(self, terms: Sequence[Term]) -> None:
        for term in terms:
            if term.right is not None:
                self._multiply(term, accumulate=True)
                continue
            pattern = np.broadcast_to(term.left.pattern, self.shape)
            targets, sources = self.indices[pattern], np.broadcast_to(term.left.indices, self.shape)[pattern]
            if isinstance(as_slice(targets), slice) and isinstance(as_slice(sources), slice):
                blas.add(self.program, targets, sources, term.factor)
            else:
                self.program.copy(targets, sources, term.factor)

    def _multiply(self, term: Term, *, accumulate: bool) -> None:
        assert term.right is not None
        left, right = ((each.indices, each.outline) for each in (term.left, term.right))
        blas.multiply(self.program, self.indices, left, right, term.factor, accumulate=accumulate)


def as_sum(program: RoutineBody, value: Any) -> Sum:
    """Numbers and arrays become constants."""
    if isinstance(value, Sum):
        return value
    values = np.array(value, dtype=float)
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    constant = Matrix(program, program.allocate(*values.shape), values != 0)
    program.constants.append((constant.indices[constant.pattern], values[constant.pattern]))
    return constant


def _overlap(a: Indices, b: Indices) -> bool:
    return bool(a.size and b.size and a.min() <= b.max() and b.min() <= a.max())
