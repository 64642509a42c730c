"""Engineering units. They are parsed while loading only; a running sensor sees a scale and an offset."""

import math
import re
from functools import cache
from typing import NamedTuple

from softgauge_estimators.errors import InputError
from softgauge_estimators.units.definitions import DEFINITIONS, SPELLINGS, Definition
from softgauge_estimators.units.parsing import WORD, WORDS_READ_BY_PINT, Unit, parse_unit

__all__ = ["Conversion", "Unit", "conversion", "define_unit", "parse_unit", "quantity", "seconds"]

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_RATIO_BASES = {"mass": {"g": 1}, "moles": {"mol": 1}, "volume": {"m": 3}}


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.scale + self.offset


def conversion(source: str, target: str, *, difference: bool = False) -> Conversion:
    """From one unit to another. A `difference` has no offset: a rise of 5 degC is 5 K."""
    if source == target:
        return Conversion()
    found = _conversion(parse_unit(source), parse_unit(target), difference)
    if isinstance(found, str):
        raise InputError(f"cannot convert {source!r} to {target!r}: {found}")
    return found


@cache
def _conversion(old: Unit, new: Unit, difference: bool) -> Conversion | str:
    """The conversion, or why there is none."""
    if old.dimensionality != new.dimensionality:
        return "they measure different things"
    if (
        _bases(old)
        and _bases(new)
        and _bases(old) != _bases(new)
        and (_stated_bases(old) or _stated_bases(new))
    ):
        return f"one counts {' per '.join(_bases(old))} and the other {' per '.join(_bases(new))}"
    scale = (old / new).scale
    if not 0 < scale < math.inf:
        return "their sizes are too far apart"
    old_origin, new_origin = _origin(old), _origin(new)
    if difference or not (old_origin or new_origin):
        return Conversion(scale)
    if any(word.startswith("delta_") for word, _ in (old * new).words):
        return "one is a difference"
    zero = old_origin.zero if old_origin else 0.0
    if new_origin:
        return Conversion(scale, (zero - new_origin.zero) / new_origin.factor)
    assert old_origin and old_origin.unit
    return Conversion(scale, zero * (parse_unit(old_origin.unit) / new).scale)


def _origin(unit: Unit) -> Definition | None:
    """The definition of a scale that does not start at zero. Within a product, as in W/degC, it does."""
    match unit.simplified().words:
        case [(word, 1)] if DEFINITIONS[word].zero:
            return DEFINITIONS[word]
    return None


def _stated_bases(unit: Unit) -> list[str]:
    return [
        basis
        for word, _ in sorted(unit.words, key=lambda each: -each[1])
        if (basis := DEFINITIONS[word].basis)
    ]


def _bases(unit: Unit) -> list[str]:
    """What a unit counts: stated as in mgN/L, or shown by a ratio such as mol/mol."""
    if stated := _stated_bases(unit):
        return stated
    counted = Unit(tuple(each for each in unit.words if each[1] > 0)).dimensionality
    return [
        basis for basis, dimension in _RATIO_BASES.items() if dimension == counted and not unit.dimensionality
    ]


def define_unit(name: str, size: str | None = None) -> None:
    """Name a unit of your own, such as `define_unit("bbl", "158.987 L")`, for all models and configurations.

    Without a `size` it measures a thing of its own, as CFU does, and converts to nothing else.
    """
    if not isinstance(name, str) or not WORD.fullmatch(name):
        raise InputError(f"{name!r} cannot name a unit: use a letter, then letters, digits and _")
    definition = Definition()
    if size is not None:
        match = _QUANTITY.fullmatch(str(size))
        if not match or not 0 < float(match[1]) < math.inf:
            raise InputError(
                f'the size of unit {name!r} must be a number above zero and a unit, such as "159 L"'
            )
        unit = parse_unit(match[2])
        definition = Definition(float(match[1]), match[2], basis=" per ".join(_stated_bases(unit)))
    if (
        name in SPELLINGS
        or name in WORDS_READ_BY_PINT
        or DEFINITIONS.setdefault(name, definition) != definition
    ):
        raise InputError(f"the unit {name!r} already has another meaning; choose another name")


def quantity(given: float | str, unit: str, *, difference: bool = False) -> float:
    """A number in `unit`, from a number already in it or from text such as "22 degC"."""
    if isinstance(given, str) and (match := _QUANTITY.fullmatch(given)):
        return conversion(match[2] or unit, unit, difference=difference)(float(match[1]))
    if isinstance(given, str | bool) or not hasattr(given, "__float__") or not math.isfinite(given):
        raise InputError(f'{given!r} is not a number, or a number and a unit such as "2 {unit}"')
    return float(given)


def seconds(given: float | str) -> float:
    return quantity(given, "s")
