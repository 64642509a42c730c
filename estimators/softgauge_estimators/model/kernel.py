"""CasADi formulas as functions of NumPy arrays, at about a microsecond of overhead per argument."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.native.jit import Compilation
from softgauge_estimators.native.llvm_ir import function_ir

Array: TypeAlias = NDArray[np.float64]


def flat(*parts: Any) -> Any:
    """Symbolic matrices as one dense column, row by row as NumPy stores them."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(part).T) for part in parts)))


def is_finite(formulas: Any) -> Any:
    return ca.fabs(formulas) < np.inf


def finite_or_zero(slopes: Any) -> Any:
    """Symbolic. At a kink such as sqrt(0) the slope is infinite; zero serves for one step."""
    entries = [
        each if each.is_constant() else ca.if_else(is_finite(each), each, 0) for each in slopes.nonzeros()
    ]
    return ca.SX(slopes.sparsity(), flat(*entries)) if entries else slopes


def within(x: Any, lower: Array, upper: Array) -> Any:
    """A symbolic column clipped to its bounds. Unlike with fmin and fmax, a NaN stays one."""
    x = ca.SX(x)
    for index in np.flatnonzero(lower > -np.inf).tolist():
        x[index] = ca.if_else(x[index] < lower[index], lower[index], x[index])
    for index in np.flatnonzero(upper < np.inf).tolist():
        x[index] = ca.if_else(x[index] > upper[index], upper[index], x[index])
    return x


class Buffers(threading.local):
    """Each thread gets its own, so sensors that share a kernel cannot mix their numbers."""

    def __init__(self, function: Any, spans: list[slice], compilation: Compilation) -> None:
        self._arguments = np.zeros(function.nnz_in(0))
        self._results = np.zeros(function.nnz_out(0))
        self._spans = spans
        self._compilation = compilation
        self._buffer, self._interpret = function.buffer()
        self._buffer.set_arg(0, self._arguments.data)
        self._buffer.set_res(0, self._results.data)
        self._evaluate_with(self._interpret_and_count)

    def _interpret_and_count(self) -> None:
        self._interpret()
        if code := self._compilation.note():
            addresses = (ctypes.c_void_p(each.ctypes.data) for each in (self._arguments, self._results))
            self._evaluate_with(partial(ctypes.PYFUNCTYPE(None)(code.address), *addresses))

    def _evaluate_with(self, evaluate: Callable[[], None]) -> None:
        self.parts = [self._arguments[span] for span in self._spans], evaluate, self._results
        views: list[Any] = [part.data for part in self.parts[0]]
        self.views = views, evaluate, self._results
        """Quicker to fill, but only from arrays of doubles of the right length."""


class Kernel:
    """Evaluates `outputs` at values of the symbols `inputs`.

    A call takes flat arrays and returns all outputs in one new flat array; `parts` returns them shaped.
    It is interpreted at first, and runs as machine code once it has been called often.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.function = ca.Function("kernel", [flat(*inputs)], [flat(*outputs)], {"cse": True})
        self.compilation = Compilation(self.function, _module_ir)
        self.buffers = Buffers(self.function, _spans(inputs), self.compilation)
        self._layout = [(span, part.shape) for span, part in zip(_spans(outputs), outputs, strict=True)]

    def __call__(self, *arguments: Any) -> Array:
        slots, evaluate, results = self.buffers.parts
        if len(arguments) != len(slots):
            raise TypeError(f"the kernel takes {len(slots)} arguments, not {len(arguments)}")
        for index, slot in enumerate(slots):  # a strict zip would cost more than two arguments
            slot[...] = arguments[index]
        evaluate()
        return results.copy()

    def parts(self, *arguments: Any) -> list[Array]:
        """Each output as a two-dimensional array."""
        results = self(*arguments)
        return [results[span].reshape(shape) for span, shape in self._layout]


def _module_ir(function: Any) -> str:
    return function_ir(function, "entry")


def _spans(parts: Sequence[Any]) -> list[slice]:
    return [slice(*edges) for edges in pairwise(accumulate((part.numel() for part in parts), initial=0))]
