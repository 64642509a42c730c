"""CasADi formulas as functions of NumPy arrays, at about a microsecond of overhead per argument."""

import threading
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


def flat(*parts: Any) -> Any:
    """Symbolic matrices as one dense column, row by row as NumPy stores them."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(part).T) for part in parts)))


class Buffers(threading.local):
    """Each thread gets its own, so sensors that share a kernel cannot mix their numbers."""

    def __init__(self, function: Any, spans: list[slice]) -> None:
        arguments, results = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        self.buffer, evaluate = function.buffer()
        self.buffer.set_arg(0, arguments.data)
        self.buffer.set_res(0, results.data)
        self.parts = [arguments[span] for span in spans], evaluate, results
        views: list[Any] = [arguments[span].data for span in spans]
        self.views = views, evaluate, results
        """Quicker to fill, but only from arrays of doubles of the right length."""


class Kernel:
    """Evaluates `outputs` at values of the symbols `inputs`.

    A call takes flat arrays and returns all outputs in one new flat array; `parts` returns them shaped.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.function = ca.Function("kernel", [flat(*inputs)], [flat(*outputs)], {"cse": True})
        self._slots = _spans(inputs)
        self.buffers, self.is_compiled = Buffers(self.function, self._slots), False
        self._layout = [(span, part.shape) for span, part in zip(_spans(outputs), outputs, strict=True)]

    def __call__(self, *arguments: Any) -> Array:
        slots, evaluate, results = self.buffers.parts
        if len(arguments) != len(slots):
            raise TypeError(f"the kernel takes {len(slots)} arguments, not {len(arguments)}")
        for index, slot in enumerate(slots):  # a strict zip would cost more than two arguments
            slot[...] = arguments[index]
        evaluate()
        return results.copy()

    def run_on(self, compiled: Any) -> None:
        """From now on evaluate this in place of `function`. It must be the same formula, as machine code."""
        self.buffers, self.is_compiled = Buffers(compiled, self._slots), True

    def parts(self, *arguments: Any) -> list[Array]:
        """Each output as a two-dimensional array."""
        results = self(*arguments)
        return [results[span].reshape(shape) for span, shape in self._layout]


def _spans(parts: Sequence[Any]) -> list[slice]:
    return [slice(*edges) for edges in pairwise(accumulate((part.numel() for part in parts), initial=0))]
