"""Taking the points of the wanted tags out of one file."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softgauge_drivers.historian.cells import Advance
from softgauge_drivers.historian.clock_changes import is_newest_first, past_midnight
from softgauge_drivers.historian.layouts import TagColumn, find_layout
from softgauge_drivers.historian.names import closeness, find, split_unit
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.series import POINT, Points, Spool, Verdicts
from softgauge_drivers.historian.spellings import stamp_spelling
from softgauge_drivers.historian.table import Table, cell, counted
from softgauge_drivers.historian.times import TimeReader
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality

_SUMMARY = r"(?i)^(grand |sub)?(totals?|sum|summe|average|avg|mean|min\w*|max\w*|count|std\w*)\W*$"
_LOGGING_STOPPED = "$RT_OFF$"  # WinCC


@dataclass
class Piece:
    """One tag's points from one file, in the file's order."""

    title: str
    unit: str | None
    time: TimeReader
    spool: Spool = field(default_factory=Spool)
    span: tuple[float, float] = (0.0, 0.0)
    flaws: Counter[int] = field(default_factory=Counter)
    """How many points have each verdict other than good."""
    garbled: tuple[int, str] | None = None
    """The line and text of the first cell that has digits but is no number."""


class Extraction:
    def __init__(
        self,
        table: Table,
        names: Collection[str] | None,
        verdicts: Verdicts,
        numbered_tags: Mapping[str, str],
        required: Collection[str],
    ) -> None:
        self.table, self.names, self.verdicts, self.numbered_tags = table, names, verdicts, numbered_tags
        self.required = required
        """The names that must be numbers; any other may be text."""
        self.layout = find_layout(table, names)
        self.titles = self.layout.titles
        self.numbers = NumberReader(table)
        self.rows = 0
        self._pieces: dict[str, Piece] = {}
        self._wanted: dict[str, bool] = {}
        self._reached: dict[TimeReader, float] = {}
        if table.titled("tagindex") is not None and self.layout.tag_column is not None and not numbered_tags:
            table.notes.append("its tags are numbered; add the (Tagname) file to have their names")

    def run(self, advance: Advance | None) -> dict[str, Piece]:
        """The pieces by the name that was asked for."""
        tag_column, channels = self.layout.tag_column, self.layout.channels
        if tag_column is None:
            for name, channel in channels.items():
                self._pieces[name] = Piece(channel.title, self.table.units[channel.column], channel.time)
        for block in self.table.blocks(advance) if channels else ():
            self.rows += block.height
            if tag_column is None:
                self._wide(block)
            else:
                self._long(block, tag_column, channels[""])
        pieces = self._pieces
        if tag_column is not None:
            self.titles = list(self._wanted)
            if self.names is not None:
                found = {name: find(name, pieces, self.table.path) for name in self.names}
                tags = list(pieces)
                pieces = {name: pieces[tags[index]] for name, index in found.items() if index is not None}
        self._tell(pieces)
        return pieces

    def _wide(self, block: pl.DataFrame) -> None:
        channels = self.layout.channels
        for time in dict.fromkeys(channel.time for channel in channels.values()):
            own = {name: channel for name, channel in channels.items() if channel.time is time}
            rows, times = self._timed(block, time, [channel.column for channel in own.values()])
            if time.form.unit == "clock" and len(times) and not is_newest_first(times):
                # Row by row, since a sparse column alone may not show a midnight.
                times = past_midnight(times, self._reached.get(time, 0.0))
                self._reached[time] = times[-1]
            for name, channel in own.items():
                points, present = self._points(rows, times, channel)
                kept = (
                    (points, rows["line"])
                    if present.all()
                    else (points[present], rows["line"].filter(present))
                )
                self._keep(self._pieces[name], *kept)

    def _long(self, block: pl.DataFrame, tag_column: int, channel: TagColumn) -> None:
        tags = cell(block, tag_column)
        if self.numbered_tags:
            tags = tags.replace(dict(self.numbered_tags))
        for tag in tags.unique(maintain_order=True):
            if tag and tag not in self._wanted and not tag.startswith("$RT_"):
                self._wanted[tag] = self.names is None or any(closeness(tag, name) for name in self.names)
        wanted = [tag for tag, is_wanted in self._wanted.items() if is_wanted]
        block = block.with_columns(tag=tags).filter(pl.col("tag").is_in([*wanted, _LOGGING_STOPPED]))
        rows, times = self._timed(block, channel.time, [channel.column])
        points, present = self._points(rows, times, channel)
        stops = (rows["tag"] == _LOGGING_STOPPED).to_numpy()
        points["value"][stops], points["verdict"][stops] = (
            np.nan,
            self.verdicts.code(Quality.BAD, "logging stopped"),
        )
        unit_column = None if self.table.settings.ignore_units else self.table.titled("unit", "units", "uom")
        for tag in wanted:
            own = (rows["tag"] == tag).to_numpy() & present
            if own.any() and tag not in self._pieces:
                unit = None if self.table.settings.ignore_units else split_unit(tag)[1]
                self._pieces[tag] = Piece(tag, unit or self.table.units[channel.column], channel.time)
            if piece := self._pieces.get(tag):
                if unit_column is not None:
                    self._take_unit(piece, cell(rows, unit_column).filter(own))
                self._keep(piece, points[own | stops], rows["line"].filter(own | stops))

    def _take_unit(self, piece: Piece, written: pl.Series) -> None:
        units = sorted({*written.unique(), piece.unit or ""} - {""})
        if len(units) > 1:
            raise InputError(f"{self.table.path}: {piece.title!r} changes its unit: {' and '.join(units)}")
        piece.unit = units[0] if units else None

    def _timed(
        self, block: pl.DataFrame, time: TimeReader, columns: list[int]
    ) -> tuple[pl.DataFrame, Floats]:
        """The rows that have a time. A row without one may be a remark or a total, but not a reading."""
        table = self.table
        whole = block["fields"] >= min(table.usual_width, len(table.titles))
        if not whole.all() and not self.layout.paired:
            begun = cell(block, time.columns[0] if time.columns else 0) != ""
            table.skip(block.filter(~whole & begun)["line"], "fields missing")
            block = block.filter(whole)
        times = time.parse(block)
        if (known := np.isfinite(times)).all():
            return block, times
        lost = block.filter(~known)
        texts = time.texts(lost)
        has_value = np.any(
            [np.isfinite(self.numbers.parse(lost, column).values) for column in columns], axis=0
        )
        summary = cell(lost, 0).str.contains(_SUMMARY) | texts.str.contains(_SUMMARY)
        table.skip(lost["line"].filter(summary), "a summary")
        wrong = (has_value | texts.str.contains(r"^\d").to_numpy()) & ~summary.to_numpy()
        if wrong.any():
            text = texts.filter(wrong)[0]
            problem = f"cannot read the time {text!r}" if text else "there is a value but no time"
            if (spelling := stamp_spelling(text)) and "" not in spelling.dates:
                problem += f" ({time.description}; is --date-order right?)"
            table.reject(lost["line"].filter(wrong), problem, "an unreadable time")
        return block.filter(known), times[known]

    def _points(
        self, rows: pl.DataFrame, times: Floats, channel: TagColumn
    ) -> tuple[Points, NDArray[np.bool_]]:
        """A point for every row, and which of the rows say anything."""
        values, texts = self.numbers.parse(rows, channel.column)
        points = np.zeros(len(times), POINT)
        points["time"], points["value"] = times, values
        present = (texts != "").to_numpy()
        if (words := present & np.isnan(values)).any():
            said = texts.filter(words)
            codes = {text: self.verdicts.code(Quality.BAD, text) for text in said.unique(maintain_order=True)}
            points["verdict"][words] = said.replace_strict(codes).to_numpy()
        if channel.quality and len(times):
            entries = cell(rows, channel.quality.column)
            for entry in entries.unique(maintain_order=True):
                if (quality := channel.quality.meaning(entry)) is not Quality.GOOD:
                    marked = (entries == entry).to_numpy()
                    if quality is Quality.BAD:
                        points["value"][marked], present = np.nan, present | marked
                    else:
                        marked = marked & np.isfinite(values)
                    points["verdict"][marked] = self.verdicts.code(quality, f"quality {entry}")
        return points, present

    def _keep(self, piece: Piece, points: Points, lines: pl.Series) -> None:
        piece.spool.write(points)
        if points["verdict"].any():
            codes, firsts, counts = np.unique(points["verdict"], return_index=True, return_counts=True)
            for code, first, count in zip(codes.tolist(), firsts.tolist(), counts.tolist(), strict=True):
                if code:
                    piece.flaws[code] += count
                    reason = self.verdicts[code].reason or ""
                    if not piece.garbled and re.match(r"(?!quality |\[-?\d+\]|#).*\d", reason):
                        piece.garbled = (lines[first], reason)

    def _tell(self, pieces: Mapping[str, Piece]) -> None:
        table, told = self.table, []
        for name, piece in pieces.items():
            flawed = piece.flaws.total()
            if piece.garbled and flawed > piece.spool.size / 2 and name in self.required:
                line, text = piece.garbled
                raise InputError(
                    f"{table.place(line)}: {text!r} in {piece.title!r} is not a number, like most of that "
                    "column. Cells must hold bare numbers; a unit goes in the header"
                )
            if flawed:
                common = [f"{self.verdicts[code].reason!r}" for code, _ in piece.flaws.most_common(3)]
                example = f"; line {piece.garbled[0]} has {piece.garbled[1]!r}" if piece.garbled else ""
                told.append(
                    f"{piece.title}: {counted(flawed, 'value')} not good ({', '.join(common)}{example})"
                )
        parts = [table.description, counted(self.rows, "row")]
        parts += ["one value a row"] * (self.layout.tag_column is not None)
        parts += ["decimal comma"] * self.numbers.decimal_comma
        parts += [channel.time.description for channel in self.layout.channels.values()][:1]
        table.notes[:0] = [", ".join(parts), *told]
