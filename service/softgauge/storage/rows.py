"""Steps as rows of doubles, and their reduction to fewer rows that still hold every peak."""

import struct
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.readout import LazyResult
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

STAMP, TIME, QUALITY = range(3)
"""The stamp is the sensor's own time, which never goes back. The time is what was published."""
_CODES = {quality: quality.code for quality in Quality}
QUALITIES = {float(code): quality for quality, code in _CODES.items()}
_STAMP = struct.Struct("=d")
_MOST_CACHED_VERDICTS = 256
_OF_ESTIMATES = ("value", "sd", "quality")
_OF_SIGNALS = ("signal", "signal_age", "given_quality", "signal_quality")


def stamp_of(row: bytes) -> float:
    stamp: float = _STAMP.unpack_from(row)[0]
    return stamp


class RowLayout:
    """The columns of one sensor. Their names hold the unit, so that a changed unit is another column.

    A signal has two qualities: `given_quality` is the driver's, which a replay needs, and `signal_quality` is
    the sensor's verdict, which also knows a stale, frozen or impossible reading.

    Sensors that are twins may share a layout.
    """

    def __init__(self, variables: Sequence[Variable], signals: Mapping[str, str]) -> None:
        self.estimates = {each.name: each.unit for each in variables}
        self.signals = dict(signals)
        self.columns = ["stamp", "time", "quality"]
        self._index: dict[tuple[str, str], int] = {}
        leads = [STAMP, TIME, QUALITY]
        qualities = [QUALITY]
        for field, name, unit in (
            *((field, *each) for field in _OF_ESTIMATES for each in self.estimates.items()),
            *((field, *each) for each in self.signals.items() for field in _OF_SIGNALS),
        ):
            self._index[field, name] = index = len(self.columns)
            self.columns.append(f"{field} {name} {unit}")
            leads.append(self._index["value" if field in _OF_ESTIMATES else "signal", name])
            qualities += [index] if field.endswith("quality") else []
        self._leads = np.array(leads)
        self._qualities = np.array(qualities)
        self._all = np.arange(len(leads))
        # A row that waits to be written is packed, with one byte for each quality.
        kinds = ["B" if index in qualities else "d" for index in range(len(leads))]
        self._packing = struct.Struct("=" + "".join(kinds))
        self._packed_type = np.dtype(",".join(kinds))
        self._unpacked_type = np.dtype(",".join("d" * len(kinds)))
        self._verdicts: dict[tuple[float, ...], list[int]] = {}

    def column(self, field: str, name: str) -> int:
        return self._index[field, name]

    def row(self, result: Result, time: float, readings: Mapping[str, Reading]) -> bytes:
        """`readings` are as the sensor was given them, before its verdict."""
        stamp = result.time
        row = [stamp, time, _CODES[result.quality], *result.values, *result.sds]
        row += map(_CODES.__getitem__, result.qualities)
        for name, verdict in zip(self.signals, self._verdict_codes(result), strict=True):
            value, read_at, quality, _ = readings[name]
            row += value, stamp - read_at, _CODES[quality], verdict
        return self._packing.pack(*row)

    def matrix(self, rows: Iterable[bytes]) -> Array:
        packed = np.frombuffer(b"".join(rows), self._packed_type)
        return packed.astype(self._unpacked_type).view(float).reshape(-1, len(self.columns))

    def _verdict_codes(self, result: Result) -> list[int]:
        """Building `result.signals` takes longer than the step, and the statuses seldom change."""
        if not isinstance(result, LazyResult):
            return [result.signals[name].quality.code for name in self.signals]
        statuses = result.readout.numbers(result.content, "statuses")
        if statuses not in self._verdicts:
            if len(self._verdicts) == _MOST_CACHED_VERDICTS:
                self._verdicts.clear()
            self._verdicts[statuses] = [result.signals[name].quality.code for name in self.signals]
        return self._verdicts[statuses]

    def adapted(self, rows: Array, columns: Sequence[str]) -> Array:
        """Rows that were stored with other columns. What they lack is absent and bad."""
        if columns == self.columns:
            return rows
        result = np.full((len(rows), len(self.columns)), np.nan)
        result[:, self._qualities] = _CODES[Quality.BAD]
        for source, name in enumerate(columns):
            if name in self.columns:
                result[:, self.columns.index(name)] = rows[:, source]
        return result

    def peaks(self, rows: Array) -> Array:
        """Two rows, at the first and the last time, with each value's extremes in the order they came.

        Both have the worst quality of all the rows. The peaks of peaks are the peaks of the whole.
        """
        if len(rows) <= 2:
            return rows
        absent = np.isnan(rows)
        low = np.where(absent, np.inf, rows).argmin(0)
        high = np.where(absent, -np.inf, rows).argmax(0)
        picks = np.sort([low, high], axis=0)[:, self._leads]
        result: Array = rows[picks, self._all]
        result[:, TIME] = rows[[low[TIME], high[TIME]], TIME]
        result[:, self._qualities] = rows[:, self._qualities].min(0)
        return result
