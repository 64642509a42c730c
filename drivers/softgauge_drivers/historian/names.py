"""Matching the names in a file with the names that are asked for, and the units written beside them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from softgauge_estimators.errors import InputError
from softgauge_estimators.units import parse_unit

_WITH_UNIT = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]|(.*\S)\s*\((.*)\)")
_SPELLINGS = {
    "°c": "degC", "oc": "degC", "c": "degC", "deg c": "degC", "degc": "degC",
    "°f": "degF", "f": "degF", "deg f": "degF", "degf": "degF",
    "vol.%": "%", "vol%": "%", "vol-%": "%", "%sat": "%",
    "lpm": "L/min", "gpm": "gallon/min", "bar": "bar", "mbar": "mbar", "ph": "1",
}  # fmt: skip


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without what people vary freely: letter case, spaces and the form of accents."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def split_unit(title: str) -> tuple[str, str | None]:
    """The name and the unit in a title such as "Flow [m3/h]"."""
    match = _WITH_UNIT.fullmatch(title)
    return (match[1] or match[3], match[2] or match[4] or None) if match else (title, None)


def usual_spelling(unit: str) -> str:
    """A logger's way of writing a unit as the unit library knows it: there, C is coulomb."""
    plain = unicodedata.normalize("NFKC", unit.replace("²", "^2").replace("³", "^3")).strip()
    return _SPELLINGS.get(plain.casefold(), plain)


def is_unit(text: str) -> bool:
    try:
        return bool(text) and parse_unit(usual_spelling(text)) is not None
    except InputError:
        return False


def closeness(title: str, name: str) -> int:
    """How well a title answers to a name; 0 for not at all."""
    if title == name:
        return 5
    bare = split_unit(title)[0]
    if bare == name:
        return 4
    if key(name) == "t":  # t is time and T is temperature
        return 0
    if key(title) == key(name):
        return 3
    if key(bare).replace("_", "") == key(name).replace("_", ""):
        return 2
    return int(key(re.split(r"[/\\\]]", bare)[-1]) == key(name))  # the last part of a tag path


def find(name: str, titles: Iterable[str], place: object) -> int | None:
    """The position of the one title that answers best to a name."""
    scored = [(closeness(title, name), index, title) for index, title in enumerate(titles) if title]
    top = max((score for score, _, _ in scored), default=0)
    best = [(index, title) for score, index, title in scored if score == top > 0]
    if len(best) > 1 and len({title for _, title in best}) == 1:
        raise InputError(f"{place}: {len(best)} columns are named {best[0][1]!r}; rename them with --columns")
    if len(best) > 1:
        raise InputError(
            f"{place}: {name!r} could be {' or '.join(repr(title) for _, title in best)}; "
            "give the exact name as the signal's `column`, or rename the columns with --columns"
        )
    return best[0][0] if best else None
