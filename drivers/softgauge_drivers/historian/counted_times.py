"""Times that are bare numbers: seconds or other units from a start, Unix time, or spreadsheet days."""

import re

import numpy as np
import polars as pl

from softgauge_drivers.historian.names import key
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.time_form import EXCEL_DAY_OF_1970, SECONDS, TimeForm
from softgauge_drivers.historian.wording import quoted
from softgauge_estimators.errors import InputError

_UNIT_WORDS = {
    "ns": "ns", "us": "us|μs", "ms": "ms|msec|millis|milliseconds", "s": "s|secs?|seconds?",
    "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?",
}  # fmt: skip
_COUNTED = (*SECONDS, "excel")


class CountReader:
    """Reads a column of numbers as seconds."""

    def __init__(self, table: Table, column: int, usual_unit: str | None) -> None:
        """`usual_unit` is that of the times in another file of the run."""
        self.table = table
        self.column = column
        self.title = table.titles[column]
        self._numbers = NumberReader(table)
        self._scale = 1.0
        self.form = self._number_form(usual_unit if usual_unit in _COUNTED else None)

    def parse(self, block: pl.DataFrame) -> Floats:
        counts = self._numbers.parse(block, self.column).values * self._scale
        if self.form.unit != "excel":
            scale = SECONDS[self.form.unit]
            return np.round(counts * scale, 3 if scale > 1 else 6)
        seconds = (counts - EXCEL_DAY_OF_1970) * 86400
        whole = np.round(seconds)
        coarse = not (abs(np.round(counts, 5) - counts) > 1e-9).any()
        return np.round(seconds, 3) if (abs(seconds - whole) > (0.44 if coarse else 0.05)).any() else whole

    def _number_form(self, usual_unit: str | None) -> TimeForm:
        table = self.table
        column = self.column
        counts = self._numbers.parse(table.first_block.head(1000), column).values
        counts = np.unique(counts[np.isfinite(counts)])
        given = table.settings.time_unit
        if given in _COUNTED:
            table.options_used.add("time_unit")
        unit = (given if given in _COUNTED else None) or self._stated_unit() or usual_unit
        if key(self.title) == "time_ms" and table.titled("varname") is not None:  # WinCC: days times 1e6
            unit = "excel"
            self._scale = 1e-6
        if not len(counts):
            raise InputError(f"{table.place(table.first_line)}: there is no time in {table.label(column)}")
        middle = float(np.median(counts))
        if unit is None and 30_000 < middle < 70_000:
            unit = self._days_or_seconds(counts)
        if unit is None:
            unit = next((each for each in ("ms", "us", "ns") if 5e8 < middle * SECONDS[each] < 4e9), "s")
        dated = unit == "excel" or 5e8 < middle * SECONDS[unit] < 4e9
        return TimeForm(unit, dated)

    def _stated_unit(self) -> str | None:
        written = self.table.unit(self.column)
        for text in (key(written or ""), key(self.title).rpartition("_")[2]):
            for unit, words in _UNIT_WORDS.items():
                if re.fullmatch(words, text):
                    return unit
        if written and not re.match(r"-$|UTC|GMT", written):
            raise InputError(
                f"{self.table.path}: {quoted(written)} is not a known unit of time; give --time-unit"
            )
        return None

    def _days_or_seconds(self, counts: Floats) -> str:
        """Numbers around 45000 are the spreadsheet days of our years, but also seconds around noon."""
        step = float(np.median(np.diff(counts))) if len(counts) > 1 else 1.0
        seconds = counts * 86400
        many_decimals = abs(np.round(counts, 3) - counts).max() > 1e-9
        whole_seconds = abs(seconds - np.round(seconds)).max() < 0.05
        if re.search("date|datum", key(self.title)) or (many_decimals and (step < 1e-3 or whole_seconds)):
            return "excel"
        if step >= 1:
            return "s"
        raise InputError(
            f"{self.table.place(self.table.first_line)}: the time {counts[0]:.10g} is ambiguous: it may "
            "count seconds or spreadsheet days. Give --time-unit s or --time-unit excel"
        )
