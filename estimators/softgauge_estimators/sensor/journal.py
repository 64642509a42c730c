"""The recent past of a sensor, kept so that it can be run again for a late sample or a fault."""

import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.faults import Fault
from softgauge_estimators.sensor.state import PAGE_STEPS
from softgauge_estimators.sensor.track import Snapshot, Track


class JournalPosition(NamedTuple):
    """All that is needed to go on from one step, with the window in which faults are looked for."""

    now: Snapshot
    window_start: Snapshot
    """At the start of the page before."""
    page_start: Snapshot
    faults: Sequence[Fault] = ()
    """Those that were found in the window."""


@dataclass(eq=False, slots=True)
class Page:
    """A position, and the rows after it: time, inputs, measurements, and which inputs were substituted."""

    number: int
    start: JournalPosition
    rows: Array | None = None
    packed_rows: bytes | memoryview | None = None
    """Once saved, a full page stays compressed: readings from analog cards shrink several times."""
    saved: tuple[JournalPosition, bytes] | None = None
    """The checkpoint's part for a full page, and the start that it was made from."""


class Journal:
    """The pages, oldest first. The rows of the last one are in the live track's state."""

    def __init__(self, live: Track) -> None:
        self._live = live
        self.open_rows = live.fields.page.reshape(PAGE_STEPS, -1)
        self.pages: deque[Page] = deque()

    @property
    def steps(self) -> int:
        return self._live.steps

    def rows(self, first: int, end: int) -> Array:
        parts = [self.open_rows[:0]]
        for number in range(first // PAGE_STEPS, -(-end // PAGE_STEPS)):
            start = number * PAGE_STEPS
            parts.append(self.rows_of(self.page(number))[max(first - start, 0) : end - start])
        return np.concatenate(parts)

    def page(self, number: int) -> Page:
        return self.pages[number - self.pages[0].number]

    def rows_of(self, page: Page) -> Array:
        if page.rows is not None:
            return page.rows
        if page.packed_rows is None:
            return self.open_rows[: self.steps - page.number * PAGE_STEPS]
        return unpacked(page.packed_rows).reshape(-1, self.open_rows.shape[1])

    def turn(self, start: JournalPosition) -> None:
        """Begin a page, or give one that is being run again its new start."""
        number = start.now.steps // PAGE_STEPS
        if self.pages and number <= self.pages[-1].number:
            self.page(number).start = start
            return
        if self.pages:
            self.pages[-1].rows = self.open_rows.copy()
        self.pages.append(Page(number, start))

    def before(self, time: float) -> JournalPosition:
        """The latest start of a page at which a sample that is due at this time is still to come."""
        starts = (page.start for page in reversed(self.pages))
        return next((each for each in starts if each.now.sampled_until < time), self.pages[0].start)

    def forget_before(self, time: float) -> None:
        while len(self.pages) > 2 and self.pages[2].start.now.sampled_until < time:
            self.pages.popleft()


def packed(rows: Array) -> bytes:
    return zlib.compress(rows.astype("<f8").tobytes(), 1)


def unpacked(content: bytes | memoryview) -> Array:
    return np.frombuffer(zlib.decompress(content), dtype="<f8")
