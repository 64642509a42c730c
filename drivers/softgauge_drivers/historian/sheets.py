"""Workbooks, and the tables in HTML or XML that some programs save under a workbook's name."""

import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from html.parser import HTMLParser
from pathlib import Path

import polars as pl

from softgauge_drivers.historian.cells import HEAD_ROWS, Advance, Cells, TextRow, block_of
from softgauge_drivers.historian.names import closeness
from softgauge_drivers.historian.packing import ZIP_START, check_fits_in_memory, check_unpacked_size
from softgauge_drivers.historian.settings import FileSettings
from softgauge_drivers.historian.wording import listed
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

MOST_SHEET_CELLS = 50_000_000
_MOST_SPAN_COLUMNS = 1_000


class SheetCells(Cells):
    """The one sheet that holds the data, in memory."""

    options = ("sheet",)

    def __init__(
        self, path: Path, sheets: dict[str, pl.DataFrame], names: Collection[str], *, point_is_usual: bool
    ) -> None:
        heads = {title: _sheet_head(block) for title, block in sheets.items()}
        titles = [title for title, head in heads.items() if _mentions(head, names)] or list(sheets)
        if not titles:
            raise InputError(f"{path} is empty, or has no table")
        if len(titles) > 1:
            raise InputError(f"{path} has data on the sheets {listed(titles, 20)}; choose one with --sheet")
        self._block = sheets[titles[0]]
        self.head = heads[titles[0]]
        self.description = f"sheet {titles[0]!r}"
        self.point_is_usual = point_is_usual

    def blocks(
        self, first_line: int, advance: Advance | None = None, unread: Collection[int] = ()
    ) -> Iterator[pl.DataFrame]:
        yield self._block.filter(pl.col("line") >= first_line)


def workbook_sheets(path: Path, content: bytes, settings: FileSettings) -> dict[str, pl.DataFrame]:
    import fastexcel

    try:
        if content.startswith(ZIP_START):
            _check_size(path, content)
        elif "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError(f"{path} is protected by a password; save it without one")
        book = fastexcel.read_excel(content)
        sheets = {}
        for title in _chosen(path, book.sheet_names, settings):
            texts, numbers = (
                book.load_sheet(title, header_row=None, skip_rows=0, dtypes=kind).to_polars()
                for kind in ("string", "float")
            )
            if texts.height and texts.width > 1:
                sheets[title] = _sheet_block(texts, numbers)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as a workbook: {str(error).splitlines()[0]}") from None
    return sheets


def markup_sheets(path: Path, text: str, settings: FileSettings) -> dict[str, pl.DataFrame]:
    parser = _TableParser()
    parser.feed(text)
    parser.close()
    tables = {f"table {number}": rows for number, rows in enumerate(parser.tables, 1)}
    blocks = {title: block_of(tables[title]) for title in _chosen(path, list(tables), settings)}
    return {title: block for title, block in blocks.items() if block.width > 3}


class _TableParser(HTMLParser):
    """Collects the tables of an HTML page, or of an XML Spreadsheet 2003 file."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[TextRow]] = []
        self._open: list[list[TextRow]] = []
        self._cell: int | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._open.append(self.tables[-1])
            self._cell = None
        elif self._open and tag in ("tr", "row"):
            self._open[-1].append(TextRow(len(self._open[-1]) + 1, []))
            self._cell = None
        elif self._open and self._open[-1] and tag in ("td", "th", "cell"):
            numbers = {
                name: min(int(text), _MOST_SPAN_COLUMNS)
                for name, text in attrs
                if text and re.fullmatch("[0-9]{1,9}", text)
            }
            cells = self._open[-1][-1].cells
            cells += [""] * (numbers.get("ss:index", 0) - 1 - len(cells))
            self._cell = len(cells)
            cells += [""] * (numbers.get("colspan") or numbers.get("ss:mergeacross", 0) + 1)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "table"):
            self._cell = None
        if tag == "table" and self._open:
            self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._open[-1][-1].cells[self._cell] += data


def _chosen(path: Path, titles: list[str], settings: FileSettings) -> list[str]:
    if settings.sheet is not None and settings.sheet not in titles:
        raise InputError(f"{path}: {unknown('sheet', settings.sheet, titles)}")
    return [settings.sheet] if settings.sheet else titles


def _check_size(path: Path, content: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell far from the table can exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_unpacked_size(path, size, len(content))
        check_fits_in_memory(path, size)
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as sheet:
                start = sheet.read(5000)
                declared = re.findall(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', start)
                if declared and _cell_count(declared) <= MOST_SHEET_CELLS:
                    continue
                filled = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', start + sheet.read())
            if _cell_count(filled) > MOST_SHEET_CELLS:
                raise InputError(
                    f"{path} has a sheet that spans more than {MOST_SHEET_CELLS:,} cells, which is "
                    "the limit. Delete stray cells far from the table, or save it as CSV"
                )


def _cell_count(references: list[tuple[bytes, bytes]]) -> int:
    """Of the rectangle from A1 that holds these column letters and row numbers."""
    letters = max({column for column, _ in references}, key=lambda each: (len(each), each), default=b"")
    columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
    return int(columns) * max((int(row) for _, row in references), default=0)


def _sheet_block(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """The library rounds numbers when it gives them as text, so they are taken from a second reading."""
    columns = {}
    for index, (text, number) in enumerate(zip(texts, numbers, strict=True)):
        exact = number.cast(pl.String).str.strip_suffix(".0")
        is_number = text.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null()
        clock = text.str.replace(r"^1899-12-3[01] ", "")  # a time of day is stored with day zero
        columns[str(index)] = exact.zip_with(is_number, clock).fill_null("")
    return pl.DataFrame(columns).with_columns(line=pl.int_range(1, texts.height + 1), fields=texts.width)


def _sheet_head(block: pl.DataFrame) -> list[TextRow]:
    rows = (
        TextRow(line, [cell.strip() for cell in cells]) for *cells, line, _ in block.head(HEAD_ROWS).rows()
    )
    return [row for row in rows if any(row.cells)]


def _mentions(head: list[TextRow], names: Collection[str]) -> bool:
    return any(closeness(cell, name) for row in head[:30] for cell in row.cells for name in names)
