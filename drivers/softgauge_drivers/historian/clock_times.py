"""Times with colons and no date. 10:30:00 has one reading, but 10:30 may count hours or minutes."""

import re
from typing import Literal

import numpy as np
import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.spellings import CLOCK
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.wording import quoted
from softgauge_estimators.errors import InputError

TwoFields = Literal["hh:mm", "mm:ss"]

_STATED: dict[TwoFields, str] = {
    "hh:mm": r"(hh?|hrs?|hours?)(:(mm?|mins?|minutes?))?",
    "mm:ss": r"(mins?|minutes?)|(mm?|mins?|minutes?):(ss?|secs?|seconds?)(\.\w+)?",
}


class ClockReader:
    """Reads a column of times of day or elapsed times as seconds."""

    def __init__(self, table: Table, column: int, usual_unit: str | None) -> None:
        """`usual_unit` is that of the times in another file of the run."""
        self._table = table
        self._column = column
        self._usual_unit = usual_unit
        self.two_fields: TwoFields | None = None
        """What a time such as 10:30 means, once one has been met."""

    def parse(self, block: pl.DataFrame) -> Floats:
        """Seconds, or NaN where a cell is no such time."""
        fields = self._fields(block)
        if not self.two_fields and (short := fields.filter(pl.col("short"))).height:
            self.two_fields = self._stated() or self._shown()
            if not self.two_fields:
                raise InputError(
                    f"{self._table.place(short['line'][0])}: the time {quoted(short['text'][0])} is "
                    "ambiguous: it may be hours and minutes, or minutes and seconds. "
                    "Give --time-unit hh:mm or --time-unit mm:ss"
                )
        first, second, fraction = pl.col("first"), pl.col("second"), pl.col("fraction").fill_null(0)
        hours = (
            pl.when(pl.col("half").is_null()).then(first).otherwise(first % 12 + 12 * (pl.col("half") == "p"))
        )
        seconds = (
            pl.when(pl.col("short"))
            .then((first * 60 + second + fraction) * (60 if self.two_fields == "hh:mm" else 1))
            .otherwise(hours * 3600 + second * 60 + pl.col("third").fill_null(0) + fraction)
        )
        return fields.select(seconds).to_series().to_numpy()

    def _fields(self, block: pl.DataFrame) -> pl.DataFrame:
        texts = cell(block, self._column)
        parts = texts.str.replace(",", ".").str.extract_groups(f"^{CLOCK.pattern}$").struct.unnest()
        return parts.with_columns(
            pl.exclude("half").cast(pl.Float64),
            half=pl.col("half").str.to_lowercase(),
            short=pl.col("first").is_not_null() & pl.col("third").is_null() & pl.col("half").is_null(),
            text=texts,
            line=block["line"],
        )

    def _stated(self) -> TwoFields | None:
        table, column = self._table, self._column
        last_word = re.split(r"[\s_]", table.titles[column])[-1]
        usual = "hh:mm" if self._usual_unit == "clock" else "mm:ss" * (self._usual_unit == "mm:ss")
        option = table.settings.time_unit if table.settings.time_unit in _STATED else None
        if option:
            table.options_used.add("time_unit")
        for text in (option, table.unit(column), last_word, usual):
            for meaning, words in _STATED.items():
                if re.fullmatch(words, text or "", re.IGNORECASE):
                    return meaning
        return None

    def _shown(self) -> TwoFields | None:
        """Only seconds have a fraction, and only hours go on from 23 to 0."""
        highest = 0.0
        midnight = False
        last = np.empty(0)
        for block in self._table.preview():
            fields = self._fields(block).filter(pl.col("short"))
            if fields["fraction"].is_not_null().any():
                return "mm:ss"
            firsts = np.append(last, fields["first"].to_numpy())
            highest = firsts.max(initial=highest)
            last = firsts[-1:]
            midnight |= bool((abs(np.diff(firsts)) == 23).any())
        return "hh:mm" if midnight and highest == 23 else None
