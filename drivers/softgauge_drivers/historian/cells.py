"""A file as rows of cells, read in blocks. Text files are here: line ends, quotes and padding."""

import codecs
import csv
import re
from collections.abc import Callable, Collection, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from softgauge_drivers.historian.packing import open_content
from softgauge_drivers.historian.text_format import SpacedFields, find_separator, is_binary
from softgauge_estimators.errors import InputError

BLOCK_CHARACTERS = 2_000_000
HEAD_ROWS = 300
HEAD_BYTES = 500_000
MOST_LINE_CHARACTERS = 10_000_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FEW_COLUMNS = 8
_NUL_RUN = "\0" * 4

Advance = Callable[[float], None]
"""Is told the fraction of a job that is done."""


class TextRow(NamedTuple):
    line: int
    cells: list[str]


class Cells:
    """What every file format gives: its first rows, and then all rows in blocks."""

    description: str
    head: list[TextRow]
    """The first rows that are not empty."""
    options: Collection[str] = ()
    """The options that apply to this format only."""
    notes: Collection[str] = ()
    point_is_usual = True
    """Whether the format makes a point the decimal mark unless the numbers show otherwise."""
    is_spaced = False
    """Whether runs of spaces separate the fields."""
    has_header = False
    """Whether the format itself makes the first row the header."""

    def blocks(
        self, first_line: int, advance: Advance | None = None, unread: Collection[int] = ()
    ) -> Iterator[pl.DataFrame]:
        """Columns "0", "1"... of text or of floats, with each row's `line` and its number of `fields`.

        The `unread` columns may be left out, to save time.
        """
        raise NotImplementedError


class TextCells(Cells):
    """Delimited or fixed-width text."""

    options = ("encoding", "separator")

    def __init__(self, path: Path, start: bytes, encoding: str, separator: str | None) -> None:
        self.path = path
        self.notes: list[str] = []
        self.encoding = encoding
        if "16" not in self.encoding and "32" not in self.encoding and is_binary(start, separator):
            raise InputError(f"{path} is not a text file or a workbook; for unusual text, give --encoding")
        lines = self._head_lines()
        declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
        self.separator = separator or (declared[1] if declared else find_separator(lines[:HEAD_ROWS]))
        self.point_is_usual = self.separator in ", "
        self.is_spaced = self.separator == " "
        self._spaced = SpacedFields(lines[:HEAD_ROWS]) if self.is_spaced else None
        self.head = list(islice(self._rows(lines, 1, strict=False), bool(declared), HEAD_ROWS))
        between = _SEPARATORS.get(self.separator, repr(self.separator))
        self.description = f"{self.encoding.removesuffix('-sig')} text with {between}"

    def blocks(
        self, first_line: int, advance: Advance | None = None, unread: Collection[int] = ()
    ) -> Iterator[pl.DataFrame]:
        for text, line, count in self._texts(BLOCK_CHARACTERS, advance):
            if line < first_line:
                above = min(first_line - line, count)
                text = "".join(text.split("\n", above)[above:])
                line += above
                count -= above
            if text and not text.isspace():
                rows = text.rstrip("\n")
                yield self._block(rows, line, count - (len(text) - len(rows)) + 1, unread)

    def _head_lines(self) -> list[str]:
        lines: list[str] = []
        for text, _, _ in self._texts(HEAD_BYTES):
            lines += text.removesuffix("\n").split("\n")
            if sum(map(bool, lines)) >= HEAD_ROWS // 10 or len(lines) > HEAD_BYTES:
                break
        return [_without_huge_fields(line) for line in lines] or [""]

    def _texts(self, size: int, advance: Advance | None = None) -> Iterator[tuple[str, int, int]]:
        """Whole rows of text that end in a line feed, with their first line and their number of lines."""
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        line = 1
        rest = ""
        with open_content(self.path) as content:
            while (piece := content.read(size)) or rest:
                is_last = len(piece) < size
                try:
                    text = rest + decoder.decode(piece, is_last)
                except UnicodeError as error:
                    raise InputError(f"{self.path} is damaged: {error}") from None
                if "\0" in text:
                    text = re.sub("\0{5,}", _NUL_RUN, text)
                text, rest = (text, "") if is_last else _whole_rows(text)
                text = self._without_padding(_plain(text), line)
                count = _line_count(text)
                if text:
                    yield text, line, count
                line += count
                if len(rest) > MOST_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.path}, line {line} is longer than the limit of "
                        f"{MOST_LINE_CHARACTERS:,} characters"
                    )
                if advance:
                    advance(content.share_read)

    def _without_padding(self, text: str, first_line: int) -> str:
        """A power cut leaves NUL where rows were due. A row that breaks off there may have lost digits."""
        if "\0" not in text:
            return text
        lines = text.split("\n")
        for index, line in enumerate(lines):
            before, run, after = line.rpartition(_NUL_RUN)
            if not run:
                continue
            pads_a_field = after[:1] in _SEPARATORS if after else index + 1 < len(lines)
            is_cut = bool(before.strip("\0")) and not pads_a_field
            if is_cut:
                lines[index] = after
            note = (
                f"left out NUL padding on line {first_line + index}" + ", and the row it cuts short" * is_cut
            )
            if note not in self.notes and len(self.notes) < 5:
                self.notes.append(note)
        return "\n".join(lines).replace("\0", "")

    def _block(self, text: str, line: int, count: int, unread: Collection[int]) -> pl.DataFrame:
        lines = pl.Series("line", np.arange(line, line + count))
        if self._spaced:
            split = self._spaced.split(text.split("\n")).alias("cells").to_frame()
            cells = pl.col("cells").list
            width = split.select(cells.len().max()).item()
            texts = (cells.get(i, null_on_oob=True).fill_null("").alias(str(i)) for i in range(width))
            block = split.select(*texts, line=lines, fields=cells.len().cast(pl.Int64))
            return block.filter(split.select(cells.join("") != "").to_series())
        separator = self.separator
        encoded = text.encode(errors="replace")
        characters = np.frombuffer(encoded, np.uint8)
        is_separator = characters == ord(separator)
        width, odd = divmod(int(np.count_nonzero(is_separator)) + count, count)
        columns = None
        if not odd and len(unread) > _FEW_COLUMNS and '"' not in text:
            # Polars checks the width of the rows only if it reads all columns.
            starts = np.flatnonzero(characters == ord("\n"))
            odd = int(
                np.any(np.add.reduceat(is_separator, [0, *starts.tolist()], dtype=np.int32) != width - 1)
            )
            columns = [column for column in range(width) if column not in unread or column == width - 1]
        if not odd and not ('"' in text and f'{separator} "' in text):
            # The usual case, rows of equal width, at native speed. Whatever is unusual about it fails here.
            try:
                schema = dict.fromkeys(map(str, range(width)), pl.String)
                block = pl.read_csv(
                    encoded, columns=columns, has_header=False, separator=separator, schema=schema
                )
            except pl.exceptions.PolarsError:
                pass
            else:
                if block.height == count:
                    if any(block.null_count().row(0)):
                        block = block.fill_null("")
                    return block.hstack([lines, pl.Series("fields", np.full(count, width))])
        return block_of(
            list(self._rows(list(map(_without_huge_fields, text.split("\n"))), line, strict=True))
        )

    def _rows(self, lines: list[str], first: int, *, strict: bool) -> Iterator[TextRow]:
        if self._spaced:
            rows = enumerate(self._spaced.split(lines[: 10 * HEAD_ROWS]).to_list(), first)
            yield from (TextRow(line, cells) for line, cells in rows if any(cells) and cells[0][:3] != "```")
            return
        padding = re.compile(rf'" +(?={re.escape(self.separator)}|$)')
        tidy = (padding.sub('"', text) + "\n" if '" ' in text else text + "\n" for text in lines)
        reader = csv.reader(tidy, delimiter=self.separator, skipinitialspace=True, strict=strict)
        line = first
        try:
            for cells in reader:
                # A row of empty cells still takes its turn where rows are counted for their time.
                if ("".join(cells).strip() or (strict and len(cells) > 1)) and not cells[0].startswith("```"):
                    yield TextRow(line, [cell.strip() for cell in cells])
                line = first + reader.line_num
        except csv.Error:
            raise InputError(f"{self.path}, line {line}: a quotation mark is not closed properly") from None


def block_of(rows: list[TextRow]) -> pl.DataFrame:
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    return pl.DataFrame(
        {str(index): pl.Series(cells, dtype=pl.String) for index, cells in enumerate(columns)}
        | {
            "line": pl.Series([row.line for row in rows], dtype=pl.Int64),
            "fields": pl.Series([len(row.cells) for row in rows], dtype=pl.Int64),
        }
    )


def cell(block: pl.DataFrame, column: int) -> pl.Series:
    """A column of a block as trimmed text."""
    cells = block[str(column)]
    return cells.str.strip_chars() if cells.dtype == pl.String else cells.cast(pl.String).fill_null("")


def _line_count(text: str) -> int:
    """Several times as fast as `str.count` on long text."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord("\n")))


def _plain(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\x1a", "")


def _without_huge_fields(line: str) -> str:
    """The csv module refuses a field of more than 131,072 characters. No value is that long."""
    return re.sub(r'([^\t;|,"]{1000})[^\t;|,"]+', r"\1...", line) if len(line) > 100_000 else line


def _whole_rows(text: str) -> tuple[str, str]:
    """Cut after the last line end that is outside quotes."""
    cut = last = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
    quotes = text.count('"', 0, cut) if '"' in text else 0
    while quotes % 2 and cut > max(last - 10_000, 0):
        earlier = text.rfind("\n", 0, cut - 1) + 1
        quotes -= text.count('"', earlier, cut)
        cut = earlier
    if quotes % 2 or not cut:  # an inch mark, not a quotation
        cut = last
    return text[:cut], text[cut:]
