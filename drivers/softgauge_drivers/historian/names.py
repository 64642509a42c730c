"""Matching the names in a file with the names that are asked for, and the units written beside them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from softgauge_drivers.historian.wording import quoted
from softgauge_estimators.errors import InputError
from softgauge_estimators.units import parse_unit
from softgauge_estimators.units.definitions import pressure_spelling

_WITH_UNIT = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]|(.*\S)\s*\((.*)\)")
_WITH_PLAIN_UNIT = re.compile(r"(.*\S)(?: / | ?[{<])([^{}<>]+)[}>]?")  # other things are written so too
_VALUE_SUFFIX = re.compile(r"[ _./](valuey?|val|wert|valeur|valor)$", re.IGNORECASE)
_PLAIN_UNIT = re.compile(
    r"[°º] ?[CFK]|[℃℉%]|(?i:deg\.? ?[CFK]|celsius|fahrenheit|kelvin|m?bar[ag]?|psi[ag]?|[khM]Pa)"
    r"|(?i:lpm|gpm|rpm|ppm)|kg|[kM]W|mA|mV|[mc]m"
    r"|(N?m\^?[3³]|[mµk]?(?:[lLg]|mol)|t|lb|gal|ft\^?[3³]?)/(s|min|hr?|d|m?[lL]|kg|m\^?[3³])"
)
_WORD = re.compile(r"[A-Z]+(?![^\W\d_A-Z])\d*|[^\W\d_][^\W\d_A-Z]*\d*|\d+")
_SPELLINGS = {
    "°c": "degC", "oc": "degC", "c": "degC", "deg c": "degC", "degc": "degC",
    "°f": "degF", "f": "degF", "deg f": "degF", "degf": "degF",
    "vol.%": "%", "vol%": "%", "vol-%": "%", "%sat": "%",
    "deg. c": "degC", "deg. f": "degF", "celsius": "degC", "fahrenheit": "degF", "of": "degF",
    "lpm": "L/min", "gpm": "gallon/min", "bar": "bar", "mbar": "mbar", "ph": "1",
}  # fmt: skip


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without what people vary freely: letter case, spaces and the form of accents."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def split_unit(title: str) -> tuple[str, str | None]:
    """The name and the unit in a title such as "Flow [m3/h]" or "T / K"."""
    if (match := _WITH_PLAIN_UNIT.fullmatch(title)) and (is_plain_unit(match[2]) or match[2] == "K"):
        return match[1], match[2]
    match = _WITH_UNIT.fullmatch(title)
    return (match[1] or match[3], match[2] or match[4] or None) if match else (title, None)


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words of a text, in lower case and without accents: "OPCQualité" has opc and qualite."""
    letters = unicodedata.normalize("NFKD", text[:200])
    plain = unicodedata.normalize("NFC", "".join(each for each in letters if not unicodedata.combining(each)))
    return tuple(word.casefold() for word in _WORD.findall(plain))


def bare(title: str) -> str:
    """Without the number that makes a repeated title unique."""
    return title.rstrip("0123456789._ ")


def stem(title: str) -> tuple[str, ...]:
    """The words that name a column's tag, without a unit or a closing "Value"."""
    return words(_VALUE_SUFFIX.sub("", split_unit(title)[0]))


def unit_in_title(title: str) -> str | None:
    """As in "Flow [m3/h]", "Flow in m3/h", "flow_gpm" or "Temp, °F (serial 12)"."""
    name, bracketed = split_unit(title)
    if bracketed and is_plain_unit(bracketed):
        return bracketed
    for mark in re.finditer(r"[ _,]+|(?=°)", name):
        rest = name[mark.end() :]
        if mark.start() and is_plain_unit(rest) and (mark[0] != "_" or len(rest) > 2):
            return rest
        if "," in mark[0] and len(rest) < 12 and is_unit(rest) and (len(rest) > 1 or rest in "CFK"):
            return rest
    return bracketed


def is_plain_unit(text: str) -> bool:
    """Whether a text is a unit and hardly anything else. The unit library also takes "a", "in" and "B"."""
    return bool(_PLAIN_UNIT.fullmatch(text))


def usual_spelling(unit: str) -> str:
    """A logger's way of writing a unit as the unit library knows it: there, C is coulomb."""
    plain = unicodedata.normalize("NFKC", unit.replace("²", "^2").replace("³", "^3")).strip()
    return _SPELLINGS.get(plain.casefold(), pressure_spelling(plain))


def is_unit(text: str) -> bool:
    try:
        return 0 < len(text) < 40 and parse_unit(usual_spelling(text)) is not None
    except InputError:
        return False


def closeness(title: str, name: str) -> int:
    """How well a title answers to a name; 0 for not at all."""
    if title == name:
        return 5
    unitless = split_unit(title)[0]
    if unitless == name:
        return 4
    if key(name) == "t":  # t is time and T is temperature
        return 0
    if key(title) == key(name):
        return 3
    if key(unitless).replace("_", "") == key(name).replace("_", ""):
        return 2
    tag = _VALUE_SUFFIX.sub("", unitless)
    if key(unitless).startswith(key(name)) and (unit := unit_in_title(title)):
        tag = re.sub(rf"([ _,/]+(in )?)?{re.escape(unit)}$", "", tag)
    ends = [re.split(marks, text)[-1] for text in (unitless, tag) for marks in (r"[/\\\]]", r"[/\\\].]")]
    return int(key(name) in map(key, ends))  # the last part of a tag path


def find(name: str, titles: Iterable[str], place: object) -> int | None:
    """The position of the one title that answers best to a name."""
    scored = [(closeness(title, name), index, title) for index, title in enumerate(titles) if title]
    top = max((score for score, _, _ in scored), default=0)
    best = [(index, title) for score, index, title in scored if score == top > 0]
    if len(best) > 1 and len({title for _, title in best}) == 1:
        raise InputError(
            f"{place}: {len(best)} columns are named {quoted(best[0][1])}; rename them with --columns"
        )
    if len(best) > 1:
        raise InputError(
            f"{place}: {name!r} could be {' or '.join(quoted(title) for _, title in best[:6])}; "
            "give the exact name as the signal's `column`, or rename the columns with --columns"
        )
    return best[0][0] if best else None


def entry_key(entry: str) -> str:
    """As `key`, for a cell: a spreadsheet or a data frame may write 192 as 192.0."""
    return whole[1] if (whole := re.fullmatch(r"\s*(-?\d+)([.,]0*)?\s*", entry)) else key(entry)
