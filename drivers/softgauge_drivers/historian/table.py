"""The table in a file: its titles, its units and its rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import numpy as np
import polars as pl

from softgauge_drivers.exports import FORMAT_COLUMN, check_format
from softgauge_drivers.historian.cells import Advance, TextRow
from softgauge_drivers.historian.formats import open_cells
from softgauge_drivers.historian.header import (
    default_titles,
    filled_width,
    is_caption,
    is_data,
    is_remark,
    locate,
    unit_row,
    units_above,
    with_subtitles,
)
from softgauge_drivers.historian.names import closeness, find, key, split_unit, unit_in_title
from softgauge_drivers.historian.row_filter import conditions
from softgauge_drivers.historian.settings import FileSettings
from softgauge_drivers.historian.spellings import is_number
from softgauge_drivers.historian.vocabulary import VALUE, is_side_title
from softgauge_drivers.historian.wording import counted as counted
from softgauge_drivers.historian.wording import listed, quoted, shortened
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

_MOST_TITLE_CHARACTERS = 500


class NoRowsError(InputError):
    """A file has no row with a number or a date."""


class Table:
    """Titles, units and blocks of rows. What was left out is told in `notes`."""

    def __init__(self, path: Path, settings: FileSettings, names: Collection[str]) -> None:
        self.path = path
        self.settings = settings
        self.cells = open_cells(path, settings, names)
        self.notes: list[str] = []
        self.options_used = {"columns", *self.cells.options}
        """The options that had an effect, and the entries of those that are lists."""
        self._skipped: dict[str, tuple[int, int]] = {}
        head = self.cells.head
        ends = [0, *(i + 1 for i, row in enumerate(head) if row.cells[0] == "***End_of_Header***")]  # LabVIEW
        details = head[: ends[:3][-1]]
        head = head[len(details) :]
        head = [row for row in head[:50] if not is_remark(row)] + head[50:]
        header, start = (0, 1) if self.cells.has_header else locate(head, names)
        self.rows = [] if start is None else [row for row in head[start:] if is_data(row)]
        """The first rows of data."""
        if start is None or not self.rows:
            raise NoRowsError(f"{path} has no rows of data")
        self.first_line = head[start].line
        self._head_columns = list(zip_longest(*(row.cells for row in self.rows), fillvalue=""))
        if header is not None and self.cells.is_spaced and is_caption(head[header], self.rows):
            header = None
        titles = settings.columns or (
            self._default_titles(head[:start]) if header is None else head[header].cells
        )
        self.titles = [title[:_MOST_TITLE_CHARACTERS] for title in titles]
        self.titles[0] = self.titles[0].lstrip("#;% ") or self.titles[0]
        units = [] if header is None else unit_row(details, head[header + 1 : start])
        if header is not None and not any(units):
            units = units_above(head[:header], len(self.titles))
        elif not settings.columns and (both := with_subtitles(self.titles, units)):
            self.titles = both
            units = []
        width, count = Counter(len(row.cells) for row in self.rows).most_common(1)[0]
        self.usual_width = width if count >= 0.9 * (len(self.rows) - 1) else 0
        self._align(units)
        self._unit_row = units
        self.description = self.cells.description
        if header is not None and head[header].line > 1:
            self.description += f", header on line {head[header].line}"
        self.is_export = FORMAT_COLUMN in self.titles
        """Whether the service wrote it."""
        if self.is_export:
            check_format(path, self.sample(self.titles.index(FORMAT_COLUMN)))
        self.conditions = conditions(settings.where, self.column)
        self.options_used |= {f"where {condition.text}" for condition in self.conditions}
        self.ignored = {condition.column for condition in self.conditions}
        """The columns that an option has settled: they are not examined for a meaning."""
        for name in settings.ignore_columns:
            if columns := {i for i in range(len(self.titles)) if key(name) in map(key, self._names(i))}:
                self.ignored |= columns
                self.options_used.add(f"ignore_columns {name}")

    def _default_titles(self, above: list[TextRow]) -> list[str]:
        width = max(filled_width(row.cells) for row in self.rows)
        if not self.settings.row_period:
            raise InputError(
                f"{self.path} has no header: line {self.first_line} is already data. Name its {width} "
                "columns with --columns, as in --columns time,flow,level. Without times, give --row-period"
            )
        titles = default_titles(above, width)
        self.notes.append(f"no header, so the columns are {titles[0]} to {titles[-1]}; --columns names them")
        return titles

    def _align(self, units: list[str]) -> None:
        """Some loggers write a field that is always empty and has no title."""
        width = min(filled_width(row.cells) for row in self.rows)
        hollow = [index for index in range(width) if not any(self.sample(index))]
        if (
            not self.settings.columns
            and not self.cells.has_header
            and hollow
            and width - len(hollow) == filled_width(self.titles)
        ):
            for index in hollow:
                self.titles.insert(index, "")
                units.insert(index, "")
                self.notes.append(f"field {index + 1} is empty and taken to have no title")
        if self.settings.columns and len(self.titles) > max(len(row.cells) for row in self.rows):
            raise InputError(
                f"{self.path}: --columns has {len(self.titles)} names, "
                f"but line {self.first_line} has {len(self.rows[0].cells)} fields"
            )

    def sample(self, column: int) -> list[str]:
        """The filled cells of a column in the first rows."""
        return list(filter(None, self.head_cells(column)))

    def head_cells(self, column: int) -> tuple[str, ...]:
        return self._head_columns[column] if column < len(self._head_columns) else ()

    def unit(self, column: int) -> str | None:
        """What the unit row or the title says."""
        written = self._unit_row[column] if column < len(self._unit_row) else None
        unit = written or unit_in_title(self.titles[column])
        return None if VALUE.fullmatch(key(unit or "")) else self.stated(unit)

    def stated(self, unit: str | None) -> str | None:
        """A unit that the file states, unless the user distrusts those."""
        if unit and self.settings.ignore_units:
            self.options_used.add("ignore_units")
            return None
        return unit and shortened(unit)

    def name(self, column: int) -> str:
        """What messages and options call a column: its title, or its place if that is no unique name."""
        title = self.titles[column]
        return title if title and self.titles.count(title) == 1 else f"column_{column + 1}"

    def label(self, column: int) -> str:
        title = self.titles[column]
        name = self.name(column)
        return f"{quoted(title)} ({name})" if title and name != title else quoted(name)

    def column(self, name: str) -> int | None:
        """Of equally good matches, as in "A (Value)" and "A (Quality)", the one that holds numbers."""
        try:
            column = find(name, self.titles, self.path)
        except InputError:
            rivals = [i for i, title in enumerate(self.titles) if closeness(title, name)]
            numeric = [i for i in rivals if any(map(is_number, self.sample(i)))]
            numeric = [i for i in numeric if not is_side_title(self.titles[i])]
            if len(numeric) != 1:
                raise
            return numeric[0]
        if column is None and (place := re.fullmatch(r"column_([1-9]\d{0,5})", name)):
            return int(place[1]) - 1 if int(place[1]) <= len(self.titles) else None
        return column

    def required_column(self, name: str) -> int:
        if (column := self.column(name)) is None:
            raise InputError(
                f"{self.path}: {unknown('column', name, map(shortened, filter(None, self.titles[:60])))}"
            )
        return column

    def _names(self, column: int) -> tuple[str, ...]:
        return self.titles[column], split_unit(self.titles[column])[0], f"column_{column + 1}"

    def titled(self, *keys: str) -> int | None:
        """The first column that has one of these conventional titles."""
        known = [key(split_unit(title)[0]) for title in self.titles]
        return next((known.index(each) for each in keys if each in known), None)

    def blocks(
        self, advance: Advance | None = None, needed: Collection[int] | None = None
    ) -> Iterator[pl.DataFrame]:
        """The rows that pass the filter, numbered from zero in `row`, with the `needed` columns or all."""
        checked = {0, len(self.titles) - 1, *self._header_marks, *(each.column for each in self.conditions)}
        unread = set() if needed is None else set(range(len(self.titles))) - checked - set(needed)
        self._skipped.clear()
        count = 0
        kept = 0
        for block in self.cells.blocks(self.first_line, advance, unread):
            rows = self._data_rows(block)
            rows = rows.hstack([pl.Series("row", np.arange(count, count + rows.height))])
            count += rows.height
            rows = self._without_long_rows(rows)
            for condition in self.conditions:
                passes = condition.passes(rows)
                self.skip(rows["line"].filter(~passes), f"an entry that fails --where {condition.text}")
                rows = rows.filter(passes)
            kept += rows.height
            yield rows
        if self.conditions and not kept:
            found = "; ".join(
                f"{self.label(each.column)} has {listed(dict.fromkeys(self.sample(each.column)))}"
                for each in self.conditions
            )
            raise InputError(f"{self.path}: no row passes --where; {found}")

    def preview(self) -> Iterator[pl.DataFrame]:
        """The blocks again, for looking ahead: nothing is filtered, checked or counted."""
        return map(self._padded, self.cells.blocks(self.first_line))

    @cached_property
    def first_block(self) -> pl.DataFrame:
        return next(self.preview())

    @property
    def _header_marks(self) -> list[int]:
        """The columns by which a repeated header is known."""
        return [index for index, title in enumerate(self.titles) if title][-2:]

    def _data_rows(self, block: pl.DataFrame) -> pl.DataFrame:
        """Without comments and repeated headers."""
        block = self._padded(block)
        if self.cells.has_header:
            return block
        is_header = pl.all_horizontal(
            pl.col(str(index)) == self.titles[index] for index in self._header_marks
        )
        is_comment = pl.col("0").str.starts_with("# ") | (pl.col("0") == "#")
        is_other = block.select(is_comment | is_header).to_series()
        return block.filter(~is_other) if is_other.any() else block

    def _padded(self, block: pl.DataFrame) -> pl.DataFrame:
        absent = range(max(int(name) for name in block.columns if name.isdigit()) + 1, len(self.titles))
        return block.with_columns(pl.lit("").alias(str(i)) for i in absent) if absent else block

    def _without_long_rows(self, block: pl.DataFrame) -> pl.DataFrame:
        surplus = [name for name in block.columns if name.isdigit() and int(name) >= len(self.titles)]
        beyond = [pl.col(name).cast(pl.String).str.strip_chars() != "" for name in surplus]
        if beyond and (long := block.filter(pl.any_horizontal(beyond))).height:
            fields = long["fields"][0]
            problem = f"{fields} fields for {len(self.titles)} columns (is the separator inside a value?)"
            self.reject(long["line"], problem, "too many fields")
            block = block.filter(~pl.any_horizontal(beyond))
        return block

    def place(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def reject(self, lines: pl.Series, problem: str, kind: str) -> None:
        if not self.settings.skip_bad_rows:
            raise InputError(f"{self.place(lines[0])}: {problem}; --skip-bad-rows leaves such rows out")
        self.options_used.add("skip_bad_rows")
        self.skip(lines, kind)

    def skip(self, lines: pl.Series, kind: str) -> None:
        if len(lines):
            count, first = self._skipped.get(kind, (0, lines[0]))
            self._skipped[kind] = (count + len(lines), first)

    def told(self) -> list[str]:
        skipped = [
            f"left out {counted(count, 'row')} with {kind}, from line {first}"
            for kind, (count, first) in self._skipped.items()
        ]
        return [
            f"{self.path.name}: {note}" for note in dict.fromkeys([*self.notes, *self.cells.notes, *skipped])
        ]
