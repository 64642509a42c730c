"""A sequence of formulas, applied to one array of state for each row of a block.

The interpreter and the machine code run the same stages. Either stops after a stage that raises an event, so
that Python can deal with it, and then goes on from the next stage.
"""

import ctypes
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.native.jit import Compilation
from softgauge_estimators.native.llvm_ir import function_ir

_Array = NDArray[np.float64]

STAGES_PER_ROW = 16
"""A position in a block is row * STAGES_PER_ROW + stage."""
_ENTRY = ctypes.PYFUNCTYPE(ctypes.c_int64)
_CONTROL = ("state", "rows", "row_to", "row_bytes", "out", "out_from", "out_bytes", "first", "last", "count")


class StateLayout:
    """Named fields, one after the other in an array of doubles."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        """`fields` gives the initial values, and so the size, of each."""
        parts = {name: np.ravel(values) for name, values in {"event": 0.0, **fields}.items()}
        self.initial: _Array = np.concatenate(list(parts.values()), dtype=float)
        self.spans: dict[str, slice] = {}
        start = 0
        for name, part in parts.items():
            self.spans[name] = slice(start, start + len(part))
            start += len(part)
        self.column = ca.SX.sym("state", start)
        self.symbols = SimpleNamespace(**{name: self.column[span, 0] for name, span in self.spans.items()})

    def between(self, first: str, last: str) -> slice:
        return slice(self.spans[first].start, self.spans[last].stop)


class Fields:
    """The fields of one state as attributes, each a view of the array."""

    def __init__(self, layout: StateLayout, state: _Array) -> None:
        self._spans = layout.spans
        self._state = state

    def __getattr__(self, name: str) -> _Array:
        if name.startswith("_"):
            raise AttributeError(name)
        view: _Array = self._state[self._spans[name]]
        setattr(self, name, view)
        return view


class StateCopy(NamedTuple):
    """Moves entries of the state. With a `slot`, the target lies that field's value times the length on."""

    source: slice
    target: int
    slot: str | None = None


class Stage(NamedTuple):
    """New values for some fields, all worked out from the old ones; then the copies."""

    updates: Mapping[str, Any]
    event: Any = 0
    copies: Sequence[StateCopy] = ()
    only_if: str | None = None
    """A field. The stage is passed over while it is zero."""


class _Built(NamedTuple):
    function: Any
    targets: NDArray[np.intp]
    copies: list[tuple[slice, int, int | None]]
    gate: int | None


class Fold:
    """The stages as functions. It holds no state, so many users can share one."""

    def __init__(self, layout: StateLayout, stages: Sequence[Stage]) -> None:
        self.layout = layout
        self.stages = [_build(layout, stage) for stage in stages]
        self.compilation = Compilation(self, _module_ir)
        self.buffers = _Buffers(self.stages)

    def n_instructions(self) -> int:
        return sum(stage.function.n_instructions() for stage in self.stages)

    def serialize(self) -> str:
        return repr([(each.function.serialize(), each.targets.tolist(), *each[2:]) for each in self.stages])


class FoldCursor:
    """Runs some of a fold's stages on one state."""

    def __init__(self, fold: Fold, state: _Array, stages: range, row_span: slice, out_span: slice) -> None:
        """A row is copied to `row_span` before the stages, and `out_span` is copied out after them."""
        self._fold = fold
        self._state = state
        self._stages = stages
        self._row_span = row_span
        self._out_span = out_span
        self._control = (ctypes.c_int64 * len(_CONTROL))()
        self._native: Callable[[ctypes.c_int64], int] | None = None
        self.start: Callable[[], int] = partial(self.resume, 0)
        """`resume(0)`, with the least overhead."""
        self.load(np.empty((1, 0)), np.empty((1, 0)))

    def load(self, rows: _Array, out: _Array) -> None:
        """Both have a row for each step and are contiguous. Without columns, nothing is copied."""
        for block, span in ((rows, self._row_span), (out, self._out_span)):
            fits = block.shape[1] in (0, span.stop - span.start) and len(block) == len(rows)
            assert fits and block.flags.c_contiguous and block.dtype == float
        self._rows = rows
        self._out = out
        self.end = len(rows) * STAGES_PER_ROW
        state = self._state.ctypes.data
        self._control[:] = [
            state,
            *(rows.ctypes.data, state + 8 * self._row_span.start, 8 * rows.shape[1]),
            *(out.ctypes.data, state + 8 * self._out_span.start, 8 * out.shape[1]),
            *(self._stages[0], self._stages[-1], len(rows)),
        ]

    def resume(self, position: int) -> int:
        """Runs until `end` or an event. Returns the position after the last stage that ran."""
        if self._native is None:
            rows_left = len(self._rows) - position // STAGES_PER_ROW
            code = self._fold.compilation.note(0 if position else rows_left)
            if code is None:
                return self._interpret(position)
            self._native = partial(_ENTRY(code.address), self._control)
            self.start = partial(self._native, ctypes.c_int64(0))
        return self._native(ctypes.c_int64(position))

    def _interpret(self, position: int) -> int:
        state, stages, buffers = self._state, self._fold.stages, self._fold.buffers.each
        first_row, resumed = divmod(position, STAGES_PER_ROW)
        for row in range(first_row, len(self._rows)):
            if not resumed and self._rows.size:
                state[self._row_span] = self._rows[row]
            for index in range(resumed or self._stages.start, self._stages.stop):
                _, targets, copies, gate = stages[index]
                if gate is not None and not state[gate]:
                    continue
                buffer, evaluate, results = buffers[index]
                buffer.set_arg(0, state.data)
                evaluate()
                state[targets] = results
                for source, target, slot in copies:
                    length = source.stop - source.start
                    target += 0 if slot is None else int(state[slot]) * length
                    state[target : target + length] = state[source]
                if state[0]:
                    return row * STAGES_PER_ROW + index + 1
            if self._out.size:
                self._out[row] = state[self._out_span]
            resumed = 0
        return self.end


class _Buffers(threading.local):
    """The interpreter's work space for each stage, one for each thread."""

    def __init__(self, stages: Sequence[_Built]) -> None:
        self.each = []
        for stage in stages:
            buffer, evaluate = stage.function.buffer()
            results = np.zeros(len(stage.targets))
            buffer.set_res(0, results.data)
            self.each.append((buffer, evaluate, results))


def _build(layout: StateLayout, stage: Stage) -> _Built:
    spans = layout.spans
    targets: list[int] = []
    values = []
    for name, formula in {**stage.updates, "event": stage.event}.items():
        entries = range(spans[name].start, spans[name].stop)
        if entries:
            targets += entries
            values.append(ca.densify(ca.SX.ones(len(entries)) * formula))
    function = ca.Function("stage", [layout.column], [ca.vertcat(*values)], {"cse": True})
    copies = [
        (each.source, each.target, spans[each.slot].start if each.slot else None) for each in stage.copies
    ]
    return _Built(function, np.array(targets), copies, spans[stage.only_if].start if stage.only_if else None)


def _module_ir(fold: Fold) -> str:
    """`Cursor._interpret`, line for line."""
    count = len(fold.stages)
    lines = ["define i64 @entry(ptr %control, i64 %position) {"]
    for index, name in enumerate(_CONTROL):
        kind = "ptr" if name in ("state", "rows", "row_to", "out", "out_from") else "i64"
        lines += [f"%{name}.at = getelementptr i64, ptr %control, i64 {index}"]
        lines += [f"%{name} = load {kind}, ptr %{name}.at"]
    cases = " ".join(f"i64 {index}, label %stage{index}" for index in range(count))
    lines += [
        f"""%first_row = udiv i64 %position, {STAGES_PER_ROW}
        %resumed = urem i64 %position, {STAGES_PER_ROW}
        br label %begin
        begin: br label %loop
        loop: %row = phi i64 [%first_row, %begin], [%next_row, %emit]
        %from = phi i64 [%resumed, %begin], [0, %emit]
        %base = mul i64 %row, {STAGES_PER_ROW}
        %more = icmp slt i64 %row, %count
        br i1 %more, label %choose, label %done
        done: ret i64 %base
        choose: %fresh = icmp eq i64 %from, 0
        br i1 %fresh, label %fetch, label %dispatch
        fetch: %row_offset = mul i64 %row, %row_bytes
        %row_from = getelementptr i8, ptr %rows, i64 %row_offset
        {_move("%row_to", "%row_from", "%row_bytes")}
        br label %dispatch
        dispatch: %stage = phi i64 [%from, %choose], [%first, %fetch]
        switch i64 %stage, label %emit [{cases}]
        stage{count}: br label %emit
        emit: %out_offset = mul i64 %row, %out_bytes
        %out_to = getelementptr i8, ptr %out, i64 %out_offset
        {_move("%out_to", "%out_from", "%out_bytes")}
        %next_row = add i64 %row, 1
        br label %loop"""
    ]
    for index, stage in enumerate(fold.stages):
        lines += _stage_ir(index, stage)
    lines += ["}", "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)"]
    functions = (
        function_ir(each.function, f"f{i}", each.targets.tolist()) for i, each in enumerate(fold.stages)
    )
    return "\n".join([*lines, *functions])


def _stage_ir(n: int, stage: _Built) -> list[str]:
    def load(name: str, index: int) -> str:
        return f"%{name}.at = {_entry(index)}\n%{name} = load double, ptr %{name}.at"

    lines = [f"stage{n}: %past{n} = icmp slt i64 %last, {n}", f"br i1 %past{n}, label %emit, label %gate{n}"]
    if stage.gate is None:
        lines += [f"gate{n}: br label %run{n}"]
    else:
        lines += [f"gate{n}: {load(f'flag{n}', stage.gate)}", f"%open{n} = fcmp une double %flag{n}, 0.0"]
        lines += [f"br i1 %open{n}, label %run{n}, label %stage{n + 1}"]
    lines += [f"run{n}: call void @f{n}(ptr %state)"]
    for k, (source, target, slot) in enumerate(stage.copies):
        name, length = f"copy{n}.{k}", source.stop - source.start
        lines += [f"%{name}.from = {_entry(source.start)}", f"%{name}.base = {_entry(target)}"]
        steps = "0"
        if slot is not None:
            steps = f"%{name}.steps"
            lines += [load(name, slot), f"{steps} = fptosi double %{name} to i64"]
        lines += [f"%{name}.to = getelementptr [{length} x double], ptr %{name}.base, i64 {steps}"]
        lines += [_move(f"%{name}.to", f"%{name}.from", str(8 * length))]
    return [
        *lines,
        load(f"event{n}", 0),
        f"%raised{n} = fcmp une double %event{n}, 0.0",
        f"br i1 %raised{n}, label %stop{n}, label %stage{n + 1}",
        f"stop{n}: %position{n} = add i64 %base, {n + 1}",
        f"ret i64 %position{n}",
    ]


def _entry(index: int) -> str:
    return f"getelementptr double, ptr %state, i64 {index}"


def _move(target: str, source: str, size: str) -> str:
    return f"call void @llvm.memmove.p0.p0.i64(ptr {target}, ptr {source}, i64 {size}, i1 false)"
