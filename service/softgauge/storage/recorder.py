"""One sensor's records: those that wait to be written, and the way to all of them."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from softgauge.host.clock import Clock
from softgauge.storage.history import HistoryReader, Marks
from softgauge.storage.queries import Span
from softgauge.storage.rows import RowLayout, stamp_of
from softgauge.storage.state import Event, Parts, Position, SampleEntry, StateChange
from softgauge.storage.store import Storage, StorageError
from softgauge_estimators.readings import Reading
from softgauge_estimators.sensor.results import Result

log = logging.getLogger("softgauge.sensors")

T = TypeVar("T")
_MOST_WAITING_EVENTS = 1000


class Unwritten(NamedTuple):
    """A checkpoint with exactly the records that lead up to it."""

    change: StateChange
    rows: list[bytes]


class Recorder:
    """Records are added on the loop. They may be read from any thread, which copies what waits here."""

    def __init__(
        self, sensor: str, layout: RowLayout, storage: Storage, clock: Clock, most_rows: int
    ) -> None:
        self.sensor = sensor
        self.layout = layout
        self.storage = storage
        self._clock = clock
        self.next_marks: list[str] = []
        """What has been done to the sensor since its last step, in the words that `replay` knows."""
        self._rows: deque[bytes] = deque(maxlen=most_rows)
        self._marks: Marks = {}
        self._events: deque[Event] = deque(maxlen=_MOST_WAITING_EVENTS)
        self._samples: dict[str, SampleEntry] = {}
        self._last_id = 0

    def add_step(self, result: Result, time: float, readings: Mapping[str, Reading]) -> None:
        if self.storage.settings.history:
            if len(self._rows) == self._rows.maxlen:
                self._marks.pop(stamp_of(self._rows[0]), None)
                self.storage.dropped_steps += 1
            if self.next_marks:
                self._marks[result.time] = "; ".join(self.next_marks)
            self._rows.append(self.layout.row(result, time, readings))
        self.next_marks.clear()

    def add_event(
        self,
        kind: str,
        text: str,
        actor: str | None = None,
        note: str | None = None,
        details: Mapping[str, Any] | None = None,
        level: int = logging.INFO,
    ) -> Event:
        """Put it in the audit trail and in the log."""
        now = self._clock()
        text = text.encode(errors="replace").decode()  # a device's words may be anything
        self._last_id = max(self._last_id + 1, int(now * 1e6))
        event = Event(self._last_id, now + self._clock.offset, kind, text, actor, note, details or {})
        self._events.append(event)
        told = text + (f" (from {actor})" if actor else "") + (f", note {note!r}" if note else "")
        log.log(level, "sensor %s: %s", self.sensor, told, extra={"sensor": self.sensor, "event": kind})
        return event

    def put_sample(self, entry: SampleEntry) -> None:
        self._samples[entry.id] = entry

    def unwritten(self, parts: Parts) -> Unwritten:
        stamp = max(self._clock(), self._last_id / 1e6)
        position = Position(stamp, self._clock.offset, "; ".join(self.next_marks))
        change = StateChange(self.sensor, position, parts, list(self._samples.values()), list(self._events))
        return Unwritten(change, list(self._rows))

    async def write(self, unwritten: Unwritten) -> None:
        """Raises `StorageError` unless checkpoint, samples and events are on the disk."""
        storage = self.storage
        change, rows = unwritten
        if rows:
            newest = stamp_of(rows[-1])
            marks = {stamp: mark for stamp, mark in self._marks.items() if stamp <= newest}
            with suppress(StorageError):
                await storage.write(
                    storage.history,
                    self.sensor,
                    lambda: storage.history.append(self.sensor, self.layout, self.layout.matrix(rows), marks),
                )
                while self._rows and stamp_of(self._rows[0]) <= newest:
                    self._marks.pop(stamp_of(self._rows.popleft()), None)
        await storage.write(storage.state, self.sensor, lambda: storage.state.write(change))
        while self._events and change.events and self._events[0].id <= change.events[-1].id:
            self._events.popleft()
        for entry in change.samples:
            if self._samples.get(entry.id) is entry:
                del self._samples[entry.id]

    async def history(self, start: float, end: float, job: Callable[[Span], T], *, begun: bool = False) -> T:
        """Do something with a span of history, beside the loop."""

        def read() -> T:
            marks = self._marks.copy()
            rows = self.layout.matrix(self._rows.copy())
            if not self.storage.history.is_open:
                return job(Span(self.layout, start, end, None, rows, marks))
            with self.storage.history.reading() as connection:
                reader = HistoryReader(connection, self.sensor, self.layout)
                return job(Span(self.layout, start, end, reader, rows, marks))

        return await self.storage.read(read, begun=begun)

    async def samples(self, limit: int, start: float = -math.inf, end: float = math.inf) -> list[SampleEntry]:
        """The newest first."""
        waiting = [each for each in self._samples.copy().values() if start <= each.taken_at <= end]
        stored = await self._stored(lambda: self.storage.state.samples(self.sensor, start, end, limit))
        merged = {each.id: each for each in [*stored, *waiting]}
        return sorted(merged.values(), key=lambda each: -each.taken_at)[:limit]

    async def events(self, limit: int, kinds: Collection[str] = (), before: int = 2**62) -> list[Event]:
        """The newest first."""
        waiting = [
            each for each in self._events.copy() if each.id < before and (not kinds or each.kind in kinds)
        ]
        stored = await self._stored(lambda: self.storage.state.events(self.sensor, kinds, before, limit))
        merged = {each.id: each for each in [*stored, *waiting]}
        return sorted(merged.values(), key=lambda each: -each.id)[:limit]

    async def _stored(self, query: Callable[[], list[T]]) -> list[T]:
        return await self.storage.read(query) if self.storage.state.is_open else []
