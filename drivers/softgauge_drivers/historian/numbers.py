"""Columns of numbers as people and historians write them."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.spellings import TWO_WAY_NUMBER, number
from softgauge_drivers.historian.table import Table
from softgauge_estimators.errors import InputError

Floats = NDArray[np.float64]

_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_PROOF = {
    mark: rf"^[-+−]?(?:(?:0?|\d{{4,}}|\d{{1,3}}(?:[{group}'\s]\d{{3}})+)[{mark}]\d+"
    rf"|\d+[{mark}](?:\d\d?|\d{{4,}}|\d+[eE][-+]?\d+)|\d{{1,3}}(?:[{group}]\d{{3}}){{2,}})$"
    for mark, group in (".,", ",.")
}
"""Numbers that can be read only with this decimal mark."""


class Parsed(NamedTuple):
    """The numbers in a column of a block."""

    values: Floats
    """NaN where the cell is empty or not a number."""
    filled: NDArray[np.bool_]


class NumberReader:
    """A cell with one possible reading is read so. The rest of the file decides about 1,234."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._marks: dict[int, str] = {}
        self.decimal_comma = False

    def parse(self, block: pl.DataFrame, column: int) -> Parsed:
        texts = block[str(column)]
        values = texts.cast(pl.Float64, strict=False)
        filled = values.is_not_null()
        if texts.dtype == pl.String and (values.null_count() or self._is_doubtful(texts, column)):
            texts = texts.str.strip_chars()
            filled = texts != ""
            commas = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
            two_way = texts.str.contains(TWO_WAY_NUMBER)
            if two_way.any() and column not in self._marks:
                self._marks[column] = self._mark(block.filter(two_way), column)
            mark = self._marks.get(column, ".")
            grouped = two_way & ~texts.str.contains(mark, literal=True)
            self.decimal_comma |= bool(
                (texts.str.contains(",", literal=True) & commas.is_not_null() & ~grouped).any()
            )
            if two_way.any() or (self.decimal_comma and self.table.settings.decimal == ","):
                self.table.options_used.add("decimal")
            values = commas.set(grouped, None)
            unusual = texts.filter(values.is_null() & (texts != "")).unique()
            known = {text: value for text in unusual if (value := _unusual(text, mark)) is not None}
            if known:
                values = values.fill_null(texts.replace_strict(known, default=None, return_dtype=pl.Float64))
        numbers = values.to_numpy()
        return Parsed(np.where(np.isfinite(numbers), numbers, np.nan), filled.to_numpy())

    def _is_doubtful(self, texts: pl.Series, column: int) -> bool:
        """Of cells that all read as numbers: whether a point in one may separate thousands."""
        return not self._has_points(texts, column) and texts.str.contains(".", literal=True).any()

    def _has_points(self, texts: pl.Series, column: int) -> bool:
        """Whether the column is known to use decimal points; its first rows usually prove it."""
        undecided = column not in self._marks and not self.table.settings.decimal
        if undecided and texts.head(100).str.contains(_PROOF["."]).any():
            self._marks[column] = "."
        return self._marks.get(column) == "."

    def _mark(self, doubtful: pl.DataFrame, column: int) -> str:
        table = self.table
        if given := table.settings.decimal:
            return given
        others = [index for index in range(len(table.titles)) if index != column]
        for block in table.preview():
            for columns in ([column], others):
                marks = [
                    mark
                    for mark, proof in _PROOF.items()
                    if any(cell(block, index).str.contains(proof).any() for index in columns)
                ]
                if len(marks) == 1:
                    return marks[0]
            if marks:
                break
        texts = cell(doubtful, column)
        if table.cells.point_is_usual and not texts.str.contains(",").any():
            return "."
        raise InputError(
            f"{table.place(doubtful['line'][0])}: {texts[0]!r} is ambiguous: it may have decimals or "
            "thousands. Give the decimal mark with --decimal . or --decimal ,"
        )


def _unusual(text: str, mark: str) -> float | None:
    if not re.search(r"\d", text):
        return _SWITCHES.get(text.casefold())
    value = number(text, mark)
    return number(text, "," if mark == "." else ".") if value is None else value
