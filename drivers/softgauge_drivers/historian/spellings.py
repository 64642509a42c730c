"""The ways in which one number or one date is written."""

import re
import unicodedata
from functools import lru_cache
from math import isfinite
from typing import NamedTuple

import polars as pl

CLOCK = re.compile(
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>\d\d))?(?P<fraction>[.,]\d+)?"
    r"(?: ?(?P<half>[AaPp])[Mm])?"
)
TWO_WAY_NUMBER = r"^[-+−(]?[1-9]\d{0,2}[.,]\d{3}[-)]?$"
"""1,234 or 1.234: a thousand, or one and a bit."""
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group}' ’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_STAMP = re.compile(
    r"""(?P<weekday>(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,?\ )?
    (?: (?P<a>\d{1,4})(?P<s1>[-/.]|\.?\ )(?P<b>\d{1,2}|[a-z]{3,9})(?P<s2>[-/.]|[.,]?\ )(?P<c>\d{1,4})
      | (?P<month>[a-z]{3,9})\ \d{1,2}(?P<comma>,?)\ \d{4}
      | (?P<compact>(?:19|20)\d\d[01]\d[0-3]\d)(?=[T\ _]|\d{6}$) )
    (?: (?P<gap>T|_|,?\ +|\ -\ |(?<=\d{8}))
        (?P<clock>\d{1,2}:\d\d(?::\d\d)?|\d{6}|\d\d[-.]\d\d[-.]\d\d)(?P<fraction>[.,]\d+)?
        (?P<half>\ ?[ap]m)? (?P<zone>\ ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)|\ (?-i:[A-Z]{2,4}[TZKC]))? )?""",
    re.VERBOSE | re.IGNORECASE,
)
_OTHER_MONTHS = {
    "Jan": "Ene|Gen|Janv|Jän", "Feb": "F[eé]vr?", "Mar": "Mär|Mrz|Mrt|Mars", "Apr": "Abr|Avr",
    "May": "Mai|Mei|Mag", "Jun": "Juin|Giu", "Jul": "Juil|Lug", "Aug": "Ago|Ao[uû]t?", "Sep": "Sept|Set",
    "Oct": "Okt|Out|Ott", "Dec": "Dez|Dic|Déc",
}  # fmt: skip
_REWRITES = (
    *(
        (rf"(?i)^(\d\d?[-. ]+)(?:{names})\.?([- ])", rf"\g<1>{month}\2")
        for month, names in _OTHER_MONTHS.items()
    ),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]", r"\1-\2-\3"),
    (r"^(\w{3} \w{3}) +(\d\d?) (\d\d:[\d:.]+)( \S+|) (\d{4})$", r"\1 \2 \5 \3\4"),  # Java and C
    (r"(:\d\d[.\d]* ?)(?:GMT|UTC)([-+])(\d)(:\d\d|$)", r"\1\g<2>0\3\4"),
    (r"(:\d\d[.\d]* ?)(?:GMT|UTC)([-+]\d)", r"\1\2"),
    (
        r"(:\d\d[.\d]* ?(?:Z|[-+]\d\d:?\d\d))(?: [A-Z]{3,5}| ?\(.*\)|\[.*\])$",
        r"\1",
    ),  # a name after the offset
)
"""Stamps that are rewritten to a form that the parser knows."""
ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2,
    "EEST": 3, "MSK": 3, "SAST": 2, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
"""Abbreviations such as CST and IST stand for several zones, so times with those count as local times."""
_FIELDS = {"d": "%d", "m": "%m"}


class StampSpelling(NamedTuple):
    """The formats with which a date and time can be parsed."""

    dates: dict[str, str]
    """The format of the date for each order of its fields that is possible; "" if it shows its order."""
    clock: str
    """The format of what follows the date, up to the zone."""
    zone: str
    """The zone as it is written, or nothing."""
    is_rewritten: bool
    """Whether the formats apply only after `rewritten`."""


@lru_cache(maxsize=4096)
def number(text: str, mark: str) -> float | None:
    """A finite number, if the text is one when `mark` is the decimal mark."""
    if len(text) > 400:
        return None
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    plain = re.sub(r"^([-+]) +", r"\1", plain)
    if negative := re.fullmatch(r"\((.*)\)|(.*\d)-", plain):
        plain = "-" + (negative[1] or negative[2] or "")
    if not _NUMBERS[mark].fullmatch(plain):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", plain).replace(",", "."))
    return value if isfinite(value) else None


def is_value(text: str) -> bool:
    """Whether a cell is a number or a time."""
    return bool(text) and (is_number(text) or bool(CLOCK.fullmatch(text) or stamp_spelling(text)))


def is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None


@lru_cache(maxsize=4096)
def stamp_spelling(text: str) -> StampSpelling | None:
    """How a date, with or without a time of day, is written; None if the text is not one."""
    usual = text = text.replace("\u202f", " ")
    if 7 < len(text) < 100 and re.search(r"\d.*[^\W\deETZ]|[^\W\d].*\d:", text):
        for pattern, replacement in _REWRITES:
            usual = re.sub(pattern, replacement, usual)
    match = _STAMP.fullmatch(usual)
    dates = _date_formats(match) if match else {}
    if not match or not dates:
        return None
    weekday = re.sub(r"\w+", lambda day: "%a" if len(day[0]) == 3 else "%A", match["weekday"] or "")
    clock = ""
    if match["clock"]:
        parts = iter(["%I" if match["half"] else "%H", "%M", "%S"])
        clock = match["gap"] + re.sub(r"\d\d?", lambda _: next(parts), match["clock"])
        clock += ("%.f" if "%S" in clock else "") + re.sub(r"\w+", "%p", match["half"] or "")
    zone = match["zone"] or ""
    if zone.strip().isalpha() and zone.strip().upper() not in ZONE_HOURS:
        clock += zone
        zone = ""
    return StampSpelling({order: weekday + date for order, date in dates.items()}, clock, zone, usual != text)


def rewritten(stamps: pl.Series) -> pl.Series:
    for pattern, replacement in _REWRITES:
        stamps = stamps.str.replace(pattern, re.sub(r"\\(?:g<)?(\d)>?", r"${\1}", replacement))
    return stamps


def zone_seconds(zone: str) -> int:
    """How far a zone, as a stamp writes it, is ahead of UTC."""
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", zone):
        return int(offset[1] + "1") * (int(offset[2]) * 60 + int(offset[3] or 0)) * 60
    return 3600 * ZONE_HOURS.get(zone.strip().upper(), 0)


def _date_formats(match: re.Match[str]) -> dict[str, str]:
    if match["compact"]:
        return {"": "%Y%m%d"}
    if match["month"]:
        return {"": f"{_month(match['month'])} %d{match['comma']} %Y"}
    first, middle, last, before, after = match.group("a", "b", "c", "s1", "s2")
    year = "%Y" if 4 in (len(first), len(last)) else "%y"
    if middle.isalpha():
        outer = (year, "%d") if len(first) == 4 else ("%d", year)
        return {"": f"{outer[0]}{before}{_month(middle)}{after}{outer[1]}"}
    if before != after or before == " " or len(first) == 3 or len(last) == 3:
        return {}
    if len(first) == 4:
        return {"": before.join(["%Y", "%m", "%d"])}
    orders = ["dmy", "mdy"] * (len(last) > 1) + ["ymd"] * (len(first) == 2 and len(last) < 3)
    return {order: before.join(_FIELDS.get(field, year) for field in order) for order in orders}


def _month(name: str) -> str:
    return "%b" if len(name) == 3 else "%B"
