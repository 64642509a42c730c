"""The base of the estimators whose step is written once, in formulas, and runs as one call."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca

from softgauge_estimators.fast_tuples import maker
from softgauge_estimators.model.integration import STABLE_STEP, Integrator
from softgauge_estimators.model.kernel import Array, Kernel
from softgauge_estimators.model.system import System
from softgauge_estimators.native.inliner import Inliner
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import Observer, SettingsT, Step, Tick
from softgauge_estimators.observers.numerics.linearization import nominal, slices

_LARGEST_FUSED_SIZE = 10
_MOST_FUSED_SUBSTEPS = 4
_MOST_OFFERED_INSTRUCTIONS = 12_000
_RATE_MARGIN = 1.5
"""How much faster than at the nominal point the process may become within the fused step."""
_new_step = maker(Step)


class FusedObserver(Observer[SettingsT]):
    """Tries one formula without loops for the ordinary step, and takes the general step where that fails."""

    memory_size: int

    def step(self, memory: Array, tick: Tick) -> Step:
        if (fused := self._fused) is not None:
            # Spelled out, since calling the kernel would take longer than its compiled mathematics.
            (before, dt, held, u, y, p), evaluate, results = fused.buffers.views
            before[:] = memory
            dt[0], held[:], u[:], y[:], p[:] = tick
            evaluate()
            if results.item(-1):
                return self._as_step(results.copy())
        return self._general_step(memory, tick)

    @cached_property
    def step_kernel(self) -> Kernel | None:  # type: ignore[override]
        if type(self).step is not FusedObserver.step or self._fused is None:
            return None
        return self._fused if self._fused.function.n_instructions() <= _MOST_OFFERED_INSTRUCTIONS else None

    @abstractmethod
    def _general_step(self, memory: Array, tick: Tick) -> Step: ...

    @abstractmethod
    def _can_fuse(self) -> bool: ...

    @abstractmethod
    def _fuse(self, memory: Any, tick: Any) -> list[Any]:
        """For these symbols, the outputs of `step_kernel`."""

    @cached_property
    def _fused(self) -> Kernel | None:
        if not self._can_fuse():
            return None
        memory, *tick = (ca.SX.sym("a", size) for size in self._argument_sizes())
        return Kernel([memory, *tick], self._fuse(memory, Tick._make(tick)))

    @cached_property
    def _result_parts(self) -> list[slice]:
        count = len(self.system.measurements)
        return slices(self.memory_size, count, count)

    def _as_step(self, results: Array, rates: Array | None = None, problem: str | None = None) -> Step:
        """From results that start with the memory, the innovations and their variances."""
        memory, innovations, variances = self._result_parts
        return _new_step((results[memory], results[innovations], results[variances], rates, problem))

    def _argument_sizes(self) -> list[int]:
        return [self.memory_size, *tick_sizes(self.system)]


class CompiledObserver(FusedObserver[SettingsT]):
    """`write` gives the general step's routine, and the fused step of a small model that is not stiff."""

    @abstractmethod
    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        """With a `Writer` or an `Inliner`: the memory, the innovations, their variances, and any more."""

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        return self._as_step(self._routine(memory, *tick))

    def _can_fuse(self) -> bool:
        return self.system.size <= _LARGEST_FUSED_SIZE and self._reach <= STABLE_STEP * _MOST_FUSED_SUBSTEPS

    def _fuse(self, memory: Any, tick: Any) -> list[Any]:
        inliner = Inliner(self._fused_substeps())
        return [*self.write(inliner, memory, tick)[:3], inliner.trusted]

    def _fused_substeps(self) -> int:
        return min(max(1, math.ceil(self._reach)), _MOST_FUSED_SUBSTEPS)

    @cached_property
    def _reach(self) -> float:
        """The period times the fastest rate that the fused step allows for."""
        rate = self.system.shared("nominal rate", lambda: Integrator(self.system).rate(*nominal(self.system)))
        return _RATE_MARGIN * rate * self.period

    @cached_property
    def _routine(self) -> Routine:
        writer = Writer()
        memory, *tick = writer.arguments(*self._argument_sizes())
        return writer.finish(*self.write(writer, memory, Tick._make(tick)))


def tick_sizes(system: System) -> list[int]:
    return [1, len(system.inputs), len(system.inputs), len(system.measurements), len(system.parameters)]
