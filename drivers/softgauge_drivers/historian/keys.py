"""Finding a column that tells apart several sources of the same tags, such as two reactors in one file."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np
import polars as pl

from softgauge_drivers.historian import vocabulary as known
from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.clock_changes import past_midnight
from softgauge_drivers.historian.extract import Extraction
from softgauge_drivers.historian.names import words
from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.survey import Entries, Survey
from softgauge_drivers.historian.vocabulary import first_word, has
from softgauge_drivers.historian.wording import argument, listed
from softgauge_estimators.errors import InputError

_MOST_COLUMNS_COMPARED = 8
_REGULAR_SHARE = 0.8
_IRREGULAR_SHARE = 0.6
_STEP_TOLERANCE = 0.25
_JUMP_RATIO = 3.0
_LEAST_REVERSAL_SHARE = 0.45
_LEAST_CLASHES_PER_ROW = 0.1
_LEAST_SWITCHES_PER_ROW = 0.7
"""Of the rows that lack the commonest entry. Records that alternate strictly have two."""


def refuse_keys(extraction: Extraction, survey: Survey, applied: Collection[int]) -> None:
    """Stop if a column with no role separates records that would be merged."""
    table = extraction.table
    is_ordered = all(piece.is_ordered for piece in extraction.pieces.values())
    candidates = [
        column
        for column, entries in survey.items()
        if column not in applied
        and entries.minority > 1
        # Records that overlap in time either break the order of the rows or take turns.
        and (
            not is_ordered
            or entries.changes >= _LEAST_SWITCHES_PER_ROW * entries.minority
            or extraction.layout.tag_column is not None
        )
    ]
    if not candidates or extraction.layout.paired or not extraction.pieces:
        return
    # A name is a better way to choose than a serial number that goes with it.
    candidates.sort(key=lambda column: (survey[column].has_numbers, len(survey[column].counts)))
    for rows in _records(extraction, candidates, islice(table.preview(), 1 if is_ordered else None)):
        times = rows["time"].to_numpy()
        for column in candidates:
            values = [each.to_numpy() for each in rows.select("^value.*$") if each.name != f"value{column}"]
            entries = rows[str(column)].cast(pl.String)
            if _is_key(entries, times, values, is_name=_holds_names(table.titles[column], survey[column])):
                found = entries.unique(maintain_order=True).to_list()
                name = table.name(column)
                raise InputError(
                    f"{table.path}: {table.label(column)} tells apart records of the same tags and times "
                    f"({listed(found)}), which must not be merged. Choose one, as with --where "
                    f"{argument(f'{name}={found[0]}')}; if they are one record, give --ignore-columns "
                    f"{argument(name)}"
                )


def _records(
    extraction: Extraction, columns: list[int], blocks: Iterator[pl.DataFrame]
) -> list[pl.DataFrame]:
    """For each tag of a long table, or for a whole wide one: the times, some values and these columns."""
    channels = list(extraction.layout.channels.values())[:_MOST_COLUMNS_COMPARED]
    parts = []
    for block in blocks:
        for condition in extraction.table.conditions:
            block = block.filter(condition.passes(block))
        if extraction.layout.tag_column is None:
            block = block.with_columns(tag=pl.lit(""), row=pl.col("line"))
        else:
            block = extraction.with_tags(block, extraction.layout.tag_column)
        values = {
            f"value{each.column}": extraction.numbers.parse(block, each.column).values for each in channels
        }
        times = channels[0].time.parse(block)
        entries = [cell(block, column).cast(pl.Categorical) for column in columns]
        part = pl.DataFrame([block["tag"].cast(pl.Categorical), *entries]).with_columns(time=times, **values)
        parts.append(part.filter(np.isfinite(times)))
    rows = pl.concat(parts)
    if channels[0].time.form.unit == "clock" and extraction.layout.tag_column is None:
        rows = rows.with_columns(time=past_midnight(rows["time"].to_numpy()))
    return rows.partition_by("tag")


def _holds_names(title: str, entries: Entries) -> bool:
    said = [first_word(entry) for entry in entries.filled]
    is_state = any(has(each, said) for each in (known.PROCESS_STATE, known.TRUE, known.FALSE))
    is_label = has(known.LABEL, words(title))
    return not (entries.has_numbers or is_state or is_label or "" in entries.counts)


def _is_key(entries: pl.Series, times: Floats, values: Sequence[Floats], *, is_name: bool) -> bool:
    """Whether the rows with each entry are a record of their own, and these records overlap in time.

    The rows are those of one tag, in the file's order. A switch or a phase also changes with time, but its
    rows make up one record. `is_name` says that the entries are words which may well name equipment.
    """
    as_written = entries.rank("dense").to_numpy()
    count = int(as_written.max(initial=0))
    if not 1 < count <= len(as_written) / 2:
        return False
    by_time = np.argsort(times, kind="stable")
    codes = as_written[by_time]
    switches = codes[1:] != codes[:-1]
    if switches.sum() > 2 * np.count_nonzero(as_written[1:] != as_written[:-1]):
        return True  # one record is written below the other
    by_entry = by_time[np.argsort(codes, kind="stable")]
    within = np.diff(as_written[by_entry]) == 0
    steps = np.diff(times[by_time])
    own_steps = np.diff(times[by_entry])[within]
    minority = len(codes) - np.bincount(codes).max()
    clashes = np.count_nonzero(
        (steps == 0) & np.any([abs(np.diff(each[by_time])) > 0 for each in values], axis=0)
    )
    if (
        clashes > max(1, _LEAST_CLASHES_PER_ROW * minority)
        and np.count_nonzero(own_steps == 0) <= clashes / 10
    ):
        return True  # the records have the same times
    if switches.sum() < max(5, _LEAST_SWITCHES_PER_ROW * minority):
        return False
    # The records take turns. Each then keeps a logger's pace, and together they are uneven or zigzag.
    owners = as_written[by_entry][1:][within]
    keep_pace = all(_even_share(own_steps[owners == code]) >= _REGULAR_SHARE for code in np.unique(owners))
    is_cyclic = np.mean(codes[count:] == codes[:-count]) >= _REGULAR_SHARE
    zigzag = any(
        _zigzags(np.diff(each[by_time])[switches], np.diff(each[by_entry])[within]) for each in values
    )
    is_uneven = _even_share(steps[switches], float(np.median(steps))) < _IRREGULAR_SHARE
    return bool((keep_pace and (is_name or is_uneven)) or (zigzag and (is_name or keep_pace or is_cyclic)))


def _even_share(steps: Floats, usual: float | None = None) -> float:
    usual = float(np.median(steps)) if usual is None else usual
    return float(np.mean(abs(steps - usual) <= _STEP_TOLERANCE * usual))


def _zigzags(between: Floats, within: Floats) -> bool:
    """Whether the changes from one record to another go to and fro, and dwarf those within a record."""
    between, within = (each[np.isfinite(each)] for each in (between, within))
    if len(between) < 2 or not len(within) or np.mean(between[1:] * between[:-1] < 0) < _LEAST_REVERSAL_SHARE:
        return False
    return bool(np.median(abs(between)) > _JUMP_RATIO * np.median(abs(within)))
