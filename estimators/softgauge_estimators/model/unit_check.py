"""Finding unit slips: the unit of each formula, worked out from the units of its terms.

A bare number may have any unit, so a product that holds one has no known unit and is never reported.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from softgauge_estimators.model.expressions import Expr, Value, parts_of
from softgauge_estimators.model.language import Model
from softgauge_estimators.units import Unit, parse_unit

_TIME_UNITS = ("s", "min", "h", "d")
_SAME_UNIT_VERBS = {"+": "adds", "-": "subtracts", "compare": "compares", "where": "chooses between"}


class _Formula(NamedTuple):
    place: str
    value: Value
    unit: Unit | None = None
    """The unit that it must have."""
    time_power: int = 0
    """The power of the model's time unit in `unit`."""


def unit_warnings(model: Model) -> list[str]:
    """A sentence for each formula whose terms disagree with each other or with its declared unit."""
    inference = _Inference(model)
    places: dict[str, list[str]] = {}
    for formula in _formulas(model):
        slips = [*inference.slips_within(formula.value)]
        for slip in [*slips, *_wrong_result(formula, inference.unit_of(formula.value), model.time_unit)]:
            places.setdefault(slip, []).append(formula.place)
    return [f"{_listed(where)} {slip}" for slip, where in places.items()]


def _listed(places: list[str]) -> str:
    """One slip in a loop over trays or cells is reported once."""
    others = len(set(places)) - 1
    return places[0] + (f" (like {others} more)" if others else "")


def _formulas(model: Model) -> Iterator[_Formula]:
    """Named formulas come first, so that a slip in one is not blamed on those that use it."""
    time = parse_unit(model.time_unit)
    for name, output in model.outputs.items():
        yield _Formula(f"output {name!r}", output.symbol.operands[0], parse_unit(output.unit))
    for name, rate in model.rates.items():
        yield _Formula(f"the law of rate {name!r}", rate.law, parse_unit(rate.unit))
    for transport in model.transports:
        yield _Formula(f"the delay of {transport.inlet!r}", transport.delay, time, 1)
    for name, state in model.states.items():
        if not state.internal:
            unit = parse_unit(state.unit)
            yield _Formula(f"the initial value of {name!r}", state.initial, unit)
            yield _Formula(f"the derivative of {name!r}", model.derivatives.get(name, 0.0), unit / time, -1)
    for name, measurement in model.measurements.items():
        yield _Formula(f"measurement {name!r}", measurement.symbol, parse_unit(measurement.unit))
        yield _Formula(f"the noise of {name!r}", measurement.noise, parse_unit(measurement.unit))
    for condition in model.conditions:
        yield _Formula(f"the condition for {condition.message!r}", condition.formula)


def _wrong_result(formula: _Formula, found: Unit | None, time_unit: str) -> Iterator[str]:
    if found is None or formula.unit is None or _is_same(found, formula.unit):
        return
    slip = f"comes out in {found}, but must be in {formula.unit}"
    ratio = found / formula.unit
    if ratio.dimensionality:
        yield f"{slip}: they measure different things"
        return
    slip += f": {_correction(ratio.scale)}"
    for other in _TIME_UNITS:
        if _is_same(ratio, (parse_unit(other) / parse_unit(time_unit)) ** formula.time_power):
            slip += f', or give the model time_unit="{other}"'
    yield slip


def _correction(factor: float) -> str:
    return f"multiply it by {factor:.6g}" if factor > 1 else f"divide it by {1 / factor:.6g}"


def _is_same(a: Unit, b: Unit) -> bool:
    ratio = a / b
    return not ratio.dimensionality and math.isclose(ratio.scale, 1, rel_tol=1e-6)


class _Inference:
    """The unit of every part of a model's formulas, or None where it is not known."""

    def __init__(self, model: Model) -> None:
        self._declared = {
            id(each.symbol): parse_unit(each.unit)
            for each in model.declared()
            if each.symbol.name == each.name and not each.internal
        }
        self._units: dict[int, Unit | None] = {}
        self._possible_logarithms: set[int] = set()

    def unit_of(self, value: Value) -> Unit | None:
        return self._declared.get(id(value), self._units.get(id(value)))

    def slips_within(self, formula: Value) -> Iterator[str]:
        """Works out the parts that no earlier formula had, and reports those that cannot be right."""
        for part in parts_of([formula]):
            if id(part) not in self._units:
                slip = self._slip(part)
                unit = None if slip else self._result(part)
                self._units[id(part)] = unit and unit.simplified()
                if self._may_be_logarithm(part):
                    self._possible_logarithms.add(id(part))
                if slip:
                    yield slip

    def _slip(self, part: Expr) -> str | None:
        if part.operation in _SAME_UNIT_VERBS:
            if part.operation == "where" and self._repeats_its_condition(part):
                return None
            left, right = part.operands[-2:]
            a, b = self.unit_of(left), self.unit_of(right)
            if a is None or b is None or _is_same(a, b):
                return None
            factor = max((a / b).scale, (b / a).scale)
            cause = (
                "measure different things"
                if (a / b).dimensionality
                else f"differ by a factor of {factor:.6g}"
            )
            return f"{_SAME_UNIT_VERBS[part.operation]} {a} ({left!r}) and {b} ({right!r}), which {cause}"
        if part.operation == "exp":
            unit = self.unit_of(part.operands[0])
            if unit is not None and not _is_same(unit, Unit()):
                advice = "it must have no unit" if unit.dimensionality else _correction(unit.scale)
                return f"takes exp of {unit} ({part.operands[0]!r}): {advice}"
        return None

    @staticmethod
    def _repeats_its_condition(where: Expr) -> bool:
        """As minimum and maximum do, whose comparison has already been reported."""
        condition, *branches = where.operands
        return isinstance(condition, Expr) and {*map(id, condition.operands)} == {*map(id, branches)}

    def _result(self, part: Expr) -> Unit | None:
        units = [self.unit_of(each) for each in part.operands]
        match part.operation, units:
            case ("+" | "-" | "where", [*_, a, b]):
                return None if a and b and not _is_same(a, b) else a or b
            case ("*", [Unit() as a, Unit() as b]):
                return a * b
            case ("/", [Unit() as a, Unit() as b]):
                return a / b
            case ("sign" | "delayed" | "named", [a]):
                return a
            case ("sqrt", [Unit() as a]):
                return a**0.5
            case ("**", [Unit() as a, _]):
                exponent = part.operands[1]
                # Any other power belongs to a correlation, whose coefficient hides a unit.
                return a**exponent if not isinstance(exponent, Expr) and exponent % 0.5 == 0 else None
            case ("exp", _):
                return None if id(part.operands[0]) in self._possible_logarithms else Unit()
            case ("compare" | "logic" | "sin" | "cos" | "tanh", _):
                return Unit()
        return None

    def _may_be_logarithm(self, part: Expr) -> bool:
        """Whether its exp may have a unit, as exp(a - b / T) has in a vapour pressure, unlike exp(-b / T)."""
        unit = self.unit_of(part)
        if unit is not None and unit.dimensionality:
            return False
        if part.operation in ("*", "/", "sign"):
            factors = part.operands[:1] if part.operation == "/" else part.operands
            return any(id(each) in self._possible_logarithms for each in factors)
        return True
