"""A file as rows of text cells, read in blocks: encodings, line ends, separators, quotes and workbooks."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice, product, zip_longest
from pathlib import Path
from typing import IO, AnyStr, NamedTuple, Protocol, cast

import polars as pl

from softgauge_drivers.historian.names import closeness
from softgauge_drivers.historian.settings import FileSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

BLOCK_CHARACTERS = 2_000_000
HEAD_ROWS = 300
_HEAD_BYTES = 500_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1254", "cp850"]
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

Advance = Callable[[float], None]
"""Is told the fraction of a job that is done."""


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(Protocol):
    description: str
    point_is_usual: bool
    """Whether the format makes a point the decimal mark unless the numbers show otherwise."""
    is_spaced: bool
    """Whether runs of spaces separate the fields."""
    head: list[Row]
    """The first rows that are not empty."""

    def blocks(self, first_line: int, advance: Advance | None = None) -> Iterator[pl.DataFrame]:
        """Text columns "0", "1"..., with each row's `line` and its number of `fields`."""


class TextCells:
    def __init__(self, path: Path, settings: FileSettings, names: Collection[str]) -> None:
        self.path = path
        with path.open("rb") as raw:
            start = self._read(_unpacked(raw), _HEAD_BYTES)
        self.encoding = settings.encoding or _encoding(start, names)
        text = _plain(start.decode(self.encoding, "replace"))
        if start.count(0) > len(start) / 50 and "16" not in self.encoding and "32" not in self.encoding:
            raise InputError(f"{path} is not a text file or a workbook; for unusual text, give --encoding")
        lines = text.split("\n")[: -1 if len(start) == _HEAD_BYTES else None]
        declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
        self.separator = settings.separator or (declared[1] if declared else _separator(lines))
        self.head = list(islice(self._rows(lines, 1, strict=False), bool(declared), HEAD_ROWS))
        self.point_is_usual = self.separator in ", "
        self.is_spaced = self.separator == " "
        between = _SEPARATORS.get(self.separator, repr(self.separator))
        self.description = f"{self.encoding.removesuffix('-sig')} text with {between}"

    def blocks(self, first_line: int, advance: Advance | None = None) -> Iterator[pl.DataFrame]:
        line, size = 1, self.path.stat().st_size
        with (
            self.path.open("rb") as raw,
            io.TextIOWrapper(_unpacked(raw), self.encoding, "replace", "") as file,
        ):
            rest = ""
            while (piece := self._read(file, BLOCK_CHARACTERS)) or rest:
                text, rest = (
                    _whole_rows(rest + piece) if len(piece) == BLOCK_CHARACTERS else (rest + piece, "")
                )
                text = _plain(text)
                while line < first_line and text:
                    text, line = text.partition("\n")[2], line + 1
                if text.strip():
                    yield self._block(text.rstrip("\n"), line)
                line += text.count("\n")
                if advance:
                    advance(raw.tell() / size)

    def _read(self, file: IO[AnyStr], size: int) -> AnyStr:
        try:
            return file.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise InputError(f"{self.path} is damaged: {error}") from None

    def _block(self, text: str, line: int) -> pl.DataFrame:
        count, separator = text.count("\n") + 1, self.separator
        width, odd = divmod(text.count(separator) + count, count)
        if not odd and separator != " " and not ('"' in text and f'{separator} "' in text):
            # The usual case, rows of equal width, at native speed. Whatever is unusual about it fails here.
            try:
                schema = dict.fromkeys(map(str, range(width)), pl.String)
                block = pl.read_csv(text.encode(), has_header=False, separator=separator, schema=schema)
            except pl.exceptions.PolarsError:
                pass
            else:
                if block.height == count:
                    lines = pl.int_range(line, line + count)
                    return block.fill_null("").with_columns(line=lines, fields=width)
        rows = list(self._rows(text.split("\n"), line, strict=True))
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        return pl.DataFrame(
            {str(index): pl.Series(cells, dtype=pl.String) for index, cells in enumerate(columns)}
            | {
                "line": pl.Series([row.line for row in rows], dtype=pl.Int64),
                "fields": pl.Series([len(row.cells) for row in rows], dtype=pl.Int64),
            }
        )

    def _rows(self, lines: list[str], first: int, *, strict: bool) -> Iterator[Row]:
        padding = re.compile(rf'" +(?={re.escape(self.separator)}|$)')
        if self.separator == " ":
            lines = [text.strip() for text in lines]
        tidy = (padding.sub('"', text) + "\n" if '" ' in text else text + "\n" for text in lines)
        reader = csv.reader(tidy, delimiter=self.separator, skipinitialspace=True, strict=strict)
        line = first
        try:
            for cells in reader:
                # A row of empty cells still takes its turn where rows are counted for their time.
                if ("".join(cells).strip() or (strict and len(cells) > 1)) and not cells[0].startswith("```"):
                    yield Row(line, [cell.strip() for cell in cells])
                line = first + reader.line_num
        except csv.Error:
            raise InputError(f"{self.path}, line {line}: a quotation mark is not closed properly") from None


class SheetCells:
    def __init__(self, path: Path, settings: FileSettings, names: Collection[str]) -> None:
        import fastexcel

        try:
            book = fastexcel.read_excel(path.read_bytes())
            if settings.sheet is not None and settings.sheet not in book.sheet_names:
                raise InputError(f"{path}: {unknown('sheet', settings.sheet, book.sheet_names)}")
            sheets = {}
            for title in [settings.sheet] if settings.sheet else book.sheet_names:
                texts, numbers = (
                    book.load_sheet(title, header_row=None, skip_rows=0, dtypes=kind).to_polars()
                    for kind in ("string", "float")
                )
                if texts.height and texts.width > 1:
                    sheets[title] = _sheet_block(texts, numbers)
        except fastexcel.FastExcelError as error:
            raise InputError(f"{path} cannot be read as a workbook: {str(error).splitlines()[0]}") from None
        heads = {title: _sheet_head(block) for title, block in sheets.items()}
        titles = [title for title, head in heads.items() if _mentions(head, names)] or list(sheets)
        if not titles:
            raise InputError(f"{path} is empty")
        if len(titles) > 1:
            raise InputError(f"{path} has data on the sheets {', '.join(titles)}; choose one with --sheet")
        self._block, self.head = sheets[titles[0]], heads[titles[0]]
        self.description = f"sheet {titles[0]!r}"
        self.point_is_usual = True
        self.is_spaced = False

    def blocks(self, first_line: int, advance: Advance | None = None) -> Iterator[pl.DataFrame]:
        yield self._block.filter(pl.col("line") >= first_line)


def first_bytes(path: Path, count: int) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file")
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def open_cells(path: Path, settings: FileSettings, names: Collection[str]) -> Cells:
    """`names` are those expected in the file: they tell one code page or sheet from another."""
    workbook = first_bytes(path, 4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    cells: Cells = (SheetCells if workbook else TextCells)(path, settings, names)
    if not cells.head:
        raise InputError(f"{path} is empty")
    return cells


def _unpacked(raw: io.BufferedReader) -> IO[bytes]:
    return cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw


def _plain(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\0", "").replace("\ufeff", "").replace("\x1a", "")


def _whole_rows(text: str) -> tuple[str, str]:
    """Cut after the last line end that is outside quotes."""
    cut = last = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
    quotes = text.count('"', 0, cut)
    while quotes % 2 and cut > max(last - 10_000, 0):
        earlier = text.rfind("\n", 0, cut - 1) + 1
        quotes, cut = quotes - text.count('"', earlier, cut), earlier
    if quotes % 2 or not cut:  # an inch mark, not a quotation
        cut = last
    return text[:cut], text[cut:]


def _encoding(start: bytes, names: Collection[str]) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    as_utf8 = start.decode("utf-8", "replace")[:-1]
    if as_utf8.count("\ufffd") * 4 <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return "utf-8"
    # Numbers read the same in every code page, so only the names and units depend on this choice.
    foreign = [name.casefold() for name in names if not name.isascii()]
    for expected, encoding in product([*foreign, "°c", "°f", "℃"], _CODE_PAGES):
        if expected in start[:50_000].decode(encoding, "replace").casefold():
            return encoding
    if not re.search(rb"[\x80-\xff]{3}", start):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b"\n".join(line for line in start.splitlines()[:-1] if not line.isascii())
    guess = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"


def _separator(lines: list[str]) -> str:
    """The first candidate that nearly every row has. A comma may also be a decimal mark, so it comes late."""
    rows = [re.sub(r'"[^"]*"', "x", line) for line in lines[:HEAD_ROWS] if re.search(r"\w", line)]
    rows = [row for row in rows[len(rows) // 2 :] if re.search(r"\d", row)] or rows
    share = Counter({mark: sum(mark in row for row in rows) for mark in "\t;|,"})
    most = max(share.values())
    if most * 3 < len(rows):
        return " "
    titled = [
        mark for mark in share if any(mark in line and not re.search(r"\d\d", line) for line in lines[:50])
    ]
    common = [mark for mark, count in share.items() if count >= 0.8 * most]
    return next((mark for mark in common if mark in titled), common[0])


def _sheet_block(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """The library rounds numbers when it gives them as text, so they are taken from a second reading."""
    columns = {}
    for index, (text, number) in enumerate(zip(texts, numbers, strict=True)):
        exact = number.cast(pl.String).str.strip_suffix(".0")
        is_number = text.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null()
        clock = text.str.replace(r"^1899-12-3[01] ", "")  # a time of day is stored with day zero
        columns[str(index)] = exact.zip_with(is_number, clock).fill_null("")
    return pl.DataFrame(columns).with_columns(line=pl.int_range(1, texts.height + 1), fields=texts.width)


def _sheet_head(block: pl.DataFrame) -> list[Row]:
    rows = (Row(line, [cell.strip() for cell in cells]) for *cells, line, _ in block.head(HEAD_ROWS).rows())
    return [row for row in rows if any(row.cells)]


def _mentions(head: list[Row], names: Collection[str]) -> bool:
    return any(closeness(cell, name) for row in head[:30] for cell in row.cells for name in names)
