"""Finding the table in a file: its header, its units and where its rows begin."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path

import polars as pl

from softgauge_drivers.exports import FORMAT_COLUMN, check_format
from softgauge_drivers.historian.cells import Advance, Row, open_cells
from softgauge_drivers.historian.names import closeness, find, is_unit, key, split_unit
from softgauge_drivers.historian.settings import FileSettings
from softgauge_drivers.historian.spellings import CLOCK, is_number, stamp_spelling
from softgauge_estimators.errors import InputError

_TIME_TITLE = re.compile(r"time|date|stamp|zeit|datum|^(t|ts|x_value|seconds|elapsed|tiempo|temps|fecha)$")


def is_time_title(title: str) -> bool:
    return title != "T" and bool(_TIME_TITLE.search(key(split_unit(title)[0])))


class NoRowsError(InputError):
    """A file has no row with a number or a date."""


class Table:
    """Titles, units and blocks of rows. What was left out is told in `notes`."""

    def __init__(self, path: Path, settings: FileSettings, names: Collection[str]) -> None:
        self.path, self.settings = path, settings
        self.cells = open_cells(path, settings, names)
        self.notes: list[str] = []
        self._skipped: dict[str, tuple[int, int]] = {}
        head = self.cells.head
        ends = [0, *(i + 1 for i, row in enumerate(head) if row.cells[0] == "***End_of_Header***")]  # LabVIEW
        details, head = head[: ends[:3][-1]], head[ends[:3][-1] :]
        header, start = _locate(head, names)
        if start is None:
            raise NoRowsError(f"{path} has no rows of data")
        self.rows = [row for row in head[start:] if _is_data(row)]
        self.first_line = head[start].line
        if header is not None and self._is_caption(head[header]):
            header = None
        self.titles = list(
            settings.columns or (self._default_titles(head[:start]) if header is None else head[header].cells)
        )
        self.titles[0] = self.titles[0].lstrip("#;% ") or self.titles[0]
        units = [] if header is None else _unit_row(details, head[header + 1 : start])
        widths = Counter(len(row.cells) for row in self.rows)
        width, count = widths.most_common(1)[0]
        self.usual_width = width if count >= 0.9 * (len(self.rows) - 1) else 0
        self._align(units)
        self.units = [
            None if settings.ignore_units else unit or split_unit(title)[1]
            for title, unit in zip(self.titles, units + [""] * len(self.titles), strict=False)
        ]
        self.description = self.cells.description
        if header is not None and head[header].line > 1:
            self.description += f", header on line {head[header].line}"
        if FORMAT_COLUMN in self.titles:
            check_format(path, self.sample(self.titles.index(FORMAT_COLUMN)))

    def _is_caption(self, row: Row) -> bool:
        """Between spaces, the words of a caption look like titles, but they do not match the columns."""
        if not self.cells.is_spaced or any(map(is_time_title, row.cells[:1])):
            return False
        return all(len(row.cells) != len(each.cells) for each in self.rows)

    def _default_titles(self, above: list[Row]) -> list[str]:
        """For a table without a header: the names that its caption lists in brackets, or else numbers."""
        width = max(_filled_width(row.cells) for row in self.rows)
        if not self.settings.row_period:
            raise InputError(
                f"{self.path} has no header: line {self.first_line} is already data. Name its {width} "
                "columns with --columns, as in --columns time,flow,level. Without times, give --row-period"
            )
        caption = " ".join(above[-1].cells) if above else ""
        listed = re.search(r"\(([^()]*)\)$", caption)
        titles = re.findall(r"[^\s,;]+", listed[1]) if listed else []
        if len(set(titles)) != width:
            titles = [f"column_{number}" for number in range(1, width + 1)]
        self.notes.append(f"no header, so the columns are {titles[0]} to {titles[-1]}; --columns names them")
        return titles

    def _align(self, units: list[str]) -> None:
        """Some loggers write a field that is always empty and has no title."""
        width = min(_filled_width(row.cells) for row in self.rows)
        hollow = [index for index in range(width) if not any(self.sample(index))]
        if not self.settings.columns and hollow and width - len(hollow) == _filled_width(self.titles):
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
        return [row.cells[column] for row in self.rows if column < len(row.cells) and row.cells[column]]

    def column(self, name: str) -> int | None:
        return find(name, self.titles, self.path)

    def titled(self, *keys: str) -> int | None:
        """The first column that has one of these conventional titles."""
        known = [key(split_unit(title)[0]) for title in self.titles]
        return next((known.index(each) for each in keys if each in known), None)

    def blocks(self, advance: Advance | None = None) -> Iterator[pl.DataFrame]:
        """The rows of data, each with its number from zero in the column `row`."""
        count = 0
        for block in self.cells.blocks(self.first_line, advance):
            rows = self._padded(block).filter(~pl.col("0").str.contains(r"^#( |$)"), ~self._repeats_header)
            yield self._without_long_rows(rows.with_columns(row=pl.int_range(count, count + rows.height)))
            count += rows.height

    def preview(self) -> Iterator[pl.DataFrame]:
        """The blocks again, for looking ahead: nothing is checked or counted."""
        blocks = self.cells.blocks(self.first_line)
        return (self._padded(block) for block in blocks)

    @cached_property
    def _repeats_header(self) -> pl.Expr:
        titled = [(index, title) for index, title in enumerate(self.titles) if title][-2:]
        return pl.all_horizontal(pl.col(str(index)) == title for index, title in titled)

    def _padded(self, block: pl.DataFrame) -> pl.DataFrame:
        return block.with_columns(pl.lit("").alias(str(i)) for i in range(block.width - 2, len(self.titles)))

    def _without_long_rows(self, block: pl.DataFrame) -> pl.DataFrame:
        surplus = [name for name in block.columns if name.isdigit() and int(name) >= len(self.titles)]
        beyond = [pl.col(name).str.strip_chars() != "" for name in surplus]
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
        return [f"{self.path.name}: {note}" for note in dict.fromkeys(self.notes + skipped)]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell(block: pl.DataFrame, column: int) -> pl.Series:
    return block[str(column)].str.strip_chars()


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, text in enumerate(cells) if text), default=0)


def _is_value(text: str) -> bool:
    return bool(text) and (is_number(text) or bool(CLOCK.fullmatch(text) or stamp_spelling(text)))


def _is_data(row: Row) -> bool:
    return any(map(_is_value, row.cells))


def _locate(head: list[Row], names: Collection[str]) -> tuple[int | None, int | None]:
    """The positions of the header and of the first row of data."""
    body = [row for row in head if _is_data(row)]
    body = body[len(body) // 2 :][-20:]
    if not body:
        return None, None
    # The anchor is a column that tells data from details above the table: time stamps, or else numbers.
    stamps = Counter(i for row in body for i, text in enumerate(row.cells) if stamp_spelling(text))
    values = Counter(i for row in body for i, text in enumerate(row.cells) if _is_value(text))
    anchor = (stamps if 2 * max(stamps.values(), default=0) > len(body) else values).most_common(1)[0][0]
    anchored = [anchor < len(row.cells) and _is_value(row.cells[anchor]) for row in head]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    fits = [found and len(row.cells) >= width for found, row in zip(anchored, head, strict=True)]
    run = next((index for index in range(len(head)) if all(fits[index : index + 3])), len(head))

    def merit(index: int) -> tuple[int, bool, int, int]:
        words = {text for text in head[index].cells if text and not _is_value(text)}
        found = sum(any(closeness(text, name) for text in head[index].cells) for name in names)
        return found, any(map(is_time_title, words)), len(words), -index

    wide_enough = max(min(2, width), min(_filled_width(row.cells) for row in body) // 2)
    candidates = [
        index
        for index, row in enumerate(head[:run])
        if not anchored[index] and _filled_width(row.cells) >= wide_enough and _is_titles(row, names)
    ]
    if not candidates:
        return None, anchored.index(True)
    header = max(candidates, key=merit)
    below = range(header + 1, len(head))
    # "1" is the one unit that looks like a number.
    starts = (
        i for i in below if anchored[i] or any(_is_value(text) for text in head[i].cells if text != "1")
    )
    return header, next(starts, None)


def _is_titles(row: Row, names: Collection[str]) -> bool:
    values = [text for text in row.cells if _is_value(text) and text not in names]
    return all(text.isdigit() for text in values) and (not values or any(map(is_time_title, row.cells)))


def _unit_row(above: list[Row], below: list[Row]) -> list[str]:
    labelled = [row for row in above if row.cells[0] == "Y_Unit_Label"]
    if labelled:
        return ["", *labelled[-1].cells[1:]]
    below = [row for row in below if not row.cells[0].startswith("# ")]
    rows = [[re.sub(r"^[\[(](.*)[\])]$", r"\1", text).strip() for text in row.cells] for row in below]
    best = max(rows, key=lambda cells: sum(map(is_unit, cells)), default=[])
    return best if len(rows) == 1 or any(map(is_unit, best)) else []
