"""One pass over a table, which takes out the points of the wanted tags."""

from collections.abc import Collection, Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.clock_changes import is_newest_first, past_midnight
from softgauge_drivers.historian.flag_evidence import FlagEvidence
from softgauge_drivers.historian.layouts import TableLayout, TagColumn
from softgauge_drivers.historian.names import closeness, unit_in_title
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.pieces import Piece, split_cell_units
from softgauge_drivers.historian.roles import Roles
from softgauge_drivers.historian.series import POINT, Points, Verdicts
from softgauge_drivers.historian.spellings import stamp_spelling
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.times import TimeReader
from softgauge_drivers.historian.vocabulary import SUMMARY
from softgauge_drivers.historian.wording import quoted, shortened
from softgauge_estimators.readings import Quality

_LOGGING_STOPPED = "$RT_OFF$"  # WinCC


class Extraction:
    """Is given the blocks of a table in turn."""

    def __init__(
        self,
        table: Table,
        layout: TableLayout,
        roles: Mapping[int, Roles],
        names: Collection[str] | None,
        verdicts: Verdicts,
        numbered_tags: Mapping[str, str],
        flag_evidence: FlagEvidence,
    ) -> None:
        self.flag_evidence = flag_evidence
        self.table = table
        self.layout = layout
        self.roles = roles
        self.names = names
        self.verdicts = verdicts
        self.numbered_tags = numbered_tags
        self.numbers = NumberReader(table)
        self.rows = 0
        self.pieces: dict[str, Piece] = {}
        """By the name that was asked for; in a long table, by tag."""
        self.tags: dict[str, bool] = {}
        """Every tag of a long table, and whether it may be one that is wanted."""
        self._reached: dict[TimeReader, float] = {}
        if layout.tag_column is None:
            for name, channel in layout.channels.items():
                unit = table.unit(channel.column) or table.stated(unit_in_title(channel.title))
                self.pieces[name] = Piece(channel.title, unit, channel.time)

    def add(self, block: pl.DataFrame) -> None:
        self.rows += block.height
        if self.layout.tag_column is None:
            self._wide(block)
        else:
            self._long(self.with_tags(block, self.layout.tag_column), self.layout.channels[""])

    def with_tags(self, block: pl.DataFrame, tag_column: int) -> pl.DataFrame:
        """The rows of the wanted tags, which are in the column `tag`."""
        tags = cell(block, tag_column)
        if self.numbered_tags:
            tags = tags.replace(dict(self.numbered_tags))
        for tag in tags.unique(maintain_order=True):
            if tag and tag not in self.tags and not tag.startswith("$RT_"):
                self.tags[tag] = self.names is None or any(closeness(tag, name) for name in self.names)
        wanted = [tag for tag, is_wanted in self.tags.items() if is_wanted]
        return block.with_columns(tag=tags).filter(pl.col("tag").is_in([*wanted, _LOGGING_STOPPED]))

    def _wide(self, block: pl.DataFrame) -> None:
        channels = self.layout.channels
        for time in dict.fromkeys(channel.time for channel in channels.values()):
            own = {name: channel for name, channel in channels.items() if channel.time is time}
            rows, times = self._timed(block, time, [channel.column for channel in own.values()])
            if time.form.unit == "clock" and len(times) and not is_newest_first(times):
                # Row by row, since a sparse column alone may not show a midnight.
                times = past_midnight(times, self._reached.get(time, 0.0))
                self._reached[time] = times[-1]
            unjudged = {}
            for name, channel in own.items():
                split, points, present = self._points(rows, times, channel)
                if self.names is not None and not self.roles[channel.column].qualities:
                    unjudged[name] = points["value"]
                self._keep(self.pieces[name], channel, split, points, present)
            if unjudged:
                self.flag_evidence.add(rows, unjudged)

    def _long(self, block: pl.DataFrame, channel: TagColumn) -> None:
        rows, times = self._timed(block, channel.time, [channel.column])
        rows, points, present = self._points(rows, times, channel)
        stops = (rows["tag"] == _LOGGING_STOPPED).to_numpy()
        points["value"][stops] = np.nan
        points["verdict"][stops] = self.verdicts.code(Quality.BAD, "logging stopped")
        for tag in (tag for tag, is_wanted in self.tags.items() if is_wanted):
            own = (rows["tag"] == tag).to_numpy() & present
            if own.any() and tag not in self.pieces:
                unit = self.table.stated(unit_in_title(tag)) or self.table.unit(channel.column)
                self.pieces[tag] = Piece(shortened(tag), unit, channel.time)
            if piece := self.pieces.get(tag):
                self._keep(piece, channel, rows, points, own | stops)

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
        summary = cell(lost, 0).str.contains(SUMMARY) | texts.str.contains(SUMMARY)
        table.skip(lost["line"].filter(summary), "a summary")
        wrong = (has_value | texts.str.contains(r"^\d").to_numpy()) & ~summary.to_numpy()
        if wrong.any():
            text = texts.filter(wrong)[0]
            problem = f"cannot read the time {quoted(text)}" if text else "there is a value but no time"
            if (spelling := stamp_spelling(text)) and "" not in spelling.dates:
                problem += f" ({time.description}; is --date-order right?)"
            table.reject(lost["line"].filter(wrong), problem, "an unreadable time")
        return block.filter(known), times[known]

    def _points(
        self, rows: pl.DataFrame, times: Floats, channel: TagColumn
    ) -> tuple[pl.DataFrame, Points, NDArray[np.bool_]]:
        """The rows with units split from their cells, a point for each, and which of them say anything."""
        values, present = self.numbers.parse(rows, channel.column)
        points = np.zeros(len(times), POINT)
        if (unread := present & np.isnan(values)).any():
            said = cell(rows, channel.column).filter(unread)
            if (
                "cell_unit" not in rows.columns
                and (split := split_cell_units(rows, channel.column, said)) is not None
            ):
                return self._points(split, times, channel)
            # The events of an exported history are text too, and are needed whole.
            reason = str if self.table.is_export else shortened
            codes = {
                text: self.verdicts.code(Quality.BAD, reason(text))
                for text in said.unique(maintain_order=True)
            }
            points["verdict"][unread] = said.replace_strict(codes).to_numpy()
        points["time"] = times
        points["value"] = values
        for flags in self.roles[channel.column].qualities:
            entries = cell(rows, flags.column)
            for entry in entries.unique(maintain_order=True):
                if (quality := flags.meaning(entry)) is Quality.GOOD:
                    continue
                marked = (entries == entry).to_numpy()
                if quality is Quality.BAD:
                    points["value"][marked] = np.nan
                    present = present | marked
                else:
                    marked = marked & np.isfinite(points["value"])
                flag = (
                    f"{self.table.name(flags.column)} = {entry}" if flags.scheme.startswith("true") else entry
                )
                points["verdict"][marked] = self.verdicts.code(quality, shortened(f"quality {flag}"))
        return rows, points, present

    def _keep(
        self, piece: Piece, channel: TagColumn, rows: pl.DataFrame, points: Points, own: NDArray[np.bool_]
    ) -> None:
        roles = self.roles[channel.column]
        watched = {*roles.unclear, *roles.possible_units}
        if not own.all():
            needed = ["line", "cell_unit", *map(str, {*watched, *roles.units[:1]})]
            places = pl.Series(np.flatnonzero(own))
            rows = pl.DataFrame([rows[name].gather(places) for name in needed if name in rows.columns])
            points = points[own]
        if roles.units:
            units = cell(rows, roles.units[0])
            if not (has_value := np.isfinite(points["value"])).all():
                units = units.set(pl.Series(~has_value), "")
            piece.take_units(points, units, self.table.label(roles.units[0]))
        if "cell_unit" in rows.columns:
            piece.take_units(points, rows["cell_unit"], "its cells")
        for column in watched if len(points) else ():
            entries = rows[str(column)]
            if points["verdict"].any():
                entries = entries.filter(points["verdict"] == 0)
            entries = (
                entries[:1] if (entries == entries[:1]).all(ignore_nulls=False) else entries.unique()[:100]
            )
            piece.entries[column].update("" if each is None else str(each).strip() for each in entries)
        piece.keep(points, rows["line"], self.verdicts)
