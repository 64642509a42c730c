"""A loop over the rows of a table inside a routine, so that a block of steps is one call."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.routine_ir import Module
from softgauge_estimators.native.statements import Action, Indices, Workspace, as_slice
from softgauge_estimators.native.writer import Writer


@dataclass
class _MoveRow:
    """Copies the row of a table whose number is work[counter] to `row`, or else from it."""

    counter: int
    table: Indices
    row: Indices
    is_read: bool

    def bind(self, work: Workspace) -> Action:
        table = work[as_slice(self.table.ravel())].reshape(self.table.shape)
        row = work[as_slice(self.row)]

        def move() -> None:
            entries = table[int(work[self.counter])]
            np.copyto(*((row, entries) if self.is_read else (entries, row)))

        return move

    def write(self, module: Module) -> None:
        ends = "ptr %at2, ptr %entries" if self.is_read else "ptr %entries, ptr %at2"
        body = f"""%counted = load double, ptr %at0
            %number = fptosi double %counted to i64
            %skipped = mul i64 %number, %index3
            %entries = getelementptr double, ptr %at1, i64 %skipped
            %bytes = shl i64 %index3, 3
            call void @llvm.memmove.p0.p0.i64({ends}, i64 %bytes, i1 false)"""
        operands = np.array([[self.counter, self.table[0, 0], self.row[0], len(self.row)]])
        module.loop("read_row" if self.is_read else "write_row", operands, body=body)


@contextmanager
def each_row(
    writer: Writer, count: Matrix, read: Sequence[Matrix], written: Matrix
) -> Iterator[tuple[list[Matrix], Matrix]]:
    """The body gets a row of each table in `read`, and one to fill for `written`, all as columns.

    The tables are contiguous. The body can end the loop by lowering `count`.
    """
    counter = writer.matrix(0.0).copy()
    rows = [writer.variable(table.shape[1], 1) for table in read]
    result = writer.variable(written.shape[1], 1)

    def move(table: Matrix, row: Matrix, *, is_read: bool) -> None:
        writer.program.statements.append(
            _MoveRow(counter.indices.item(), table.indices, row.indices[:, 0], is_read)
        )

    with writer.repeat_while(lambda counter, count: counter < count, counter, count):
        for table, row in zip(read, rows, strict=True):
            move(table, row, is_read=True)
        yield rows, result
        move(written, result, is_read=False)
        writer.update([counter], lambda counter: [counter + 1])
