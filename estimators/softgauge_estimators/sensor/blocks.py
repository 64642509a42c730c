"""Many steps at once: columns of readings in, and arrays of results out."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.native.fold import STAGES_PER_ROW
from softgauge_estimators.readings import Frame, Reading
from softgauge_estimators.sensor.engine import Engine, FoundFault
from softgauge_estimators.sensor.frames import GIVEN
from softgauge_estimators.sensor.readout import Notes, Readout, Remarks
from softgauge_estimators.sensor.state import Given

Codes = NDArray[np.int8]
_QUALITIES = {int(given): quality for quality, given in GIVEN.items()}


class Column(NamedTuple):
    """One signal over a block of rows."""

    values: Array
    given: Codes | None = None
    """A `Given` for each row. Without it, all are plain numbers."""
    stamps: Array | None = None
    """When each value was read. Without it, at the time of its row."""
    reason_ids: NDArray[np.integer] | None = None
    reasons: Sequence[str | None] = (None,)
    """What the source said of a value, by its id."""


class Rows(NamedTuple):
    """Consecutive frames as columns. A signal that is left out has no news."""

    times: Array
    columns: Mapping[str, Column]

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> Self:
        columns = {}
        for name in dict.fromkeys(name for frame in frames for name in frame.readings):
            reasons: dict[str | None, int] = {None: 0}
            cells = []
            for time, readings in frames:
                if isinstance(cell := readings.get(name), Reading):
                    cells.append(
                        (
                            cell.value,
                            GIVEN[cell.quality],
                            cell.time,
                            reasons.setdefault(cell.reason, len(reasons)),
                        )
                    )
                else:
                    cells.append(
                        (0.0, Given.NOTHING, time, 0) if cell is None else (cell, Given.NUMBER, time, 0)
                    )
            values, given, stamps, ids = np.array(cells, dtype=float).T
            columns[name] = Column(values, given.astype(np.int8), stamps, ids.astype(int), list(reasons))
        return cls(np.array([frame.time for frame in frames], dtype=float), columns)

    def part(self, rows: slice) -> "Rows":
        def cut(column: Column) -> Column:
            values, given, stamps, ids = (None if each is None else each[rows] for each in column[:4])
            return Column(values, given, stamps, ids, column.reasons)  # type: ignore[arg-type]

        return Rows(self.times[rows], {name: cut(column) for name, column in self.columns.items()})

    def frames(self) -> Iterator[Frame]:
        cells = [_cells(column, self.times) for column in self.columns.values()]
        for time, *row in zip(self.times.tolist(), *cells, strict=True):
            yield Frame(
                time, {n: cell for n, cell in zip(self.columns, row, strict=True) if cell is not None}
            )


def _cells(column: Column, times: Array) -> list[Reading | float | None]:
    cells: list[Reading | float | None] = column.values.tolist()
    if column.given is not None:
        stamps = times if column.stamps is None else column.stamps
        for row in np.flatnonzero(column.given).tolist():
            quality = _QUALITIES.get(int(column.given[row]))
            reason = None if column.reason_ids is None else column.reasons[column.reason_ids[row]]
            value, stamp = float(column.values[row]), float(stamps[row])
            cells[row] = None if quality is None else Reading(value, stamp, quality, reason)
    return cells


class ResultBlock(NamedTuple):
    """The results of consecutive steps, a row a step."""

    times: Array
    qualities: Codes
    """`Quality.code` of each step. A variable without a value is bad alone."""
    values: Array
    sds: Array
    innovations: Array
    """In sds, a column a measurement; NaN where it was not used."""
    advice_qualities: Codes
    """A column for each of the last variables, which are advice."""
    remark_ids: NDArray[np.intp]
    remarks: Sequence[Remarks]
    """By id; there are few."""
    is_active: NDArray[np.bool_]
    """False where the estimator rested or failed."""
    inputs: Array
    readings: Array
    """With `inputs`: what the checks let through to the estimator, lined up for the dead times."""
    faults: Sequence[FoundFault]
    """What was found in hindsight."""


class BlockRunner:
    """Runs blocks natively on a sensor's state."""

    def __init__(self, engine: Engine, readout: Readout) -> None:
        self._engine = engine
        self._readout = readout
        self._plain = engine.cursor("given_value", "statuses")
        self._general = engine.cursor("given", "statuses")
        self.width = readout.columns["statuses"].stop

    def run(self, rows: Rows) -> ResultBlock:
        engine = self._engine
        columns = [rows.columns.get(each.name) for each in engine.spec.channels]
        is_plain = all(each is not None and each.given is None for each in columns)
        cursor = self._plain if is_plain else self._general
        matrix = _matrix(rows.times, columns, is_plain=is_plain)
        engine.fields.given[:] = Given.NUMBER
        out = np.empty((len(matrix), self.width))
        changes = _reason_changes(columns, engine.notes)
        notes: dict[int, Notes] = {}
        faults: list[FoundFault] = []
        for first, end in pairwise(sorted({0, len(matrix), *changes})):
            for change in changes.get(first, ()):
                engine.note_source(*change)
            notes[first] = latest = engine.notes
            cursor.load(matrix[first:end], out[first:end])
            position = cursor.start()
            while position != cursor.end:
                position = engine.handle(position)
                if engine.notes is not latest:
                    notes[first + position // STAGES_PER_ROW] = latest = engine.notes
                faults += engine.take_found()
                position = cursor.resume(position)
        words = out[:, self._readout.columns["words"]]
        differs = np.zeros(len(out), dtype=bool)
        for column in words.T:
            differs[1:] |= column[1:] != column[:-1]
        differs[list(notes)] = True
        ids: dict[Remarks, int] = {}
        starts, found = np.flatnonzero(differs), []
        for row, word in zip(starts.tolist(), words[starts].tolist(), strict=True):
            latest = notes.get(row, latest)
            found.append(ids.setdefault(self._readout.remarks(tuple(word), latest), len(ids)))
        remark_ids = np.repeat(np.array(found, dtype=np.intp), np.diff(starts, append=len(out)))
        return self.block(out, remark_ids, list(ids), faults)

    def block(
        self,
        out: Array,
        remark_ids: NDArray[np.intp],
        remarks: Sequence[Remarks],
        faults: Sequence[FoundFault],
    ) -> ResultBlock:
        """From rows of the state's results."""
        part = {
            name: out[:, span]
            for name, span in self._readout.columns.items()
            if 0 <= span.start <= self.width
        }
        return ResultBlock(
            part["time"][:, 0],
            part["quality"][:, 0].astype(np.int8),
            part["values"],
            part["sds"],
            part["scores"],
            np.empty((len(out), 0), dtype=np.int8),
            remark_ids,
            remarks,
            part["active"][:, 0] != 0,
            part["inputs"],
            part["readings"],
            faults,
        )


def _matrix(times: Array, columns: Sequence[Column | None], *, is_plain: bool) -> Array:
    count = len(columns)
    matrix = np.empty((len(times), 1 + count * (1 if is_plain else 3)))
    matrix[:, 0] = times
    for index, column in enumerate(columns, 1):
        matrix[:, index] = 0.0 if column is None else column.values
        if not is_plain:
            matrix[:, index + count] = times if column is None or column.stamps is None else column.stamps
            given = (
                Given.NOTHING if column is None else Given.NUMBER if column.given is None else column.given
            )
            matrix[:, index + 2 * count] = given
    return matrix


def _reason_changes(
    columns: Sequence[Column | None], notes: Notes
) -> dict[int, list[tuple[int, str | None]]]:
    """By row, the channels whose source gives another reason from there on."""
    changes: dict[int, list[tuple[int, str | None]]] = {}
    for channel, column in enumerate(columns):
        if column is None or (column.reason_ids is None and notes.sources[channel] is None):
            continue
        rows = np.arange(len(column.values))
        if column.given is not None:
            rows = rows[column.given != Given.NOTHING]
        ids = np.zeros(len(rows), dtype=int) if column.reason_ids is None else column.reason_ids[rows]
        for index in np.flatnonzero(np.diff(ids.astype(int), prepend=-1)).tolist():
            reason = None if column.reason_ids is None else column.reasons[ids[index]]
            changes.setdefault(int(rows[index]), []).append((channel, reason))
    return changes
