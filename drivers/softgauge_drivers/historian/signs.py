"""What a column looks like, by its title and its entries: a quality, a unit, a name or a plain tag."""

import re
from collections.abc import Collection, Iterable

from softgauge_drivers.historian import vocabulary as known
from softgauge_drivers.historian.names import is_plain_unit, is_unit
from softgauge_drivers.historian.quality import understand, word_meaning
from softgauge_drivers.historian.survey import Entries
from softgauge_drivers.historian.vocabulary import first_word, has, names_quality
from softgauge_estimators.readings import Quality

_LARGEST_FLAG_CODE = 9
_MOST_FLAG_ENTRIES = 4
_MOST_FLAGGED_SHARE = 0.35


def is_general(title: Iterable[str]) -> bool:
    """Whether a title names no equipment, unlike "pump status"."""
    return all(
        names_quality([word]) or has(known.UNIT, [word]) or known.FILLER.fullmatch(word) for word in title
    )


def is_plainly_quality(entries: Entries) -> bool:
    are_short = all(
        len(entry.split()) == 1 or word_meaning(entry) is not Quality.GOOD for entry in entries.filled
    )
    has_good = has(known.PLAINLY_GOOD, map(first_word, entries.filled))
    return has_good and are_short and all(map(word_meaning, entries.filled))


def has_good_and_bad(entries: Entries) -> bool:
    """Whether the entries alone, as words or as OPC codes, are those of a quality."""
    if entries.codes:
        return len(entries.codes) > 1 and understand(0, (), entries, None, is_named=False) is not None
    meanings = set(map(word_meaning, entries.filled))
    return is_plainly_quality(entries) or (None not in meanings and {Quality.GOOD, Quality.BAD} <= meanings)


def has_a_usual_entry(entries: Entries) -> bool:
    return entries.minority <= _MOST_FLAGGED_SHARE * entries.counts.total()


def holds_flags(entries: Entries) -> bool:
    """Whether the entries are true and false, or a few codes that are small or include 0."""
    if len(entries.counts) > _MOST_FLAG_ENTRIES:
        return False
    if codes := entries.codes:
        return 0 in codes or max(map(abs, codes)) <= _LARGEST_FLAG_CODE
    return all(
        has(known.TRUE, [word]) or has(known.FALSE, [word]) for word in map(first_word, entries.filled)
    )


def holds_codes(entries: Entries) -> bool:
    """Whether the entries are whole numbers like those of a status, and unlike those of a setting."""
    codes = entries.codes
    are_small = bool(codes) and max(map(abs, codes)) <= _LARGEST_FLAG_CODE
    return are_small or (0 in codes and len(codes) <= _MOST_FLAG_ENTRIES and has_a_usual_entry(entries))


def may_flag_rows(title: tuple[str, ...], entries: Entries) -> bool:
    """Whether a column is mostly in one state, and its title does not explain why the values follow it."""
    is_explained = any(has(each, title) for each in (known.LABEL, known.PROCESS_STATE, known.ACTUATOR))
    return holds_flags(entries) and has_a_usual_entry(entries) and not is_explained


def holds_process_states(entries: Entries) -> bool:
    """As a pump's "Running" and "Stopped". A historian writes "Bad" among those too."""
    is_state = [bool(known.PROCESS_STATE.fullmatch(first_word(entry))) for entry in entries.filled]
    is_mark = "" in entries.counts and len(is_state) == 1
    return (
        any(is_state)
        and not is_mark
        and not has(known.GOOD, (w for w in map(first_word, entries.filled) if w != "normal"))
    )


def may_be_quality(column: int, title: tuple[str, ...], entries: Entries, *, is_tag: bool) -> bool:
    """For a column that nothing ties to the values. One that is itself read as a tag needs more signs."""
    if has_good_and_bad(entries):
        return True
    if holds_process_states(entries):
        return False
    if has(known.QUALITY, title) or (names_quality(title) and is_general(title)):
        return bool(entries.codes) or not entries.has_numbers
    if has(known.LABEL, title):
        return False
    if entries.has_numbers:
        said = [word for word in title if not known.FILLER.fullmatch(word)]
        is_named = len(said) == 1 and (said[0] in ("q", "qa") or has(known.BAD, said))
        return is_named and holds_codes(entries) and not is_tag
    if any(word_meaning(entry) is Quality.GOOD and first_word(entry) != "normal" for entry in entries.filled):
        return len(entries.counts) <= 2 * _MOST_FLAG_ENTRIES
    if is_tag or any(has(each, map(first_word, entries.filled)) for each in (known.TRUE, known.FALSE)):
        return False
    if understand(column, (), entries, None, is_named=False):
        return True
    # In any language, a quality has one usual entry and a few short others that come and go.
    is_brief = all(len(entry.split()) <= 2 for entry in entries.filled)
    return (
        is_brief
        and has_a_usual_entry(entries)
        and entries.changes > 1
        and len(entries.counts) <= _MOST_FLAG_ENTRIES
    )


def names_equipment(title: tuple[str, ...], entries: Entries) -> bool:
    """As "reactor" or "device_id" do. The records of two must not be joined, even one after the other."""
    named = [word for word in title if word not in ("id", "no", "nr", "name")]
    is_name = bool(entries.codes - {0, 1}) or not (entries.has_numbers or holds_process_states(entries))
    return len(named) == 1 and has(known.EQUIPMENT, named) and is_name


def holds_units(title: Collection[str], entries: Entries) -> bool:
    filled = entries.filled
    if has(known.UNIT, title):
        # An unknown unit is still a unit, but words that come and go are flags, whatever their title.
        may_be_flags = entries.has_numbers or "" in entries.counts or any(map(word_meaning, filled))
        return (
            any(map(is_plain_unit, filled))
            or not may_be_flags
            or (not entries.has_numbers and any(map(is_unit, filled)))
        )
    return any(map(is_plain_unit, filled)) and 2 * sum(map(is_unit, filled)) >= len(filled)


def may_be_unit(entries: Entries) -> bool:
    are_short = all(
        len(entry) <= 12 and (" " not in entry or is_plain_unit(entry)) for entry in entries.filled
    )
    # Names such as B17 and words such as Auto are ruled out here, since the unit library is slow to load.
    is_other = any(
        re.fullmatch(r"[^/^]*[^m^\d]\d+", entry) or word_meaning(entry) for entry in entries.filled
    )
    return (
        bool(entries.filled)
        and are_short
        and not (entries.has_numbers or is_other or holds_process_states(entries))
    )
