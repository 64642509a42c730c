"""Steps as rows of doubles, and their reduction to fewer rows that still hold every peak."""

from array import array
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

STAMP, TIME, QUALITY = range(3)
"""The stamp is the sensor's own time, which never goes back. The time is what was published."""
_CODES = {quality: float(quality.code) for quality in Quality}
QUALITIES = {code: quality for quality, code in _CODES.items()}
_OF_ESTIMATES = ("value", "sd", "quality")
_OF_SIGNALS = ("signal", "signal_age", "given_quality", "signal_quality")


class RowLayout:
    """The columns of one sensor. Their names hold the unit, so that a changed unit is another column.

    A signal has two qualities: `given_quality` is the driver's, which a replay needs, and `signal_quality` is
    the sensor's verdict, which also knows a stale, frozen or impossible reading.
    """

    def __init__(self, variables: Sequence[Variable], signals: Mapping[str, str]) -> None:
        self.estimates, self.signals = {each.name: each.unit for each in variables}, dict(signals)
        self.columns = ["stamp", "time", "quality"]
        self._index: dict[tuple[str, str], int] = {}
        leads, qualities = [STAMP, TIME, QUALITY], [QUALITY]
        for field, name, unit in (
            *((field, *each) for field in _OF_ESTIMATES for each in self.estimates.items()),
            *((field, *each) for each in self.signals.items() for field in _OF_SIGNALS),
        ):
            self._index[field, name] = index = len(self.columns)
            self.columns.append(f"{field} {name} {unit}")
            leads.append(self._index["value" if field in _OF_ESTIMATES else "signal", name])
            qualities += [index] if field.endswith("quality") else []
        self._leads, self._qualities = np.array(leads), np.array(qualities)
        self._all = np.arange(len(leads))

    def column(self, field: str, name: str) -> int:
        return self._index[field, name]

    def row(self, result: Result, time: float, readings: Mapping[str, Reading]) -> "array[float]":
        """`readings` are as the sensor was given them, before its verdict."""
        stamp, verdicts = result.time, result.signals
        row = [stamp, time, _CODES[result.quality], *result.values, *result.sds]
        row += [_CODES[each] for each in result.qualities]
        for name in self.signals:
            value, read_at, quality, _ = readings[name]
            row += value, stamp - read_at, _CODES[quality], _CODES[verdicts[name].quality]
        return array("d", row)

    def matrix(self, rows: Iterable["array[float]"]) -> Array:
        return np.frombuffer(b"".join(rows)).reshape(-1, len(self.columns))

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
        low, high = np.where(absent, np.inf, rows).argmin(0), np.where(absent, -np.inf, rows).argmax(0)
        picks = np.sort([low, high], axis=0)[:, self._leads]
        result: Array = rows[picks, self._all]
        result[:, TIME] = rows[[low[TIME], high[TIME]], TIME]
        result[:, self._qualities] = rows[:, self._qualities].min(0)
        return result
