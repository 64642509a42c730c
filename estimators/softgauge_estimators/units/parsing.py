"""From the text of a unit to its dimension and size."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from softgauge_estimators.errors import InputError
from softgauge_estimators.units.definitions import (
    DEFINITIONS,
    SPELLINGS,
    Definition,
    pressure_spelling,
    words_from_pint,
)

_NORMAL_VOLUME = re.compile(r"\bNm(\^3|\*\*3|³)")
_BARE_POWER = re.compile(r"\b([kcdm]?m|ft|in)([23])\b")
_SPACED_PERCENT = re.compile(r"^(wt|mol|vol)[ .-]+%")
_COUNTED_WORD = re.compile(r"([1-9]\d*) ?([A-Za-z]\w*)")
WORD = re.compile(r"(?:wt|mol|vol)?%|(?:°|[^\W\d])\w*")
_TOKEN = re.compile(rf"(?<=/){_COUNTED_WORD.pattern}|{WORD.pattern}|(?:\^|\*\*) *[-+]?\d+(?:\.\d+)?|\d+|\S")
WORDS_READ_BY_PINT: set[str] = set()
"""Spellings that are in use with Pint's meaning, and so can no longer be given another."""


@dataclass(frozen=True)
class Unit:
    """A product of powers of words, as it was written: kg/kg keeps both."""

    words: tuple[tuple[str, float], ...] = ()

    def __mul__(self, other: "Unit") -> "Unit":
        return Unit(self.words + other.words)

    def __truediv__(self, other: "Unit") -> "Unit":
        return self * other**-1

    def __pow__(self, exponent: float) -> "Unit":
        return Unit(tuple((word, power * exponent) for word, power in self.words))

    def __str__(self) -> str:
        words = self.simplified().words
        above = [_written(word, power) for word, power in words if power > 0]
        below = [_written(word, -power) for word, power in words if power < 0]
        divisor = f"/({' '.join(below)})" if len(below) > 1 else "".join(f"/{each}" for each in below)
        return (" ".join(above) or "1") + divisor

    def simplified(self) -> "Unit":
        """Each word once, and none that cancels."""
        powers: dict[str, float] = {}
        for word, power in self.words:
            powers[word] = round(powers.get(word, 0) + power, 9)
        return Unit(tuple((word, power) for word, power in powers.items() if power))

    @property
    def dimensionality(self) -> dict[str, float]:
        """The power of each base unit."""
        bases = tuple((word, power) for word, power in self._expanded() if DEFINITIONS[word].unit is None)
        return dict(Unit(bases).simplified().words)

    @property
    def scale(self) -> float:
        """Its size in the base units. Equal factors cancel first, which keeps h/min exactly 60."""
        above: Counter[float] = Counter()
        below: Counter[float] = Counter()
        for word, power in self._expanded():
            (above if power > 0 else below)[DEFINITIONS[word].factor] += abs(power)  # type: ignore[assignment]
        powers = [*(above - below).items(), *((factor, -power) for factor, power in (below - above).items())]
        try:
            return float(math.prod(factor**power for factor, power in powers))
        except OverflowError:
            return math.inf

    def _expanded(self) -> Iterator[tuple[str, float]]:
        """Its words, each followed by those that define it."""
        for word, power in self.simplified().words:
            yield word, power
            if (unit := DEFINITIONS[word].unit) is not None:
                yield from (parse_unit(unit) ** power)._expanded()


def _written(word: str, power: float) -> str:
    return word if power == 1 else f"{word}^{power:g}"


def parse_unit(unit: str) -> Unit:
    """Raises `InputError` for a unit that is not known."""
    if not isinstance(unit, str):
        raise InputError(f'a unit is text such as "kg/h", not {unit!r}')
    return _parsed(unit)


@cache
def _parsed(unit: str) -> Unit:
    spelled = _BARE_POWER.sub(r"\1^\2", _NORMAL_VOLUME.sub("Nm3", unit.strip())).replace("$", "dollar")
    spelled = pressure_spelling(_SPACED_PERCENT.sub(r"\1%", spelled))
    if spelled in ("", "-"):
        return Unit()
    plain = spelled.replace("²", "^2").replace("³", "^3").replace("·", "*")
    try:
        return _product([*(each[0] for each in _TOKEN.finditer(plain)), ""], until="")
    except (InputError, RecursionError):
        pass
    try:  # Pint also reads such forms as "meter per second"
        return Unit(tuple(words_from_pint(spelled)))
    except InputError:
        raise InputError(f"unknown unit {unit!r}") from None


def _product(tokens: list[str], until: str) -> Unit:
    """Takes factors off the front of `tokens`. They apply from left to right, so J/kg K is J K/kg."""
    result = _factor(tokens)
    while tokens[0] != until:
        operator = tokens.pop(0) if tokens[0] in ("*", "/") else "*"
        result = result / _factor(tokens) if operator == "/" else result * _factor(tokens)
    tokens.pop(0)
    return result


def _factor(tokens: list[str]) -> Unit:
    token = tokens.pop(0)
    factor = _product(tokens, until=")") if token == "(" else _word(SPELLINGS.get(token, token))
    if exponent := re.fullmatch(r"(?:\^|\*\*)(.+)", tokens[0]):
        tokens.pop(0)
        return factor ** float(exponent[1])
    return factor


def _word(token: str) -> Unit:
    if token == "1":
        return Unit()
    if counted := _COUNTED_WORD.fullmatch(token):  # as in g/10min
        parse_unit(counted[2])
        DEFINITIONS[token] = Definition(int(counted[1]), counted[2])
    if token in DEFINITIONS:
        return Unit(((token, 1),))
    if not WORD.fullmatch(token):
        raise InputError(f"unknown unit {token!r}")
    unit = Unit(tuple(words_from_pint(token)))
    WORDS_READ_BY_PINT.add(token)
    return unit
