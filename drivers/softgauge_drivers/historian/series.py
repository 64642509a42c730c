"""The values of one tag over time. A long series lives in a temporary file and is read in blocks."""

import copy
import tempfile
import weakref
from collections.abc import Iterator
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from softgauge_estimators.errors import OperationError
from softgauge_estimators.readings import STALE_INTERVALS, Quality
from softgauge_estimators.units import Conversion

POINT = np.dtype([("time", "f8"), ("value", "f8"), ("verdict", "u2")])
Points = NDArray[np.void]
_POINT_BYTES = np.dtype((np.void, POINT.itemsize))
"""NumPy copies points several times faster as plain bytes than field by field."""
BLOCK_POINTS = 50_000
_BYTES_IN_MEMORY = 4_000_000
_MOST_VERDICTS = 60_000
_MOST_GAPS = 1_000


class Verdict(NamedTuple):
    """The quality of a point, and what the file said about it."""

    quality: Quality
    reason: str | None


class Verdicts(list[Verdict]):
    """The verdicts that points refer to by position. The first is "good"."""

    def __init__(self) -> None:
        super().__init__([Verdict(Quality.GOOD, None), Verdict(Quality.BAD, "not a number")])
        self._codes = {verdict: code for code, verdict in enumerate(self)}

    def code(self, quality: Quality, reason: str | None) -> int:
        verdict = Verdict(quality, reason)
        if verdict not in self._codes and len(self) < _MOST_VERDICTS:
            self._codes[verdict] = len(self)
            self.append(verdict)
        return self._codes.get(verdict, 1)


class Spool:
    """Points that are written once and read many times."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, self._file.close)

    def write(self, points: Points, start: int | None = None) -> None:
        """Append, or replace everything from `start` on."""
        start = self.size if start is None else start
        self._file.seek(start * POINT.itemsize)
        try:
            for first in range(0, len(points), BLOCK_POINTS):
                self._file.write(
                    np.ascontiguousarray(points[first : first + BLOCK_POINTS]).view(np.uint8).data
                )
            self._file.flush()
        except OSError as error:
            raise OperationError(
                f"cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}; TMPDIR "
                "names another folder"
            ) from None
        self.size = start + len(points)

    def read(self, start: int = 0, count: int | None = None) -> Points:
        points = np.empty(min(self.size - start, self.size if count is None else count), POINT)
        self.read_into(points, start)
        return points

    def read_into(self, points: Points, start: int = 0) -> None:
        self._file.seek(start * POINT.itemsize)
        self._file.readinto(points.view(np.uint8).data)


class Series:
    """Sorted by time, with one point at any time. A bad point has the value NaN."""

    def __init__(
        self, title: str, unit: str | None, points: Points, verdicts: Verdicts, spool: Spool | None = None
    ) -> None:
        """`spool` is one that already holds these points."""
        self.title = title
        """What the file calls it."""
        self.unit = unit
        """What the file says its unit is."""
        self.verdicts = verdicts
        self._spool = spool or Spool()
        self._conversion = Conversion()
        if not spool:
            self._spool.write(points)
        times = points["time"]
        self.start, self.end = (float(times[0]), float(times[-1])) if len(times) else (inf, -inf)
        steps = np.diff(times)
        self.spacing = float(np.median(steps[:: len(steps) // 100_000 + 1])) if len(steps) else inf
        """The usual time between points."""
        silent = np.flatnonzero(steps > STALE_INTERVALS * self.spacing)
        longest = np.sort(silent[np.argsort(steps[silent])[-_MOST_GAPS:]])
        self.gaps = [(float(times[index]), float(times[index + 1])) for index in longest]
        """The times before and after each of the longest gaps."""

    @classmethod
    def of(cls, title: str, times: ArrayLike, values: ArrayLike) -> "Series":
        """From good values at rising times."""
        points = np.zeros(np.size(times), POINT)
        points["time"], points["value"] = times, values
        return cls(title, None, points, Verdicts())

    def __len__(self) -> int:
        return self._spool.size

    def converted(self, conversion: Conversion, unit: str) -> "Series":
        other = copy.copy(self)
        other.__dict__.pop("points", None)
        other.unit = unit
        other._conversion = Conversion(
            self._conversion.scale * conversion.scale, conversion(self._conversion.offset)
        )
        return other

    def blocks(self) -> Iterator[Points]:
        for start in range(0, len(self), BLOCK_POINTS):
            yield self._read(start, BLOCK_POINTS)

    @cached_property
    def points(self) -> Points:
        """All of them at once, in memory."""
        return self._read(0, len(self))

    @property
    def times(self) -> NDArray[np.float64]:
        return self.points["time"]

    @property
    def values(self) -> NDArray[np.float64]:
        return self.points["value"]

    def _read(self, start: int, count: int) -> Points:
        points = self._spool.read(start, count)
        if self._conversion != Conversion():
            points["value"] = points["value"] * self._conversion.scale + self._conversion.offset
        return points


class Cursor:
    """Walks forward through a series, holding little of it."""

    def __init__(self, series: Series) -> None:
        self._blocks = series.blocks()
        self._hold(np.array([(-inf, np.nan, 1)], POINT))

    def latest(self, times: NDArray[np.float64]) -> Points:
        """The last point at or before each of these rising times; before the first, one at minus infinity."""
        found = np.empty(len(times), _POINT_BYTES)
        done = 0
        while True:
            end = max(done, int(times.searchsorted(self._times[-1], "right")))
            if end > done:
                found[done:end] = self._held[self._places(times[done:end])]
            done = end
            if done == len(times) or (block := next(self._blocks, None)) is None:
                found[done:] = self._held[-1]
                return found.view(POINT)
            self._hold(np.concatenate([self._held[-1:], block.view(_POINT_BYTES)]))

    def _hold(self, points: Points) -> None:
        self._held = points.view(_POINT_BYTES)
        self._times = np.ascontiguousarray(points.view(POINT)["time"])

    def _places(self, times: NDArray[np.float64]) -> slice | NDArray[np.intp]:
        """Usually each time has the next point, which is much quicker to verify than to search for."""
        first = int(self._times.searchsorted(times[0], "right")) - 1
        known = self._times[first : first + len(times) + 1]
        if (
            len(known) >= len(times)
            and (known[: len(times)] <= times).all()
            and (times[: len(known) - 1] < known[1:]).all()
        ):
            return slice(first, first + len(times))
        return self._times.searchsorted(times, "right") - 1
