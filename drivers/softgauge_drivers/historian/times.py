"""Reading a column of times: numbers, times of day or dates."""

import re
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.clock_times import ClockReader
from softgauge_drivers.historian.counted_times import CountReader
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.spellings import CLOCK, is_number, rewritten, stamp_spelling, zone_seconds
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.time_form import SECONDS, TimeForm, duration
from softgauge_drivers.historian.wording import quoted
from softgauge_estimators.errors import InputError

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DESCRIPTIONS = {"excel": "spreadsheet days", "clock": "hours and minutes", "mm:ss": "minutes and seconds"}


def kind_of(texts: list[str]) -> str | None:
    """What most of these cells are: "stamp", "date", "clock" or "number"."""
    kinds = [_kind(text) for text in texts[:40]]
    if "stamp" in kinds:  # spreadsheets write midnight as a bare date
        kinds = ["stamp" if kind == "date" else kind for kind in kinds]
    return max(kinds, key=kinds.count, default=None)


def _kind(text: str) -> str | None:
    if spelling := stamp_spelling(text):
        return "stamp" if spelling.clock else "date"
    return "clock" if CLOCK.fullmatch(text) else "number" if is_number(text) else None


class Fraction(NamedTuple):
    """A column that counts what the stamps are too coarse for."""

    column: int
    per_second: float


class TimeReader:
    """Gives seconds. Local times are read as if they were UTC: `clock_changes` places them afterwards."""

    def __init__(
        self,
        table: Table,
        columns: list[int],
        fraction: Fraction | None = None,
        usual_unit: str | None = None,
    ) -> None:
        """`columns` hold the stamp, whole or in parts. `fraction` is a column to add.

        Bare numbers are taken to count `usual_unit`, where another file has shown what that is.
        """
        self.table = table
        self.columns = columns
        self.fraction = fraction
        self.title = " + ".join(table.titles[column] or table.name(column) for column in columns)
        self._numbers = NumberReader(table)
        self._order: str | None = table.settings.date_order
        self._orders_seen = False
        kind = kind_of(table.sample(columns[0]))
        self.form = TimeForm("stamp", True, timezone=self._timezone())
        self._clock = ClockReader(table, columns[0], usual_unit) if kind == "clock" else None
        self._counts = CountReader(table, columns[0], usual_unit) if kind == "number" else None
        if self._clock:
            self.form = TimeForm("clock")
        elif self._counts:
            self.form = replace(self._counts.form, timezone=self.form.timezone)

    @property
    def description(self) -> str:
        form = self.form
        title = quoted(self.title) + (
            f" and {self.table.label(self.fraction.column)}" if self.fraction else ""
        )
        if form.unit != "stamp":
            since = " since 1970" if form.dated and form.unit in SECONDS else ""
            return f"time in {title} as {_DESCRIPTIONS.get(form.unit, form.unit)}{since}"
        order = f", {_ORDER_WORDS[self._order]}" if self._order and self._orders_seen else ""
        zone = f", in {form.timezone}" if form.timezone and not form.suffix else ""
        return f"dates in {title}{order}{zone}"

    def texts(self, block: pl.DataFrame) -> pl.Series:
        texts = cell(block, self.columns[0])
        for column in self.columns[1:]:
            part = cell(block, column)
            is_clock = kind_of(self.table.sample(column)[:1]) == "clock"
            texts = (texts.str.strip_suffix(" 00:00:00") if is_clock else texts) + " " + part
            texts = texts.set(part == "", "")
        return texts

    def parse(self, block: pl.DataFrame) -> Floats:
        """NaN where the time cannot be read."""
        if self._counts:
            seconds = self._counts.parse(block)
        elif self._clock:
            seconds = self._clock.parse(block)
            if self._clock.two_fields == "mm:ss":
                self.form = replace(self.form, unit="mm:ss")
        else:
            seconds = self._stamps(block, None)
        if self.fraction:
            counts = np.nan_to_num(self._numbers.parse(block, self.fraction.column).values)
            seconds = seconds + counts / self.fraction.per_second
            if counts.any():
                self.form = self.form.fine_enough_for(1 / max(self.fraction.per_second, 2))
        if self.form.unit in ("stamp", "excel") and not self.form.suffix:
            self.table.options_used.add("timezone")
        return seconds

    def _timezone(self) -> str | None:
        """Once local times are placed at all, a title such as "Time, GMT-05:00" knows best."""
        given = self.table.settings.timezone
        stated = re.search(r"\b(?:GMT|UTC)(?: ?([-+]\d\d?)(?::?00)?)?(?![-+:\d])", self.title)
        hours = int(stated[1] or 0) if stated else None
        return f"Etc/GMT{-hours:+}" if given and hours is not None and -12 <= hours <= 14 else given

    def _stamps(self, block: pl.DataFrame, trial: str | None) -> Floats:
        """Each spelling in the block is recognised on one cell and then applied to all that remain."""
        texts = self.texts(block)
        seconds = np.full(len(texts), np.nan)
        waiting = np.flatnonzero(texts.str.contains(r"\d").to_numpy())
        for _ in range(40):
            if not len(waiting):
                break
            first = texts[int(waiting[0])]
            spelling = stamp_spelling(first)
            date = spelling and self._date_format(
                spelling.dates, trial, block["line"][int(waiting[0])], first
            )
            if spelling and date:
                alike = texts if len(waiting) == len(texts) else texts.gather(waiting)
                found = _read(
                    rewritten(alike) if spelling.is_rewritten else alike, date + spelling.clock, spelling.zone
                )
                seconds[waiting] = found
                if not trial and np.isfinite(found[0]):
                    self._adopt(date + spelling.clock, spelling.zone, first, block["line"][int(waiting[0])])
                waiting = waiting[1:][np.isnan(found[1:])]
            else:  # drop everything of this shape at once
                shapes = texts.gather(waiting).str.replace_all(r"\d", "0")
                waiting = waiting[(shapes != shapes[0]).to_numpy()]
        return seconds

    def _adopt(self, pattern: str, zone: str, text: str, line: int) -> None:
        form = self.form
        if form.pattern and bool(zone) != bool(form.suffix):
            raise InputError(
                f"{self.table.place(line)}: {text!r} has {'a' if zone else 'no'} time zone, "
                "unlike the rows before"
            )
        if len(pattern) > len(form.pattern):
            fraction = (
                re.search(r"\d[:\d]\d\d[.,](\d+)\D*(?:[-+][\d:]+)?$", text) if "%S" in pattern else None
            )
            digits = 0 if not fraction or ":" not in text else 3 if len(fraction[1]) <= 3 else 6
            self.form = replace(form, pattern=pattern, suffix=form.suffix or zone, digits=digits)

    def _date_format(self, dates: dict[str, str], trial: str | None, line: int, text: str) -> str | None:
        if "" in dates:
            return dates[""]
        if trial:
            return dates.get(trial)
        self._orders_seen = True
        self.table.options_used.add("date_order")
        self._order = self._order or self._settle_order(dates, line, text)
        return dates.get(self._order)

    def _settle_order(self, dates: dict[str, str], line: int, text: str) -> str:
        """Read on until only one order of day and month makes dates of all rows."""
        dotted = "." in next(iter(dates.values()))
        readings: dict[str, Floats] = {
            order: np.empty(0) for order in dates if not (dotted and order == "ymd")
        }
        for block in self.table.preview():
            found = {order: self._stamps(block, order) for order in readings}
            most = max(np.isfinite(seconds).sum() for seconds in found.values())
            readings = {
                order: np.union1d(readings[order], seconds[np.isfinite(seconds)] // 3600)
                for order, seconds in found.items()
                if np.isfinite(seconds).sum() == most
            }
            if len(readings) == 1:
                break
        first = next(iter(readings))
        if dotted or all(np.array_equal(hours, readings[first]) for hours in readings.values()):
            return first  # dates with points are day first
        # A log that runs through midnight is seamless in one order, and leaps by a month in the others.
        leaps = {order: np.diff(hours).max(initial=0) for order, hours in readings.items()}
        seamless = [order for order, leap in leaps.items() if leap < 12]
        if len(seamless) == 1 and sorted(leaps.values())[1] > 27 * 24:
            return seamless[0]
        raise InputError(
            f"{self.table.place(line)}: the date {text!r} is ambiguous: it may be "
            f"{' or '.join(_ORDER_WORDS[order] for order in readings)}. "
            f"Give {' or '.join(f'--date-order {order}' for order in readings)}"
        )


class RowCounter(TimeReader):
    """Times for a table that has none: the rows are `period` seconds apart, from zero."""

    def __init__(self, table: Table, period: float) -> None:
        self.table = table
        self.period = period
        self.columns = []
        self.fraction = None
        table.options_used.add("row_period")
        self.form = TimeForm()

    @property
    def description(self) -> str:
        return f"a row every {duration(self.period)}"

    def parse(self, block: pl.DataFrame) -> Floats:
        return np.asarray(np.round(block["row"].to_numpy() * self.period, 6), float)


def _read(texts: pl.Series, pattern: str, zone: str) -> Floats:
    if len(texts) > 1000 and texts[:100].n_unique() < 50:  # a long table repeats each stamp for every tag
        runs = texts.rle().struct.unnest()
        if runs.height < len(texts):
            return np.asarray(_read(runs["value"], pattern, zone).repeat(runs["len"].to_numpy()))
    if "%S" in pattern and texts.str.contains(",", literal=True).any():
        texts = texts.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    if "%p" in pattern:
        texts = texts.str.replace("\u202f", " ", literal=True)
    if zone:
        pattern += zone if zone.strip().isalpha() else " " * zone.startswith(" ") + "%#z"
    stamps = texts.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
    if stamps.has_nulls():  # 24:00 is the midnight that ends a day
        midnights = texts.str.replace(r"([ T_])24(:00(?::00(?:\.0+)?)?(?:$|[^:.\d]))", "${1}00${2}")
        days = midnights.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
        stamps = stamps.fill_null(days + timedelta(days=1))
    seconds: Floats = stamps.dt.epoch("us").cast(pl.Float64).to_numpy() / 1e6
    seconds = seconds - (zone_seconds(zone) if zone.strip().isalpha() else 0)
    return np.where(abs(seconds) < 1e10, seconds, np.nan)  # %Y would take the year 13 as written
