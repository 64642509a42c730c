"""A routine's statements as one LLVM module: `void entry(workspace, tables, callback)`.

Each statement is a loop over a table of indices into the workspace. The tables are data and not code, so the
time to compile does not grow with the size of the matrices.
"""

import ctypes
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.native.llvm_ir import function_ir

_BODIES = {
    "copy": "%value = load double, ptr %at1\nstore double %value, ptr %at0",
    "copy_runs": "%bytes = shl i64 %index2, 3\n"
    "call void @llvm.memmove.p0.p0.i64(ptr %at0, ptr %at1, i64 %bytes, i1 false)",
    "add": "%old = load double, ptr %at0\n%value = load double, ptr %at1\n"
    "%term = fmul double %factor, %value\n%sum = fadd double %old, %term\nstore double %sum, ptr %at0",
}


class Module:
    """Collects the code, the tables and the callbacks. It looks like a function to `Compilation`."""

    def __init__(self) -> None:
        self.callbacks: list[Any] = []
        self._tables: list[NDArray[np.int32]] = [np.zeros(0, np.int32)]
        self._table_size = 0
        self._lines: list[str] = []
        self._loops: dict[str, str] = {}
        self._functions: dict[Any, str] = {}
        self._libraries: set[str] = set()

    def loop(self, name: str, table: NDArray[np.int64], factor: float = 0.0, body: str = "") -> None:
        """Run a body for each row of the table. It finds the row in %index0..., as addresses in %at0..."""
        if name not in self._loops:
            self._loops[name] = _loop_ir(name, table.shape[1], body or _BODIES[name])
        first = self._emit(f"getelementptr i32, ptr %tables, i64 {self._table_size}")
        number = f"0x{struct.pack('>d', factor).hex()}"
        self._lines.append(f"call void @{name}(ptr %work, ptr {first}, i64 {table.size}, double {number})")
        self._tables.append(table.astype(np.int32).ravel())
        self._table_size += table.size

    def evaluate(self, function: Any, table: NDArray[np.int64]) -> None:
        name = self._functions.setdefault(function, f"formula{len(self._functions)}")
        self.loop(f"each_{name}", table, body=f"call void @{name}(ptr %at0, ptr %at1)")

    def call(self, name: str, table: NDArray[np.int64]) -> None:
        arguments = ", ".join(f"ptr %at{column}" for column in range(table.shape[1]))
        self._libraries.add(name)
        self.loop(name, table, body=f"call void inttoptr (i64 <{name}> to ptr)({arguments})")

    def call_back(self, statement: Any) -> None:
        """The routine ends at once unless the callback returns true."""
        answer = self._emit(f"call i32 %callback(i32 {len(self.callbacks)})")
        succeeded = self._emit(f"icmp eq i32 {answer}, 1")
        label = f"resume{len(self.callbacks)}"
        self._lines += [f"br i1 {succeeded}, label %{label}, label %end", f"{label}:"]
        self.callbacks.append(statement)

    @contextmanager
    def branch(self, flag: int, *, repeats: bool) -> Iterator[None]:
        test, body, after = (f"{name}{len(self._lines)}" for name in ("test", "body", "after"))
        self._lines += [f"br label %{test}", f"{test}:"]
        address = self._emit(f"getelementptr i64, ptr %work, i64 {flag}")
        is_set = self._emit(f"icmp ne i64 {self._emit(f'load i64, ptr {address}')}, 0")
        self._lines += [f"br i1 {is_set}, label %{body}, label %{after}", f"{body}:"]
        yield
        self._lines += [f"br label %{test if repeats else after}", f"{after}:"]

    def tables(self) -> NDArray[np.int32]:
        if len(self._tables) > 1:
            self._tables = [np.concatenate(self._tables)]
        return self._tables[0]

    def n_instructions(self) -> int:
        return sum(function.n_instructions() for function in self._functions)

    def serialize(self) -> str:
        return self._skeleton() + "".join(function.serialize() for function in self._functions)

    def ir(self) -> str:
        skeleton = self._skeleton()
        for name in self._libraries:
            skeleton = skeleton.replace(f"<{name}>", str(ctypes.cast(fortran(name), ctypes.c_void_p).value))
        return skeleton + "".join(function_ir(*each) for each in self._functions.items())

    def _skeleton(self) -> str:
        return "\n".join(
            [
                "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)",
                *self._loops.values(),
                "define void @entry(ptr %work, ptr %tables, ptr %callback) {",
                *self._lines,
                "br label %end\nend:\nret void\n}\n",
            ]
        )

    def _emit(self, operation: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {operation}")
        return name


def _loop_ir(name: str, columns: int, body: str) -> str:
    row = "".join(
        f"%cell{k} = getelementptr i32, ptr %row, i64 {k}\n%short{k} = load i32, ptr %cell{k}\n"
        f"%index{k} = zext i32 %short{k} to i64\n%at{k} = getelementptr double, ptr %work, i64 %index{k}\n"
        for k in range(columns)
    )
    return (
        f"define void @{name}(ptr %work, ptr %table, i64 %size, double %factor) noinline nounwind {{\n"
        "start:\nbr label %next\nnext:\n%done = phi i64 [0, %start], [%after, %next]\n"
        f"%row = getelementptr i32, ptr %table, i64 %done\n{row}{body}\n"
        f"%after = add i64 %done, {columns}\n%more = icmp ult i64 %after, %size\n"
        "br i1 %more, label %next, label %end\nend:\nret void\n}"
    )


@cache
def fortran(name: str) -> Any:
    """SciPy offers the addresses to Cython. It is imported only now, since that takes long."""
    blas, lapack = (import_module(f"scipy.linalg.cython_{each}").__pyx_capi__ for each in ("blas", "lapack"))
    capsule = blas.get(name) or lapack[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.PYFUNCTYPE(None)(pointer(capsule, label(capsule)))
