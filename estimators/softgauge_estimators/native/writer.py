"""What a routine is written with: arguments, formulas on matrices, loops and branches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.native.matrices import Matrix, as_sum
from softgauge_estimators.native.routine import Routine, RoutineBody
from softgauge_estimators.native.statements import Callback, Evaluate, Indices, strides


class Writer:
    """Operands are matrices of this routine, sums of them, or constant numbers and arrays."""

    def __init__(self) -> None:
        self.program = RoutineBody()
        self._arguments: list[Indices] = []

    def variable(self, *shape: int) -> Matrix:
        """It is zero until it is assigned, and then keeps its value from call to call."""
        return Matrix(self.program, self.program.allocate(*shape))

    def arguments(self, *sizes: int) -> list[Matrix]:
        """The routine's next arguments, as columns."""
        columns = [self.variable(size, 1) for size in sizes]
        self._arguments += [each.indices for each in columns]
        return columns

    def matrix(self, operand: Any) -> Matrix:
        return as_sum(self.program, operand).stored()

    def joined(self, *operands: Any, axis: int = -2) -> Matrix:
        """The same entries below each other, or along another axis."""
        parts = [self.matrix(each) for each in operands]
        indices = np.concatenate([each.indices for each in parts], axis)
        return Matrix(self.program, indices, np.concatenate([each.pattern for each in parts], axis))

    def column(self, *operands: Any) -> Matrix:
        """The same entries as one column, each matrix row by row."""
        return self.joined(*(self.matrix(each).reshape(-1, 1) for each in operands))

    def finish(self, *results: Any) -> Routine:
        """The routine that returns these, each row by row."""
        column = self.column(*results)
        if strides(column.indices[:, 0]) != [1]:
            column = column.copy()
        return Routine(self.program, self._arguments, column.indices)

    def apply(self, formula: Callable[..., Any], *operands: Any) -> Any:
        """The matrix, or list of them, that `formula` makes of CasADi symbols; for each of a stack."""
        program, sources = self.program, [self.matrix(each) for each in operands]
        stack = np.broadcast_shapes(*(each.shape[:-2] for each in sources))
        symbols = [ca.SX.sym("a", _sparsity(each.outline)) for each in sources]
        found = formula(*symbols)
        is_list = isinstance(found, list | tuple)
        outputs = [ca.SX(each) for each in (found if is_list else [found])]
        # One more entry on each side, so that neither is ever empty.
        function = ca.Function(
            "formula", [_entries(*symbols, ca.SX.sym("spare"))], [_entries(*outputs, ca.SX(0))], {"cse": True}
        )
        function = program.functions.setdefault(function.serialize(), function)
        arguments = program.allocate(*stack, function.nnz_in(0))
        results = program.allocate(*stack, function.nnz_out(0))
        if sources:
            given = [np.broadcast_to(a.indices, (*stack, *a.shape[-2:]))[..., a.outline] for a in sources]
            program.copy(arguments[..., :-1], np.concatenate(given, axis=-1))
        if results.size:
            rows = (each.reshape(-1, each.shape[-1]) for each in (arguments, results))
            program.statements.append(Evaluate(function, *rows))
        parts = np.split(results, np.cumsum([each.nnz() for each in outputs]), axis=-1)
        matrices = [self._with_zeros(*each) for each in zip(parts, outputs, strict=False)]
        return matrices if is_list else matrices[0]

    def update(self, targets: list[Matrix], formula: Callable[..., Any], *operands: Any) -> None:
        """Assign to each target its part of `formula(*targets, *operands)`."""
        self.assign(targets, self.apply(formula, *targets, *operands))

    def assign(self, targets: Any, values: Any) -> None:
        for target, value in zip(targets, values, strict=True):
            target.assign(value)

    def flag(self, condition: Callable[..., Any], *operands: Any) -> Matrix:
        flag: Matrix = self.apply(lambda *symbols: ca.densify(ca.SX(condition(*symbols)) != 0), *operands)
        return flag

    def when(self, flag: Matrix) -> Any:
        """A context whose statements run only if the flag is set."""
        return self.program.branch(flag.indices, repeats=False)

    def rarely(self, flag: Matrix, write: Callable[[], object]) -> None:
        """`when`, in a form that an `Inliner` can leave out."""
        with self.when(self.flag(lambda value: value, flag)):
            write()

    @contextmanager
    def repeat_while(self, condition: Callable[..., Any], *variables: Matrix) -> Iterator[None]:
        flag = self.flag(condition, *variables)
        with self.program.branch(flag.indices, repeats=True):
            yield
            flag.assign(self.flag(condition, *variables))

    def python(self, function: Callable[..., object], *operands: Any) -> None:
        """Call back with the operands as arrays. What it writes into a variable's array is assigned."""
        matrices = [self.matrix(each) for each in operands]
        regular = [each if strides(each.indices) is not None else each.copy() for each in matrices]
        self.program.statements.append(Callback(function, [each.indices for each in regular]))

    def fail_if(self, flag: Matrix, error: type[Exception], message: str) -> None:
        def fail() -> None:
            raise error(message)

        with self.when(flag):
            self.python(fail)

    def _with_zeros(self, entries: Indices, output: Any) -> Matrix:
        shape = (*entries.shape[:-1], *output.shape)
        if output.is_dense():
            return Matrix(self.program, entries.reshape(shape))
        pattern = np.zeros(output.shape, dtype=bool)
        pattern[output.sparsity().get_triplet()] = True
        matrix = Matrix(self.program, self.program.allocate(*shape), pattern)
        self.program.copy(matrix.indices[..., pattern], entries)
        return matrix


def _sparsity(pattern: Any) -> Any:
    if pattern.all():
        return ca.Sparsity.dense(*pattern.shape)
    return ca.Sparsity.triplet(*pattern.shape, *(each.tolist() for each in np.nonzero(pattern)))


def _entries(*matrices: Any) -> Any:
    """All that can differ from zero, row by row, as one column."""
    return ca.vertcat(*(ca.sparsity_cast(each.T, ca.Sparsity.dense(each.nnz(), 1)) for each in matrices))
