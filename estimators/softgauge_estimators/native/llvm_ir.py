"""CasADi's instruction list as LLVM's intermediate representation.

Each instruction becomes the same IEEE operation or the same call into the C library, with no fused
multiply-add and no reordering, so the results equal the interpreter's.
"""

import struct
from collections.abc import Sequence
from typing import Any

import casadi as ca

_ARITHMETIC = {
    ca.OP_ADD: "fadd double {a}, {b}",
    ca.OP_SUB: "fsub double {a}, {b}",
    ca.OP_MUL: "fmul double {a}, {b}",
    ca.OP_DIV: "fdiv double {a}, {b}",
    ca.OP_NEG: "fneg double {a}",
    ca.OP_SQ: "fmul double {a}, {a}",
    ca.OP_TWICE: "fadd double {a}, {a}",
    ca.OP_INV: "fdiv double 1.0, {a}",
}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_LOGIC = {ca.OP_AND: "and", ca.OP_OR: "or"}
_INTRINSICS = {"sqrt": "sqrt", "fabs": "fabs", "copysign": "copysign", "fmin": "minnum", "fmax": "maxnum"}
_LIBRARY = (
    "exp log pow sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh "
    "floor ceil fmod remainder erf log1p expm1 hypot"
)
_CALLS = {
    **{getattr(ca, f"OP_{name.upper()}"): name for name in _LIBRARY.split()},
    **{getattr(ca, f"OP_{name.upper()}"): f"llvm.{llvm}.f64" for name, llvm in _INTRINSICS.items()},
    ca.OP_CONSTPOW: "pow",
}
_BINARY_CALLS = {
    "pow",
    "atan2",
    "fmod",
    "remainder",
    "hypot",
    "llvm.copysign.f64",
    "llvm.minnum.f64",
    "llvm.maxnum.f64",
}

DECLARATIONS = "".join(
    f"declare double @{name}(double{', double' * (name in _BINARY_CALLS)})"
    f"{'' if name.startswith('llvm') else ' nobuiltin nounwind'}\n"
    for name in sorted(set(_CALLS.values()))
)
"""What every module that holds a translated function must declare once."""


class UnsupportedError(Exception):
    """The formula holds an operation that only the interpreter has."""


def function_ir(function: Any, name: str, in_place: Sequence[int] | None = None) -> str:
    """`void name(inputs..., outputs...)`, each a pointer to doubles. No output may overlap an input.

    With `in_place` it is `void name(input)`, and the results replace these entries of the one input.
    """
    body = _Body()
    work: dict[int, str] = {}
    replaced: dict[int, str] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources = function.instruction_input(k)
        targets = function.instruction_output(k)
        if operation == ca.OP_CONST:
            work[targets[0]] = f"0x{struct.pack('>d', function.instruction_constant(k)).hex()}"
        elif operation == ca.OP_INPUT and sources[1] in replaced:
            work[targets[0]] = replaced[sources[1]]
        elif operation == ca.OP_OUTPUT and in_place is not None:
            address = body.address("in", 0, in_place[targets[1]])
            replaced[in_place[targets[1]]] = body.emit(f"load double, ptr {address}")  # dropped if unused
            body.lines.append(f"store double {body.number(work[sources[0]])}, ptr {address}")
        elif operation == ca.OP_INPUT:
            work[targets[0]] = body.emit(f"load double, ptr {body.address('in', *sources)}")
        elif operation == ca.OP_OUTPUT:
            value = body.number(work[sources[0]])
            body.lines.append(f"store double {value}, ptr {body.address('out', *targets)}")
        else:
            work[targets[0]] = body.operate(operation, *(work[each] for each in sources))
    pointers = [f"in{i}" for i in range(function.n_in())]
    pointers += [f"out{i}" for i in range(function.n_out())] if in_place is None else []
    signature = ", ".join(f"ptr noalias %{each}" for each in pointers)
    return "\n".join([f"define void @{name}({signature}) noinline nounwind {{", *body.lines, "ret void\n}\n"])


class _Body:
    """The lines of one function. CasADi holds a truth value as 0 or 1; here it stays a bit (`%b`)."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._negations: dict[str, str] = {}
        self._gated: dict[str, tuple[str, str]] = {}
        """For a value that is zero unless a condition holds: the condition and the value."""

    def emit(self, operation: str, kind: str = "v") -> str:
        name = f"%{kind}{len(self.lines)}"
        self.lines.append(f"{name} = {operation}")
        return name

    def address(self, side: str, argument: int, index: int) -> str:
        return self.emit(f"getelementptr double, ptr %{side}{argument}, i64 {index}")

    def number(self, value: str) -> str:
        return self._select(value, "1.0", "0.0") if value.startswith("%b") else value

    def operate(self, operation: int, a: str, b: str = "0.0") -> str:
        if operation == ca.OP_NOT:
            bit = self._bit(a)
            negation = self.emit(f"xor i1 {bit}, true", "b")
            self._negations[negation] = bit
            return negation
        if operation in _LOGIC:
            return self.emit(f"{_LOGIC[operation]} i1 {self._bit(a)}, {self._bit(b)}", "b")
        if operation == ca.OP_IF_ELSE_ZERO:
            gate = self._bit(a), self.number(b)
            result = self._select(*gate, "0.0")
            self._gated[result] = gate
            return result
        if operation == ca.OP_ADD and a in self._gated and b in self._gated:
            # CasADi writes if_else as a sum of two gated values.
            (first, then), (second, otherwise) = self._gated[a], self._gated[b]
            if self._negations.get(second) == first or self._negations.get(first) == second:
                return self._select(first, then, otherwise)
        return self._on_numbers(operation, self.number(a), self.number(b))

    def _on_numbers(self, operation: int, a: str, b: str) -> str:
        if operation in _ARITHMETIC:
            return self.emit(_ARITHMETIC[operation].format(a=a, b=b))
        if operation in _COMPARISONS:
            return self.emit(f"fcmp {_COMPARISONS[operation]} double {a}, {b}", "b")
        if operation in _CALLS:
            name = _CALLS[operation]
            return self.emit(f"call double @{name}(double {a}{f', double {b}' * (name in _BINARY_CALLS)})")
        if operation == ca.OP_SIGN:
            not_negative = self._select(self._on_numbers(ca.OP_LT, "0.0", a), "1.0", a)
            return self._select(self._on_numbers(ca.OP_LT, a, "0.0"), "-1.0", not_negative)
        if operation == ca.OP_ASSIGN:
            return a
        raise UnsupportedError(f"operation {operation}")

    def _bit(self, value: str) -> str:
        return value if value.startswith("%b") else self.emit(f"fcmp une double {value}, 0.0", "b")

    def _select(self, bit: str, then: str, otherwise: str) -> str:
        return self.emit(f"select i1 {bit}, double {then}, double {otherwise}")
