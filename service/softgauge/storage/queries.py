"""Reading a span of history: what is in the file, then the steps that are still waiting to be written."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from softgauge.host.tick_priority import give_way
from softgauge.storage.history import BLOCK_STEPS, HistoryBlock, HistoryReader, Marks
from softgauge.storage.rows import STAMP, TIME, RowLayout
from softgauge_estimators.model.kernel import Array


class Span(NamedTuple):
    """Both ends count."""

    layout: RowLayout
    start: float
    end: float
    reader: HistoryReader | None
    unwritten: Array
    unwritten_marks: Marks

    def most_steps(self) -> int:
        """An upper bound that takes no unpacking."""
        return sum(block.steps for block in self._blocks()) + len(self.unwritten)

    def page(self, limit: int, after: float = -np.inf, *, backward: bool = False) -> tuple[Array, Marks]:
        """The first steps after a stamp, or the last ones, newest first."""
        found, marks, count = [self.layout.matrix([])], Marks(), 0
        for rows, own_marks in self._pieces(after, backward=backward):
            rows = self._within(rows[rows[:, STAMP] > after])
            found.append(rows[::-1] if backward else rows)
            marks |= own_marks
            if (count := count + len(rows)) >= limit:
                break
        return np.concatenate(found)[:limit], marks

    def reduced(self, points: int) -> tuple[Array, float | None]:
        """At most `points` rows, and the seconds that each pair of them stands for, if they are not steps."""
        blocks, recent = list(self._blocks()), self._within(self.unwritten)
        if sum(block.steps for block in blocks[1:-1]) <= points + BLOCK_STEPS:
            rows, _ = self.page(points + 1)
            if len(rows) <= points:
                return rows, None
        start = max(self.start, min([*(block.first for block in blocks), *recent[:, TIME]]))
        end = min(self.end, max([*(block.last for block in blocks), *recent[:, TIME]]))
        count = points // 2
        width = max(end - start, 1e-6) / count
        buckets: dict[int, list[Array]] = defaultdict(list)

        def spread(rows: Array) -> None:
            numbers = np.minimum((rows[:, TIME] - start) // width, count - 1)
            for number in np.unique(numbers):
                give_way()
                buckets[int(number)].append(self.layout.peaks(rows[numbers == number]))

        for block in blocks:
            assert self.reader
            number = int((block.first - start) // width)
            whole = start <= block.first and block.last < end and block.stamp < self._written_until
            if whole and number == (block.last - start) // width:
                buckets[min(number, count - 1)].append(self.reader.peaks(block.id))
            else:
                spread(self._within(self._stored(block)[0]))
        spread(recent)
        pairs = [self.layout.peaks(np.concatenate(buckets[number])) for number in sorted(buckets)]
        return np.concatenate([self.layout.matrix([]), *pairs]), width

    @property
    def _written_until(self) -> float:
        """Steps may be written while they are read, and then are in both places."""
        return self.unwritten[0, STAMP] if len(self.unwritten) else np.inf

    def _blocks(self, after: float = -np.inf, *, backward: bool = False) -> Iterator[HistoryBlock]:
        return self.reader.blocks(self.start, self.end, after, backward=backward) if self.reader else iter(())

    def _stored(self, block: HistoryBlock) -> tuple[Array, Marks]:
        assert self.reader
        give_way()
        rows, marks = self.reader.rows(block.id)
        return rows[rows[:, STAMP] < self._written_until], marks

    def _pieces(self, after: float, *, backward: bool) -> Iterator[tuple[Array, Marks]]:
        if backward:
            yield self.unwritten, self.unwritten_marks
        yield from map(self._stored, self._blocks(after, backward=backward))
        if not backward:
            yield self.unwritten, self.unwritten_marks

    def _within(self, rows: Array) -> Array:
        inside: Array = rows[(rows[:, TIME] >= self.start) & (rows[:, TIME] <= self.end)]
        return inside
