"""Telling a file's format from its content, whatever its name."""

import re
from collections.abc import Collection
from pathlib import Path

from softgauge_drivers.historian.cells import HEAD_BYTES, Cells, TextCells
from softgauge_drivers.historian.packing import ZIP_START, open_content
from softgauge_drivers.historian.parquet import ParquetCells
from softgauge_drivers.historian.settings import FileSettings
from softgauge_drivers.historian.sheets import SheetCells, markup_sheets, workbook_sheets
from softgauge_drivers.historian.text_format import find_encoding
from softgauge_estimators.errors import InputError

_NOT_READ = {
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"TDSm": "a TDMS file",
    b"ARROW1": "an Arrow file",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"\x1f\x8b": "packed twice",
}


def open_cells(path: Path, settings: FileSettings, names: Collection[str]) -> Cells:
    """`names` are those expected in the file: they tell one code page or sheet from another."""
    cells: Cells
    with open_content(path) as content:
        start = content.read(HEAD_BYTES)
        if start.startswith((ZIP_START, b"\xd0\xcf\x11\xe0")):
            sheets = workbook_sheets(path, start + content.read_all(), settings)
            cells = SheetCells(path, sheets, names, point_is_usual=True)
        elif start.startswith(b"PAR1") and not start[:20].decode("latin-1").isprintable():
            cells = ParquetCells(path, start + content.read_all() if content.is_packed else None)
        else:
            encoding = settings.encoding or find_encoding(start, names)
            text = start.decode(encoding, "replace").lstrip("\ufeff \t\r\n")
            if re.match(r"<(\?xml|!doctype|!--|html|head|meta|style|body|table|div|workbook)\b", text, re.I):
                text = (start + content.read_all()).decode(encoding, "replace")
                cells = SheetCells(path, markup_sheets(path, text, settings), names, point_is_usual=False)
            else:
                _refuse_other_formats(path, start, text)
                content.check_packing()
                cells = TextCells(path, start, encoding, settings.separator)
    if not cells.head:
        raise InputError(f"{path} is empty")
    return cells


def _refuse_other_formats(path: Path, start: bytes, text: str) -> None:
    kind = next((kind for mark, kind in _NOT_READ.items() if start.startswith(mark)), None)
    if start[257:262] == b"ustar":
        kind = "a tar archive"
    if re.match(r'\{\s*"|\[\s*[{\[]', text):
        kind = "JSON"
    if kind:
        raise InputError(f"{path} is {kind}, which is not read; save the data as CSV, Parquet or a workbook")
