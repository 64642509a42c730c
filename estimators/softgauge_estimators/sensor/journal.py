"""The recent past of a sensor, kept so that a late laboratory sample can be applied at its own time."""

import hashlib
import math
import zlib
from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.correction import correct
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.tracker import Track, Tracker

_PAGE_STEPS = 128
_CATCH_UP_STEPS = 256
"""Past steps redone per present step. Counting steps, not seconds, keeps live runs and replays alike."""
_SLOW_CATCH_UP_STEPS = 16
_RECORDS_SHOWN = 200


@dataclass(eq=False)
class Page:
    """A track before any sample due at its time, and the steps after it: time, inputs, measurements."""

    number: int
    start: Track
    open_rows: "array[float] | None" = field(default_factory=lambda: array("d"))
    packed_rows: bytes | memoryview = b""
    """Once saved, a full page stays compressed: readings from analog cards shrink several times."""
    saved: tuple[Track, bytes] | None = None
    """The checkpoint's part for a full page, and the start that it was made from."""

    def rows(self) -> Array:
        if self.open_rows is not None:
            return np.array(self.open_rows)
        return np.frombuffer(zlib.decompress(self.packed_rows), dtype="<f8")

    def packed(self) -> bytes | memoryview:
        return (
            self.packed_rows if self.open_rows is None else zlib.compress(self.rows().astype("<f8").data, 1)
        )


class Journal:
    """When the samples change, a second track re-runs the pages since then and replaces the live one."""

    def __init__(self, tracker: Tracker, span: float, lag: float) -> None:
        self.tracker, self.span, self._lag = tracker, span, lag
        self.pages: deque[Page] = deque()
        self.records: dict[str, SampleRecord] = {}
        self.waiting: list[str] = []
        """Samples taken after the last step."""
        self.redo_from: float | None = None
        """The earliest time at which the live track does not reflect the samples."""
        self.undoing: list[str] = []
        """Signals whose false readings are struck from the pages, but not yet from the live track."""
        self._inputs = len(tracker.system.inputs)
        self._width = 1 + self._inputs + len(tracker.system.measurements)
        self._redo: Iterator[Track | None] | None = None

    def restart(self, track: Track | None) -> None:
        """Forget the past: the estimate no longer follows from it."""
        for key, record in self.records.items():
            if record.status == "pending":
                self.records[key] = record._replace(
                    status="held", reason="the sensor restarted before it was applied"
                )
        self.waiting, self.undoing, self.redo_from, self._redo = [], [], None, None
        self.pages = deque([Page(0, track)] if track else [])

    def record(self, track: Track, measurements: Array) -> Track:
        """Note the step that led to `track`. Returns the live track with what samples have added."""
        rows = self.pages[-1].open_rows
        assert rows is not None
        rows.append(track.time)
        rows.frombytes(track.inputs.tobytes() + measurements.tobytes())
        if len(rows) >= _PAGE_STEPS * self._width:
            self._turn(track)
        if self.waiting:
            for key in [key for key in self.waiting if self._due(self.records[key].sample) <= track.time]:
                self.waiting.remove(key)
                self._redo_since(track.time)
        return track if self.redo_from is None else self.catch_up(track)

    @property
    def steps(self) -> int:
        page = self.pages[-1]
        return page.number * _PAGE_STEPS + len(page.open_rows or ()) // self._width

    def recent(self) -> tuple[Track, Array]:
        """A track from one or two pages ago, and the rows since."""
        pages = list(self.pages)[-2:]
        return pages[0].start, np.concatenate([page.rows() for page in pages]).reshape(-1, self._width)

    def amend(self, rows: Array, since: float, signals: list[str]) -> None:
        """Replace the rows that `recent` gave, which differ from this time on, and redo those steps."""
        for page, first in zip(list(self.pages)[-2:], (0, _PAGE_STEPS), strict=False):
            page.open_rows, page.saved = array("d", rows[first : first + _PAGE_STEPS].tobytes()), None
        self.undoing = list(dict.fromkeys(self.undoing + signals))
        self._redo_since(since)

    def add(self, sample: Sample, now: float) -> str:
        """Accept a sample and return its id. The same sample again counts once."""
        identity = f"{sample.variable} {sample.value!r} {sample.taken_at:.3f}"
        key = hashlib.sha256(identity.encode()).hexdigest()[:12]
        earlier = self.records.get(key)
        confirms = earlier and earlier.status == "held" and sample.confirmed
        if earlier and earlier.status != "withdrawn" and not confirms:
            return key
        if sample.taken_at > now + self.tracker.observer.period:
            raise InputError(f"the sample's time is {sample.taken_at - now:.0f} s in the future")
        self._check_reach(sample)
        self.records[key] = SampleRecord(key, sample, "pending")
        if self._due(sample) > self._end():
            self.waiting.append(key)
        else:
            self._redo_since(self._due(sample))
        return key

    def withdraw(self, key: str) -> None:
        if key not in self.records:
            raise InputError(f"there is no sample with id {key!r}")
        record = self.records[key]
        if key in self.waiting:
            self.waiting.remove(key)
        elif record.status in ("pending", "applied"):
            self._check_reach(record.sample)
            self._redo_since(self._due(record.sample))
        self.records[key] = record._replace(status="withdrawn", reason=None)

    def catch_up(self, live: Track) -> Track:
        """Redo a bounded number of past steps. Returns the new track once it has reached the present."""
        if self.redo_from is None:
            return live
        self._redo = self._redo or self._replay(self.redo_from)
        for _ in range(_SLOW_CATCH_UP_STEPS if self.tracker.observer.is_slow else _CATCH_UP_STEPS):
            if (track := next(self._redo)) is not None:
                self.undoing, self.redo_from, self._redo = [], None, None
                return track
        return live

    def _replay(self, since: float) -> Iterator[Track | None]:
        """Yields None after each step, and the track at the end."""
        position = max((i for i, page in enumerate(self.pages) if page.start.time < since), default=0)
        page = self.pages[position]
        track, outcomes = page.start, dict[str, SampleRecord]()
        before = self._time_before(position)
        queue = deque(sorted((r for r in self.records.values() if r.status != "withdrawn"), key=_in_order))
        while queue and self._due(queue[0].sample) <= before:
            queue.popleft()
        steps = self._steps_from(page)
        while True:
            while queue and self._due(queue[0].sample) <= track.time:
                record = queue.popleft()
                track, estimate, held = correct(self.tracker, track, record.sample)
                known = estimate if math.isfinite(estimate) else None
                outcome = SampleRecord(record.id, record.sample, "held" if held else "applied", held, known)
                outcomes[record.id] = outcome
                self.records[record.id] = (
                    outcome if held or record.status == "applied" else outcome._replace(status="pending")
                )
            if (step := next(steps, None)) is None:
                break
            row, page_it_starts = step
            inputs, measurements = row[1 : 1 + self._inputs], row[1 + self._inputs :]
            track, _ = self.tracker.advance(track, float(row[0]), inputs, measurements)
            if page_it_starts:
                page_it_starts.start = track
            yield None
        self.records.update(outcomes)
        yield track

    def _steps_from(self, page: Page) -> Iterator[tuple[Array, Page | None]]:
        """Each row, with the page that starts after it. Rows added meanwhile are included."""
        done = 0
        while len(rows := page.rows().reshape(-1, self._width)[done:]):
            following = None if page is self.pages[-1] else self.pages[page.number + 1 - self.pages[0].number]
            for row in rows[:-1]:
                yield row, None
            yield rows[-1], following
            page, done = (following, 0) if following else (page, done + len(rows))

    def _turn(self, track: Track) -> None:
        self.pages.append(Page(self.pages[-1].number + 1, track))
        if self.redo_from is not None:
            return
        while len(self.pages) > 2 and self.pages[2].start.time < track.time - self.span:
            self.pages.popleft()
        for record in sorted(self.records.values(), key=_in_order)[:-_RECORDS_SHOWN]:
            if record.sample.taken_at < self.pages[0].start.time - self.span:
                del self.records[record.id]

    def _redo_since(self, time: float) -> None:
        self.redo_from = time if self.redo_from is None else min(self.redo_from, time)
        self._redo = None

    def _due(self, sample: Sample) -> float:
        """A sample belongs to the first step at or after this time, which is the step nearest to it."""
        return sample.taken_at + self._lag - self.tracker.observer.period / 2

    def _time_before(self, position: int) -> float:
        """The time of the step before a page's start. Samples due until then are in that start already."""
        if position:
            return float(self.pages[position - 1].rows()[-2 * self._width])
        return self.pages[0].start.time - self.tracker.observer.period

    def _end(self) -> float:
        page = self.pages[-1]
        return page.open_rows[-self._width] if page.open_rows else page.start.time

    def _check_reach(self, sample: Sample) -> None:
        if not self.pages:
            raise InputError("the sensor has no estimate yet to compare the sample with")
        if sample.taken_at < self._end() - self.span:
            raise InputError(
                f"the sample is older than the sensor's sample_buffer of {self.span / 3600:.3g} h"
            )
        if self._due(sample) <= self._time_before(0):
            raise InputError("the sample was taken before the sensor last started")


def _in_order(record: SampleRecord) -> tuple[float, str]:
    return record.sample.taken_at, record.id
