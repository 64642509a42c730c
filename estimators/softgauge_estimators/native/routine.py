"""A routine: formulas, matrix algebra, loops and branches that run as one call, interpreted or compiled.

It is written by running Python once on `Matrix` objects, whose operations append statements to a
`RoutineBody`.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from softgauge_estimators.native.jit import EVALUATIONS_BEFORE_COMPILING, Compilation, MachineCode
from softgauge_estimators.native.routine_ir import Module
from softgauge_estimators.native.statements import (
    Branch,
    Copy,
    Indices,
    Statement,
    Tally,
    Workspace,
    as_slice,
    interpreter,
)

_CACHE_LINE_DOUBLES = 8
_COMPILING_COST = 5000
"""Compiling an instruction takes about as long as interpreting it this often."""
_FIXED_COMPILING_INSTRUCTIONS = 2000
_LARGEST_BRIEF_WORKSPACE = 500_000
"""A routine with more doubles takes milliseconds, so other threads may run meanwhile."""


class RoutineBody:
    """The statements so far, and the layout of their workspace, which starts as zeros and constants."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.size = 0
        self.tally = Tally()
        self.constants: list[tuple[Indices, Any]] = []
        self.functions: dict[str, Any] = {}
        """By their serialised form, so that a formula that is used twice is compiled once."""
        self._scalars: dict[bytes, int] = {}

    def allocate(self, *shape: int) -> Indices:
        count = int(np.prod(shape))
        if count > _CACHE_LINE_DOUBLES:
            self.size += -self.size % _CACHE_LINE_DOUBLES
        self.size += count
        return np.arange(self.size - count, self.size).reshape(shape)

    def scalar(self, value: float | str) -> int:
        """The index of a constant for Fortran: a double, an integer or a letter."""
        if isinstance(value, str):
            raw = value.encode()
        else:
            raw = (np.float64(value) if isinstance(value, float) else np.int32(value)).tobytes()
        raw = raw.ljust(8, b"\0")
        if raw not in self._scalars:
            self._scalars[raw] = self.size
            self.constants.append((self.allocate(1), np.frombuffer(raw)))
        return self._scalars[raw]

    def copy(self, targets: Indices, sources: Indices | int, factor: float | None = None) -> None:
        if targets.size:
            self.statements.append(
                Copy(targets.ravel(), np.broadcast_to(sources, targets.shape).ravel(), factor)
            )

    @contextmanager
    def branch(self, flag: Indices, *, repeats: bool) -> Iterator[None]:
        branch, outer = Branch(flag.item(), repeats, self.tally), self.statements
        outer.append(branch)
        self.statements = branch.body
        yield
        self.statements = outer


class Routine:
    """Called like a `Kernel`: with flat arrays, for one new flat array.

    It is compiled once interpreting has cost about as much as compiling will.
    """

    def __init__(self, program: RoutineBody, arguments: Sequence[Indices], results: Indices) -> None:
        """Each argument, and the results, are contiguous."""
        self._program = program
        self._arguments = [as_slice(each.ravel()) for each in arguments]
        self._results = as_slice(results.ravel())
        self._threads = threading.local()
        self._module = Module()
        for statement in program.statements:
            statement.write(self._module)
        self.compilation = Compilation(self._module, Module.ir)
        self._compiling_cost = _COMPILING_COST * (
            _FIXED_COMPILING_INSTRUCTIONS + self._module.n_instructions()
        )

    def __call__(self, *arguments: Any) -> Workspace:
        try:
            slots, run, results = self._threads.parts
        except AttributeError:
            slots, run, results = self._threads.parts = self._new_workspace()
        for index, slot in enumerate(slots):
            slot[...] = arguments[index]
        run()
        found: Workspace = results.copy()
        return found

    def _new_workspace(self) -> tuple[list[Workspace], Callable[[], None], Workspace]:
        # BLAS may round differently at another alignment.
        space = np.zeros(self._program.size + _CACHE_LINE_DOUBLES)
        work = space[-space.ctypes.data // space.itemsize % _CACHE_LINE_DOUBLES :]
        for indices, values in self._program.constants:
            work[indices] = values
        tally = self._program.tally
        run = interpreter(self._program.statements, work, tally)
        slots, results = [work[each] for each in self._arguments], work[self._results]

        def interpret() -> None:
            with np.errstate(all="ignore"):
                run()
            spent, tally.instructions = tally.instructions, 0
            if code := self.compilation.note(
                1 + EVALUATIONS_BEFORE_COMPILING * spent // self._compiling_cost
            ):
                self._threads.parts = slots, self._native(code, work), results

        return slots, interpret, results

    def _native(self, code: MachineCode, work: Workspace) -> Callable[[], None]:
        callbacks = [statement.bind(work) for statement in self._module.callbacks]
        errors: list[BaseException] = []

        def call_back(index: int) -> bool:
            try:
                with np.errstate(all="ignore"):
                    callbacks[index]()
            except BaseException as error:  # it cannot pass through machine code
                errors.append(error)
            return not errors

        prototype = ctypes.PYFUNCTYPE if len(work) <= _LARGEST_BRIEF_WORKSPACE else ctypes.CFUNCTYPE
        addresses = (each.ctypes.data_as(ctypes.c_void_p) for each in (work, self._module.tables()))
        callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(call_back)
        entry = partial(prototype(None)(code.address), *addresses, callback)

        def run() -> None:
            entry()
            if errors:
                raise errors.pop()

        return run
