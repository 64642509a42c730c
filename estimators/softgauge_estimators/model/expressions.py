"""Symbolic scalars and the functions of the model language. The functions also take plain numbers."""

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import casadi as ca

from softgauge_estimators.errors import ModelError

Value: TypeAlias = "Expr | float"


def _binary(operation: Callable[[Any, Any], Any], *, swap: bool = False) -> Callable[["Expr", Value], "Expr"]:
    def method(self: "Expr", other: Value) -> "Expr":
        if not isinstance(other, Expr | Real):
            return NotImplemented  # type: ignore[no-any-return]
        left, right = self.sx, symbolic(other)
        return Expr(operation(right, left) if swap else operation(left, right))

    return method


class Expr:
    """A formula in a model's quantities.

    A bare CasADi symbol would do, but `math.exp` turns one into NaN without a word. This one refuses.
    """

    def __init__(self, sx: Any, name: str | None = None) -> None:
        self.sx, self.name = sx, name

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, swap=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swap=True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, swap=True)
    __lt__, __le__ = _binary(operator.lt), _binary(operator.le)
    __gt__, __ge__ = _binary(operator.gt), _binary(operator.ge)
    __eq__, __ne__ = _binary(operator.eq), _binary(operator.ne)  # type: ignore[assignment]
    __and__, __or__ = _binary(ca.logic_and), _binary(ca.logic_or)
    __hash__ = object.__hash__

    def __neg__(self) -> "Expr":
        return Expr(-self.sx)

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return Expr(ca.fabs(self.sx))

    def __invert__(self) -> "Expr":
        return Expr(ca.logic_not(self.sx))

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"Python's `if`, `and`, `or`, `min` and `max` cannot decide on {self._subject()}, which has no "
            "value yet; use where(condition, a, b), &, |, minimum and maximum from softgauge"
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"{self._subject()} has no value yet, so `float` and the `math` module cannot take it; "
            "use exp, log, sqrt and the other functions from softgauge"
        )

    def __getattr__(self, name: str) -> Callable[[], "Expr"]:
        # NumPy applies np.exp and its like to an object by calling the method of that name.
        if name not in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh"):
            raise AttributeError(f"a model's symbol has no attribute {name!r}")
        return lambda: Expr(getattr(ca, name)(self.sx))

    def __repr__(self) -> str:
        return self.name or f"Expr({self.sx})"

    def _subject(self) -> str:
        return self.name or "a formula of " + ", ".join(each.name() for each in ca.symvar(self.sx)[:5])


def symbolic(value: Value, role: str = "an operand") -> Any:
    """The CasADi scalar behind a formula or a number."""
    if isinstance(value, Expr):
        return value.sx
    if not isinstance(value, Real) or value != value:
        raise ModelError(f"{role} must be a number or a formula of the model's quantities, not {value!r}")
    return ca.SX(float(value))


def apply(function: Callable[..., Any], *arguments: Value) -> Any:
    result = function(*(symbolic(argument) for argument in arguments))
    return Expr(result) if any(isinstance(argument, Expr) for argument in arguments) else float(result)


def exp(x: Value) -> Any:
    return apply(ca.exp, x)


def log(x: Value) -> Any:
    """The natural logarithm."""
    return apply(ca.log, x)


def sqrt(x: Value) -> Any:
    return apply(ca.sqrt, x)


def sin(x: Value) -> Any:
    return apply(ca.sin, x)


def cos(x: Value) -> Any:
    return apply(ca.cos, x)


def tanh(x: Value) -> Any:
    return apply(ca.tanh, x)


def minimum(a: Value, b: Value) -> Any:
    # Not fmin, which would hide a NaN in `a` behind a believable `b`.
    return where(b < a, b, a)


def maximum(a: Value, b: Value) -> Any:
    return where(b > a, b, a)


def where(condition: Value, then: Value, otherwise: Value) -> Any:
    """The `if` of the model language. A NaN in the branch not taken does no harm."""
    return apply(ca.if_else, condition, then, otherwise)


def root(residual: Callable[[Expr], Expr], guess: Value, *, iterations: int = 6) -> Expr:
    """The value at which `residual` is zero, by Newton's method from `guess`, such as a bubble point.

    It is NaN, and the estimate therefore bad, wherever the iterations do not converge.
    """
    unknown = ca.SX.sym("root")
    equation = symbolic(residual(Expr(unknown)), "the residual of a root")
    if not ca.depends_on(equation, unknown):
        raise ModelError("the residual of a root does not depend on its unknown")
    newton_step = equation / ca.jacobian(equation, unknown)
    start = value = symbolic(guess, "the guess of a root")
    for _ in range(max(iterations, 1)):
        step = ca.substitute(newton_step, unknown, value)
        value = value - step
    converged = ca.fabs(step) <= 1e-5 * (ca.fabs(value) + ca.fabs(start)) + 1e-12
    return Expr(ca.if_else(converged, value, float("nan")))
