"""state.db: checkpoints, samples and events. A commit is on the disk when it returns."""

import json
import sqlite3
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from softgauge.storage.database import DamageError, Database

_QUALITY_EVENTS_KEPT = 1000
_OLD_CHECKPOINTS_TRIED = 3

EVENT_KINDS = (
    *("start", "quality", "reset", "batch_order", "batch_start", "batch_end", "demo"),
    *("sample", "sample_held", "sample_confirmed", "sample_withdrawn", "sample_refused"),
)

Parts = Mapping[str, bytes]


class Event(NamedTuple):
    id: int
    time: float
    kind: str
    text: str
    actor: str | None
    """The client's address or the source's name; None for the service itself."""
    note: str | None
    details: Mapping[str, Any]


class SampleEntry(NamedTuple):
    """A sample as people know it: its times are Unix times."""

    id: str
    variable: str
    unit: str
    value: float
    sd: float | None
    taken_at: float
    reported_at: float
    confirmed: bool
    status: str
    reason: str | None
    estimate: float | None
    note: str | None


class Position(NamedTuple):
    """Where a sensor's clock stood."""

    stamp: float
    offset: float
    marks: str
    """What has happened since its last step, for the history."""


class StateChange(NamedTuple):
    sensor: str
    position: Position
    parts: Parts
    samples: Sequence[SampleEntry]
    events: Sequence[Event]


class StateFile(Database):
    version, synchronous = 1, "FULL"
    schema = """
        CREATE TABLE sensors (sensor TEXT PRIMARY KEY, stamp REAL, clock_offset REAL, marks TEXT);
        CREATE TABLE checkpoints (sensor TEXT, part TEXT, content BLOB, PRIMARY KEY (sensor, part));
        CREATE TABLE old_checkpoints (sensor TEXT, retired_at REAL, part TEXT, content BLOB);
        CREATE TABLE samples (
            sensor TEXT, id TEXT, variable TEXT, unit TEXT, value REAL, sd REAL, taken_at REAL,
            reported_at REAL, confirmed INTEGER, status TEXT, reason TEXT, estimate REAL, note TEXT,
            PRIMARY KEY (sensor, id));
        CREATE INDEX samples_by_time ON samples (sensor, taken_at);
        CREATE TABLE events (
            sensor TEXT, id INTEGER, time REAL, kind TEXT, text TEXT, actor TEXT, note TEXT, details TEXT,
            PRIMARY KEY (sensor, id));
        CREATE INDEX events_by_kind ON events (sensor, kind, id);
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._stored: dict[str, Parts] = {}
        """What the file holds of each running sensor. Any other checkpoint is retired, not overwritten."""

    def verify(self) -> None:
        with self.writing() as connection:
            if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise DamageError(verdict.splitlines()[-1])

    def put_aside(self, cause: str) -> None:
        self._stored.clear()
        super().put_aside(cause)

    def position(self, sensor: str) -> Position | None:
        with self.writing() as connection:
            row = connection.execute("SELECT * FROM sensors WHERE sensor = ?", [sensor]).fetchone()
        return row and Position(*row[1:])

    def checkpoint(self, sensor: str) -> Parts:
        with self.writing() as connection:
            return dict(
                connection.execute("SELECT part, content FROM checkpoints WHERE sensor = ?", [sensor])
            )

    def old_checkpoints(self, sensor: str) -> list[Parts]:
        """The last few that did not fit, newest first."""
        query = "SELECT DISTINCT retired_at FROM old_checkpoints WHERE sensor = ? ORDER BY 1 DESC LIMIT ?"
        parts = "SELECT part, content FROM old_checkpoints WHERE sensor = ? AND retired_at = ?"
        with self.writing() as connection:
            times = connection.execute(query, [sensor, _OLD_CHECKPOINTS_TRIED]).fetchall()
            return [dict(connection.execute(parts, [sensor, *when])) for when in times]

    def adopt(self, sensor: str, parts: Parts) -> None:
        """Say that the sensor has resumed from the stored checkpoint, which may then be written over."""
        self._stored[sensor] = parts

    def write(self, change: StateChange) -> None:
        sensor, parts, stored = change.sensor, change.parts, self._stored.get(change.sensor)
        with self.writing() as connection:
            if stored is None:
                _retire(connection, sensor)
                stored = {}
            connection.execute("REPLACE INTO sensors VALUES (?, ?, ?, ?)", [sensor, *change.position])
            connection.executemany(
                "DELETE FROM checkpoints WHERE sensor = ? AND part = ?",
                [(sensor, part) for part in stored if part not in parts],
            )
            connection.executemany(
                "REPLACE INTO checkpoints VALUES (?, ?, ?)",
                [(sensor, part, content) for part, content in parts.items() if content != stored.get(part)],
            )
            connection.executemany(
                f"REPLACE INTO samples VALUES (?{', ?' * len(SampleEntry._fields)})",
                [(sensor, *each) for each in change.samples],
            )
            connection.executemany(
                "REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                [(sensor, *each[:-1], json.dumps(each.details)) for each in change.events],
            )
            if any(each.kind == "quality" for each in change.events):
                own = "FROM events WHERE sensor = ?1 AND kind = 'quality'"
                connection.execute(
                    f"DELETE {own} AND id <= (SELECT id {own} ORDER BY id DESC LIMIT 1 OFFSET ?2)",
                    [sensor, _QUALITY_EVENTS_KEPT],
                )
        self._stored[sensor] = parts

    def samples(self, sensor: str, start: float, end: float, limit: int) -> list[SampleEntry]:
        """Newest first."""
        query = (
            "SELECT * FROM samples WHERE sensor = ? AND taken_at BETWEEN ? AND ? "
            "ORDER BY taken_at DESC LIMIT ?"
        )
        with self.reading() as connection:
            entries = [
                SampleEntry(*row[1:]) for row in connection.execute(query, [sensor, start, end, limit])
            ]
        return [each._replace(confirmed=bool(each.confirmed)) for each in entries]

    def events(self, sensor: str, kinds: Collection[str], before: int, limit: int) -> list[Event]:
        """Newest first. No kinds means all."""
        only = f"AND kind IN ({', '.join('?' * len(kinds))})" if kinds else ""
        query = f"SELECT * FROM events WHERE sensor = ? AND id < ? {only} ORDER BY id DESC LIMIT ?"
        with self.reading() as connection:
            rows = connection.execute(query, [sensor, before, *kinds, limit])
            return [Event._make([*row[1:-1], json.loads(row[-1])]) for row in rows]


def _retire(connection: sqlite3.Connection, sensor: str) -> None:
    connection.execute(
        "INSERT INTO old_checkpoints SELECT sensor, ?, part, content FROM checkpoints WHERE sensor = ?",
        [time.time(), sensor],
    )
    connection.execute("DELETE FROM checkpoints WHERE sensor = ?", [sensor])
