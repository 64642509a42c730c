"""Symbolic scalars and the functions of the model language. The functions also take plain numbers."""

import operator
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import casadi as ca

from softgauge_estimators.errors import ModelError

Value: TypeAlias = "Expr | float"
POWER_HINT = "`^` is not a power in Python; write ** instead, as in x**2"


def _binary(
    operation: str, function: Callable[[Any, Any], Any], *, swap: bool = False
) -> Callable[["Expr", Value], "Expr"]:
    def method(self: "Expr", other: Value) -> "Expr":
        if not isinstance(other, Expr | Real):
            return NotImplemented  # type: ignore[no-any-return]
        operands = (other, self) if swap else (self, other)
        return _combined(operation, function, *operands)

    return method


class Expr:
    """A formula in a model's quantities.

    A bare CasADi symbol would do, but `math.exp` turns one into NaN without a word. This one refuses.
    It also keeps the `operation` and the `operands` that it was written with, which CasADi simplifies away,
    so that a unit slip or a missing value can be traced to its place.
    """

    def __init__(
        self, sx: Any, name: str | None = None, operation: str = "", operands: tuple[Value, ...] = ()
    ) -> None:
        self.sx = sx
        self.name = name
        self.operation = operation
        self.operands = operands
        self.has_root: bool = operation == "root" or any(
            getattr(each, "has_root", False) for each in operands
        )

    __add__ = _binary("+", operator.add)
    __radd__ = _binary("+", operator.add, swap=True)
    __sub__ = _binary("-", operator.sub)
    __rsub__ = _binary("-", operator.sub, swap=True)
    __mul__ = _binary("*", operator.mul)
    __rmul__ = _binary("*", operator.mul, swap=True)
    __truediv__ = _binary("/", operator.truediv)
    __rtruediv__ = _binary("/", operator.truediv, swap=True)
    __pow__ = _binary("**", operator.pow)
    __rpow__ = _binary("**", operator.pow, swap=True)
    __lt__ = _binary("compare", operator.lt)
    __le__ = _binary("compare", operator.le)
    __gt__ = _binary("compare", operator.gt)
    __ge__ = _binary("compare", operator.ge)
    __eq__ = _binary("compare", operator.eq)  # type: ignore[assignment]
    __ne__ = _binary("compare", operator.ne)  # type: ignore[assignment]
    __and__ = _binary("logic", ca.logic_and)
    __or__ = _binary("logic", ca.logic_or)
    __hash__ = object.__hash__

    def __neg__(self) -> "Expr":
        return _combined("sign", operator.neg, self)

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return _combined("sign", ca.fabs, self)

    def __invert__(self) -> "Expr":
        return _combined("logic", ca.logic_not, self)

    def __call__(self, *arguments: object) -> NoReturn:
        raise ModelError(f"{self!r} is not a function; is a * missing before the bracket?")

    def __xor__(self, other: object) -> NoReturn:
        raise ModelError(POWER_HINT)

    __rxor__ = __xor__

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"Python's `if`, `and`, `or`, `min` and `max` cannot decide on {self!r}, which has no "
            "value yet; use where(condition, a, b), &, |, minimum and maximum from softgauge"
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"{self!r} has no value yet, so `float` and the `math` module cannot take it; "
            "use exp, log, sqrt, lookup and the other functions from softgauge"
        )

    def __getattr__(self, name: str) -> Callable[[], "Expr"]:
        # NumPy applies np.exp and its like to an object by calling the method of that name.
        if name not in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh"):
            raise AttributeError(f"a model's symbol has no attribute {name!r}")
        return lambda: _combined(name, getattr(ca, name), self)

    def __repr__(self) -> str:
        """Its name or what it is made of. CasADi's own text of a formula is of no use in a message."""
        names = [each.name for each in parts_of([self], stop_at_names=True) if each.name]
        return self.name or "a formula of " + (", ".join(names[:5]) or "numbers")


def symbolic(value: Value, role: str = "an operand") -> Any:
    """The CasADi scalar behind a formula or a number."""
    if isinstance(value, Expr):
        return value.sx
    if not isinstance(value, Real) or value != value:
        raise ModelError(f"{role} must be a number or a formula of the model's quantities, not {value!r}")
    return ca.SX(float(value))


def as_formula(value: Value, role: str = "an operand") -> Expr:
    return value if isinstance(value, Expr) else Expr(symbolic(value, role))


def named(formula: Expr, name: str) -> Expr:
    """The same value as a quantity of its own, as an output is."""
    return Expr(formula.sx, name, "named", (formula,))


def parts_of(formulas: Iterable[Value], *, stop_at_names: bool = False) -> list[Expr]:
    """Every part of these formulas once, each after its operands."""
    ordered = []
    seen = set()
    pending = [(each, False) for each in reversed([*formulas])]  # a long sum is too deep for recursion
    while pending:
        part, expanded = pending.pop()
        if not isinstance(part, Expr):
            continue
        if expanded:
            ordered.append(part)
        elif id(part) not in seen:
            seen.add(id(part))
            pending.append((part, True))
            if not (stop_at_names and part.name):
                pending += [(each, False) for each in reversed(part.operands)]
    return ordered


def apply(operation: str, function: Callable[..., Any], *arguments: Value) -> Any:
    """A CasADi function of formulas, which gives a number if they all are numbers."""
    result = _combined(operation, function, *arguments)
    return result if any(isinstance(argument, Expr) for argument in arguments) else float(result.sx)


def _combined(operation: str, function: Callable[..., Any], *operands: Value) -> Expr:
    return Expr(function(*(symbolic(each) for each in operands)), None, operation, operands)


def exp(x: Value) -> Any:
    return apply("exp", ca.exp, x)


def log(x: Value) -> Any:
    """The natural logarithm."""
    return apply("log", ca.log, x)


def log10(x: Value) -> Any:
    return apply("log10", ca.log10, x)


def sqrt(x: Value) -> Any:
    return apply("sqrt", ca.sqrt, x)


def sin(x: Value) -> Any:
    return apply("sin", ca.sin, x)


def cos(x: Value) -> Any:
    return apply("cos", ca.cos, x)


def tanh(x: Value) -> Any:
    return apply("tanh", ca.tanh, x)


def minimum(a: Value, b: Value) -> Any:
    # Not fmin, which would hide a NaN in `a` behind a believable `b`.
    return where(b < a, b, a)


def maximum(a: Value, b: Value) -> Any:
    return where(b > a, b, a)


def where(condition: Value, then: Value, otherwise: Value) -> Any:
    """The `if` of the model language. A NaN in the branch not taken does no harm."""
    chosen = apply("where", ca.if_else, condition, then, otherwise)
    if isinstance(condition, Expr) and condition.operation == "compare" and condition.has_root:
        # A comparison with NaN is false, which would hide a failed root behind a believable `otherwise`.
        left, right = map(symbolic, condition.operands)
        chosen.sx = ca.if_else(ca.logic_or(left < right, left >= right), chosen.sx, float("nan"))
    return chosen
