"""Engineering units. Pint is used while loading only; a running sensor sees a scale and an offset."""

import math
import re
from functools import cache
from typing import Any, NamedTuple

from softgauge_estimators.errors import InputError

_BARE_POWER = re.compile(r"\b([kcdm]?m|ft|in)([23])\b")
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.scale + self.offset


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("dollar = [currency]")
    return registry


@cache
def parse_unit(unit: str) -> Any:
    spelled = _BARE_POWER.sub(r"\1^\2", unit.strip()).replace("$", "dollar")
    try:
        return _registry().parse_units("" if spelled in ("1", "-") else spelled)
    except Exception as error:  # pint raises anything from TokenError to AssertionError
        raise InputError(f"unknown unit {unit!r}") from error


@cache
def conversion(source: str, target: str, *, difference: bool = False) -> Conversion:
    """From one unit to another. A `difference` has no offset: a rise of 5 degC is 5 K."""
    if source == target:
        return Conversion()
    make, old, new = _registry().Quantity, parse_unit(source), parse_unit(target)
    if old.dimensionality != new.dimensionality:
        raise InputError(f"cannot convert {source!r} to {target!r}: they measure different things")
    old_step, new_step = make(1.0, old) - make(0.0, old), make(1.0, new) - make(0.0, new)
    scale = float(old_step.to(new_step.units).magnitude)
    if difference:
        return Conversion(scale)
    try:
        return Conversion(scale, float(make(0.0, old).to(new).magnitude))
    except TypeError as error:
        raise InputError(f"cannot convert {source!r} to {target!r}: one is a difference") from error


def quantity(given: float | str, unit: str, *, difference: bool = False) -> float:
    """A number in `unit`, from a number already in it or from text such as "22 degC"."""
    if isinstance(given, str) and (match := _QUANTITY.fullmatch(given)):
        return conversion(match[2] or unit, unit, difference=difference)(float(match[1]))
    if isinstance(given, str | bool) or not hasattr(given, "__float__") or not math.isfinite(given):
        raise InputError(f'{given!r} is not a number, or a number and a unit such as "2 {unit}"')
    return float(given)


def seconds(given: float | str) -> float:
    return quantity(given, "s")
