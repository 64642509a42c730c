"""history.db: every step of every sensor.

Steps arrive in small blocks. Once a sensor has enough of them they are sealed into one compressed block with
its peaks beside it, so that a long range is drawn without unpacking it.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from softgauge.storage.database import Database
from softgauge.storage.rows import STAMP, TIME, RowLayout
from softgauge_estimators.model.kernel import Array

BLOCK_STEPS = 256
_DELETED_AT_ONCE = 500

Marks = dict[float, str]
"""What happened just before a step, such as a reset, by the step's stamp."""


class HistoryBlock(NamedTuple):
    id: int
    stamp: float
    """Of its last step."""
    first: float
    last: float
    steps: int


class HistoryFile(Database):
    version, synchronous = 1, "NORMAL"
    schema = """
        CREATE TABLE layouts (id INTEGER PRIMARY KEY, sensor TEXT, columns TEXT, UNIQUE (sensor, columns));
        CREATE TABLE blocks (
            id INTEGER PRIMARY KEY, sensor TEXT, stamp REAL, first REAL, last REAL, steps INTEGER,
            layout INTEGER, sealed INTEGER, marks TEXT, peaks BLOB, content BLOB);
        CREATE INDEX blocks_in_order ON blocks (sensor, stamp, first, last, steps);
        CREATE INDEX open_blocks ON blocks (layout, steps) WHERE NOT sealed;
    """

    def append(self, sensor: str, layout: RowLayout, rows: Array, marks: Marks) -> None:
        with self.writing() as connection:
            identity = sensor, json.dumps(layout.columns)
            connection.execute("INSERT OR IGNORE INTO layouts (sensor, columns) VALUES (?, ?)", identity)
            query = "SELECT id FROM layouts WHERE sensor = ? AND columns = ?"
            (number,) = connection.execute(query, identity).fetchone()
            query = "SELECT stamp, layout FROM blocks WHERE sensor = ? ORDER BY stamp DESC LIMIT 1"
            newest, previous = connection.execute(query, [sensor]).fetchone() or (-np.inf, number)
            rows = rows[rows[:, STAMP] > newest]  # a write that was given up on may have arrived after all
            if not len(rows):
                return
            unsealed = "FROM blocks WHERE layout = ? AND NOT sealed"
            if previous != number:  # these older steps must not be sealed together with newer ones
                connection.execute("UPDATE blocks SET sealed = 1 WHERE layout = ? AND NOT sealed", [number])
            (waiting,) = connection.execute(f"SELECT total(steps) {unsealed}", [number]).fetchone()
            sealed = waiting + len(rows) >= BLOCK_STEPS
            if sealed:
                query = f"SELECT id {unsealed} ORDER BY stamp"
                reader = HistoryReader(connection, sensor, layout)
                earlier = [reader.rows(block) for (block,) in connection.execute(query, [number]).fetchall()]
                rows = np.concatenate([*(each for each, _ in earlier), rows])
                marks = {stamp: mark for _, each in earlier for stamp, mark in each.items()} | marks
                connection.execute(f"DELETE {unsealed}", [number])
            connection.execute(
                "INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [
                    *(sensor, rows[-1, STAMP], rows[:, TIME].min(), rows[:, TIME].max(), len(rows)),
                    *(number, sealed, json.dumps(list(marks.items()))),
                    _packed(layout.peaks(rows)) if sealed else None,
                    _packed(rows),
                ],
            )

    def newest(self, sensor: str) -> float | None:
        """The stamp of the last step."""
        with self.writing() as connection:
            (stamp,) = connection.execute(
                "SELECT max(stamp) FROM blocks WHERE sensor = ?", [sensor]
            ).fetchone()
        return None if stamp is None else float(stamp)

    def prune(self, oldest: Mapping[str, float], most_bytes: float) -> bool:
        """Delete some of what is too old or too much. `oldest` has stamps by sensor. True if more must go."""
        expired = "SELECT id FROM blocks WHERE sensor = ? AND stamp < ? LIMIT ?"
        allowance, for_others = _DELETED_AT_ONCE, min(oldest.values())
        with self.writing() as connection:
            for (sensor,) in connection.execute("SELECT DISTINCT sensor FROM layouts").fetchall():
                limits = sensor, oldest.get(sensor, for_others), allowance
                allowance -= connection.execute(
                    f"DELETE FROM blocks WHERE id IN ({expired})", limits
                ).rowcount
            while allowance and _used_bytes(connection) > most_bytes:
                if not connection.execute(
                    "DELETE FROM blocks WHERE id = (SELECT min(id) FROM blocks)"
                ).rowcount:
                    break
                allowance -= 1
        return not allowance


class HistoryReader:
    """One sensor's blocks, in its present layout. A damaged block reads as a gap."""

    def __init__(self, connection: sqlite3.Connection, sensor: str, layout: RowLayout) -> None:
        self._connection, self._sensor, self._layout = connection, sensor, layout

    def blocks(
        self, start: float, end: float, after: float = -np.inf, *, backward: bool = False
    ) -> Iterator[HistoryBlock]:
        """Those that reach into a span of time and end after a stamp."""
        query = (
            "SELECT id, stamp, first, last, steps FROM blocks WHERE sensor = ? AND stamp > ? "
            f"AND last >= ? AND first <= ? ORDER BY stamp {'DESC' if backward else ''}"
        )
        found: Iterable[tuple[float, ...]] = self._connection.execute(
            query, [self._sensor, after, start, end]
        )
        return map(HistoryBlock._make, found)

    def rows(self, block: int) -> tuple[Array, Marks]:
        return self._read("content", block)

    def peaks(self, block: int) -> Array:
        return self._layout.peaks(self._read("coalesce(peaks, content)", block)[0])

    def _read(self, what: str, block: int) -> tuple[Array, Marks]:
        query = f"SELECT columns, marks, {what} FROM blocks b JOIN layouts l ON l.id = layout WHERE b.id = ?"
        try:
            stored_columns, marks, content = self._connection.execute(query, [block]).fetchone()
            columns = _columns(stored_columns)
            return self._layout.adapted(_unpacked(content, len(columns)), columns), dict(json.loads(marks))
        except (zlib.error, ValueError, TypeError):
            return self._layout.matrix([]), {}


_columns = lru_cache(maxsize=16)(json.loads)


def _packed(rows: Array) -> bytes:
    """Byte by byte down the rows: from step to step the high bytes of a number hardly change."""
    return zlib.compress(np.ascontiguousarray(rows, dtype="<f8").view(np.uint8).T.tobytes(), 1)


def _unpacked(content: bytes, width: int) -> Array:
    planes = np.frombuffer(zlib.decompress(content), np.uint8).reshape(8 * width, -1)
    return np.ascontiguousarray(planes.T).view("<f8")


def _used_bytes(connection: sqlite3.Connection) -> int:
    pages, free, size = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)
