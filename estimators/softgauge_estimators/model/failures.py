"""Tracing a value that is not a number back to the part of a formula where it arose."""

import math
from collections.abc import Callable

from softgauge_estimators.model.expressions import Expr, Value, as_formula, parts_of
from softgauge_estimators.model.kernel import Array, Kernel
from softgauge_estimators.model.language import Model


class FailureFinder:
    """Evaluates every part of one formula, and follows the missing value to its first cause.

    `to_kernel` turns formulas into a function of (x, u, p).
    """

    def __init__(self, model: Model, kind: str, name: str, to_kernel: Callable[[list[Expr]], Kernel]) -> None:
        if kind == "derivative":
            self._formula = model.derivatives.get(name, as_formula(0.0))  # a learned parameter has none
            self._place = f"the derivative of {name!r}"
        else:
            quantities = {each.name: each for each in model.declared()}
            self._formula = (model.measurements if kind == "measurement" else quantities)[name].symbol
            self._place = f"{kind} {name!r}"
        self._laws = {each.name: as_formula(each.law) for each in model.rates.values()}
        self._parts = parts_of([self._formula, *self._laws.values()])
        self._kernel = to_kernel(self._parts)

    def explain(self, x: Array, u: Array, p: Array) -> str:
        values = dict(zip(map(id, self._parts), self._kernel(x, u, p).tolist(), strict=True))

        def value(part: Value) -> float:
            return values[id(part)] if isinstance(part, Expr) else part

        part = self._formula
        place = self._place
        if math.isfinite(value(part)):
            return ""
        while True:
            operands = part.operands
            if part.name in self._laws:
                operands = (self._laws[part.name],)
                place = f"rate {part.name!r}"
            elif part.operation == "named":
                place = f"output {part.name!r}"
            elif part.operation == "where":
                taken = operands[1 if value(operands[0]) else 2]
                operands = as_formula(operands[0]).operands if math.isfinite(value(taken)) else (taken,)
            failed = [each for each in operands if isinstance(each, Expr) and not math.isfinite(value(each))]
            if not failed:
                return f"{_cause(part, [value(each) for each in operands])} in {place}"
            part = failed[0]


def _cause(part: Expr, operands: list[float]) -> str:
    """Why a part has no finite value although its operands have."""
    match part.operation:
        case "root":
            return "root found no solution"
        case "log" | "log10":
            return f"{part.operation} of {'zero' if operands[0] == 0 else 'a negative number'}"
        case "sqrt":
            return "sqrt of a negative number"
        case "/" if operands[1] == 0:
            return "division by zero"
        case "**" if operands[0] == 0:
            return "a negative power of zero"
        case "**" if operands[0] < 0 and operands[1] % 1:
            return "a fractional power of a negative number"
        case "":
            return f"{part.name or 'a term'} has no value"
    return f"overflow of {part.operation}"
