"""The five statements of a routine. Each can be interpreted (`bind`) or written as LLVM's IR (`write`).

All work on one array of doubles, the workspace, and know their operands by their indices in it. Both forms do
the same operations in the same order, and call the same BLAS, so they give the same numbers.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from softgauge_estimators.native.routine_ir import Module, fortran

Indices: TypeAlias = NDArray[np.int64]
Workspace: TypeAlias = NDArray[np.float64]
Action: TypeAlias = Callable[[], object]

_STATEMENT_COST_INSTRUCTIONS = 500
_SHORTEST_MEAN_RUN = 12
"""From this length on, neighbouring entries are quicker to copy as a block than one by one."""


class Statement(Protocol):
    def bind(self, work: Workspace) -> Action: ...

    def write(self, module: Module) -> None: ...


@dataclass
class Copy:
    """work[targets] = work[sources], or with a factor, += factor * work[sources]. The two do not overlap."""

    targets: Indices
    sources: Indices
    factor: float | None = None

    def bind(self, work: Workspace) -> Action:
        targets, sources = as_slice(self.targets), as_slice(self.sources)

        def copy() -> None:
            work[targets] = work[sources]

        def add() -> None:
            work[targets] += self.factor * work[sources]  # type: ignore[operator]

        return copy if self.factor is None else add

    def write(self, module: Module) -> None:
        targets, sources = self.targets, self.sources
        starts = np.flatnonzero(np.r_[True, (np.diff(targets) != 1) | (np.diff(sources) != 1)])
        if self.factor is not None:
            module.loop("add", np.c_[targets, sources], self.factor)
        elif len(targets) >= _SHORTEST_MEAN_RUN * len(starts):
            module.loop(
                "copy_runs", np.c_[targets[starts], sources[starts], np.diff([*starts, len(targets)])]
            )
        else:
            module.loop("copy", np.c_[targets, sources])


@dataclass
class Evaluate:
    """A CasADi function from each row of `arguments` to that row of `results`. Both are contiguous."""

    function: Any
    arguments: Indices
    results: Indices

    def bind(self, work: Workspace) -> Action:
        count = len(self.results)
        buffer, evaluate = (self.function.map(count) if count > 1 else self.function).buffer()
        buffer.set_arg(0, work[as_slice(self.arguments.ravel())].data)
        buffer.set_res(0, work[as_slice(self.results.ravel())].data)
        action = partial(evaluate)
        vars(action)["buffer"] = buffer  # `evaluate` does not keep it alive
        return action

    def write(self, module: Module) -> None:
        module.evaluate(self.function, np.c_[self.arguments[:, 0], self.results[:, 0]])


@dataclass
class Call:
    """A routine of BLAS or LAPACK, once for each row of `arguments`. Fortran takes them all by address."""

    name: str
    arguments: Indices

    def bind(self, work: Workspace) -> Action:
        addresses = (work.ctypes.data + work.itemsize * self.arguments).tolist()
        rows = [tuple(map(ctypes.c_void_p, row)) for row in addresses]

        def call() -> None:
            function = fortran(self.name)
            for row in rows:
                function(*row)

        return call

    def write(self, module: Module) -> None:
        module.call(self.name, self.arguments)


@dataclass
class Callback:
    """Python, for what is rare. It gets views of the workspace to read and to fill, and may raise."""

    function: Callable[..., object]
    operands: list[Indices]

    def bind(self, work: Workspace) -> Action:
        return partial(self.function, *(_view(work, each) for each in self.operands))

    def write(self, module: Module) -> None:
        module.call_back(self)


@dataclass
class Branch:
    """Runs its body if, or while, any bit of work[flag] is set."""

    flag: int
    repeats: bool
    tally: "Tally"
    body: list[Statement] = field(default_factory=list)

    def bind(self, work: Workspace) -> Action:
        bits = work.view(np.int64).data
        body = cache(lambda: interpreter(self.body, work, self.tally))  # many are never entered

        def run() -> None:
            while bits[self.flag]:
                body()()
                if not self.repeats:
                    break

        return run

    def write(self, module: Module) -> None:
        with module.branch(self.flag, repeats=self.repeats):
            for each in self.body:
                each.write(module)


@dataclass
class Tally:
    """How much a routine has been interpreted, counted in CasADi's instructions."""

    instructions: int = 0


def interpreter(statements: list[Statement], work: Workspace, tally: Tally) -> Action:
    actions = [each.bind(work) for each in statements]
    formulas = [each for each in statements if isinstance(each, Evaluate)]
    cost = _STATEMENT_COST_INSTRUCTIONS * len(statements)
    cost += sum(each.function.n_instructions() * len(each.results) for each in formulas)

    def run() -> None:
        tally.instructions += cost
        for action in actions:
            action()

    return run


def as_slice(indices: Indices) -> slice | Indices:
    """A slice if the indices follow each other."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def strides(indices: Indices) -> list[int] | None:
    """The step along each axis, if the indices are evenly spaced."""
    steps = [np.diff(indices, axis=axis) for axis in range(indices.ndim)]
    if any(each.size and each.min() != each.max() for each in steps):
        return None
    return [int(each.flat[0]) if each.size else 1 for each in steps]


def _view(work: Workspace, indices: Indices) -> Workspace:
    steps = strides(indices)
    assert steps is not None
    first = indices.flat[0] if indices.size else 0
    return as_strided(work[first:], indices.shape, [work.itemsize * each for each in steps])
