"""What the entries of a quality column mean."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from softgauge_drivers.historian import vocabulary as known
from softgauge_drivers.historian.names import entry_key, is_plain_unit
from softgauge_drivers.historian.survey import Entries, code_of
from softgauge_drivers.historian.vocabulary import first_word, has
from softgauge_estimators.readings import Quality

Scheme = Literal[
    "words", "listed", "classic OPC", "OPC UA", "true is good", "true is bad", "true is uncertain"
]

_CLASSIC_GOOD = 192
_CLASSIC_LEVELS = {3: Quality.GOOD, 1: Quality.UNCERTAIN, 4: Quality.UNCERTAIN}
_UA_LEVELS = {0: Quality.GOOD, 1: Quality.UNCERTAIN}


class QualityColumn(NamedTuple):
    """A column of qualities, and how to read it."""

    column: int
    scheme: Scheme
    good: frozenset[str] = frozenset()
    """The entries that the user listed."""

    def meaning(self, entry: str) -> Quality:
        if not entry:
            return Quality.GOOD
        if self.scheme == "listed":
            return Quality.GOOD if entry_key(entry) in self.good else Quality.BAD
        if self.scheme == "true is good":
            return Quality.GOOD if _truth(entry) else Quality.BAD
        if self.scheme in ("true is bad", "true is uncertain"):
            flagged = Quality.BAD if self.scheme == "true is bad" else Quality.UNCERTAIN
            return Quality.GOOD if _truth(entry) is False else flagged
        code = code_of(entry)
        if code is None or self.scheme == "words":
            return word_meaning(entry) or Quality.BAD
        if self.scheme == "OPC UA":
            return _UA_LEVELS.get(code >> 30, Quality.BAD)
        return _CLASSIC_LEVELS.get(code >> 6, Quality.BAD)


def understand(
    column: int, title: Collection[str], entries: Entries, good: Collection[str] | None, *, is_named: bool
) -> QualityColumn | None:
    """How to read a column as a quality, if that is beyond doubt.

    `title` has the words of its title. If it `is_named` a quality, less is asked of its entries.
    """
    listed = frozenset(map(entry_key, good or ()))
    if listed & set(map(entry_key, entries.filled)):
        return QualityColumn(column, "listed", listed)
    scheme = (
        _flag_scheme(title, entries) or _code_scheme(entries, is_named) or _word_scheme(entries, is_named)
    )
    return scheme and QualityColumn(column, scheme)


def word_meaning(entry: str) -> Quality | None:
    word = first_word(entry)
    meanings = {Quality.GOOD: known.GOOD, Quality.UNCERTAIN: known.UNCERTAIN, Quality.BAD: known.BAD}
    return next((quality for quality, pattern in meanings.items() if pattern.fullmatch(word)), None)


def _truth(entry: str) -> bool | None:
    word = entry_key(entry)
    if word in ("1", "-1") or known.TRUE.fullmatch(word):
        return True
    return False if word == "0" or known.FALSE.fullmatch(word) else None


def _flag_scheme(title: Collection[str], entries: Entries) -> Scheme | None:
    """True and false mean what the title says."""
    are_flags = all(_truth(entry) is not None for entry in entries.filled)
    if "validity" in title and entries.codes:  # WinCC also writes 2
        return "true is good"
    if not are_flags or not entries.filled or has(known.NEGATION, title) or -1 in entries.codes:
        return None
    if has(known.TRUE_IS_BAD, title):
        return "true is bad"
    if has(known.TRUE_IS_UNCERTAIN, title):
        return "true is uncertain"
    is_mostly_true = not entries.codes and _truth(entries.counts.most_common(1)[0][0])
    if has(known.TRUE_IS_GOOD, title) or (has(known.QUALITY, title) and is_mostly_true):
        return "true is good"
    return None


def _code_scheme(entries: Entries, is_named: bool) -> Scheme | None:
    """0 is good in OPC UA and bad in classic OPC, so the other codes have to tell."""
    codes = {code for entry in entries.filled if (code := code_of(entry)) is not None}
    if not is_named and codes != entries.codes:
        return None
    failures = [code for code in codes if code >> 30]
    if failures and (is_named or (0 in codes and all(code & 0xF000 == 0 for code in codes))):
        return "OPC UA"
    are_classic = all(0 <= code < 128 or code & ~3 in (_CLASSIC_GOOD, 216) for code in codes)
    return "classic OPC" if _CLASSIC_GOOD in codes and (is_named or are_classic) else None


def _word_scheme(entries: Entries, is_named: bool) -> Scheme | None:
    meanings = set(map(word_meaning, entries.filled))
    if not meanings or entries.has_numbers:
        return None
    # Where an empty cell means good it is the usual entry, and the others are marks.
    are_marks = not any(is_plain_unit(entry) or entry in ("C", "F", "K") for entry in entries.filled)
    has_good = Quality.GOOD in meanings or (2 * entries.counts[""] > entries.counts.total() and are_marks)
    if is_named:
        is_clear = has_good or None not in meanings
    else:
        is_clear = (has_good and None not in meanings) or has(
            known.PLAINLY_GOOD, map(first_word, entries.filled)
        )
    return "words" if is_clear else None
