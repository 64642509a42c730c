"""When and whether formulas are compiled, and the machine code that this process holds."""

import hashlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal
from weakref import WeakValueDictionary

from softgauge_estimators.native.llvm_ir import DECLARATIONS, UnsupportedError

log = logging.getLogger("softgauge.native")

Mode = Literal["on_demand", "background", "off"]

EVALUATIONS_BEFORE_COMPILING = 500
"""Compiling costs some thousand interpreted evaluations, so a short run is better off without it."""
_MOST_INSTRUCTIONS = 150_000
"""A longer formula would take minutes to compile."""

_mode: Mode = "on_demand"
_evaluations_needed = 0
_lock = threading.Lock()
_compiled: "WeakValueDictionary[bytes, MachineCode]" = WeakValueDictionary()


@contextmanager
def compiling(mode: Mode) -> Iterator[None]:
    """For the whole process. In the `background` no step waits for the compiler; `off` only interprets."""
    global _mode
    before, _mode = _mode, mode
    try:
        yield
    finally:
        _mode = before


@contextmanager
def compiling_after(evaluations: int) -> Iterator[None]:
    """For a caller who knows that its formulas will not be used for long."""
    global _evaluations_needed
    before, _evaluations_needed = _evaluations_needed, evaluations
    try:
        yield
    finally:
        _evaluations_needed = before


class MachineCode:
    """One compiled module. Its code lives as long as this object."""

    def __init__(self, module_ir: str) -> None:
        import llvmlite.binding as llvm

        machine = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        self._context = llvm.create_context()
        module = llvm.parse_assembly(DECLARATIONS + module_ir, self._context)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("entry")

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if (engine := vars(self).get("_engine")) and not is_finalizing():  # it must go before its context
            engine.close()


class Compilation:
    """Turns a CasADi function into machine code once it has been evaluated often enough."""

    def __init__(self, function: Any, module_ir: Callable[[Any], str]) -> None:
        """`module_ir` gives, for the function, a module whose entry point is named `entry`."""
        self._function = function
        self._module_ir = module_ir
        self._evaluations = 0
        self._is_requested = False
        self.code: MachineCode | None = None

    def note(self, evaluations: int = 1) -> MachineCode | None:
        """Count evaluations that are about to be made. Returns the code if there is any by now."""
        self._evaluations += evaluations
        if self._is_requested or _mode == "off":
            return self.code
        if self._evaluations >= max(_evaluations_needed, EVALUATIONS_BEFORE_COMPILING):
            self._is_requested = True
            if _mode == "background":
                threading.Thread(target=self._compile, name="compiler").start()
            else:
                self._compile()
        return self.code

    def _compile(self) -> None:
        function = self._function
        with _lock:
            if function.n_instructions() > _MOST_INSTRUCTIONS or not _can_execute():
                return
            key = hashlib.sha256(f"{self._module_ir.__qualname__}{function.serialize()}".encode()).digest()
            try:
                self.code = _compiled[key] = _compiled.get(key) or MachineCode(self._module_ir(function))
            except UnsupportedError as error:
                log.debug("a formula stays interpreted: %s", error)


@cache
def _can_execute() -> bool:
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        cause = "this process may not execute memory" if isinstance(error, PermissionError) else error
        log.warning("the equations are interpreted, which is slower and changes no result: %s", cause)
        return False
    return True
