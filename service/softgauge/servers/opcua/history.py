"""Raw history reads, in bounded pages."""

import asyncio
import struct
from array import array
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import islice
from math import isfinite

from asyncua import ua

from softgauge.servers.opcua.nodes import NAMESPACE_INDEX
from softgauge.servers.opcua.state import PLAIN_STATUS, SensorState, number
from softgauge.storage.queries import Span
from softgauge.storage.recorder import Recorder
from softgauge.storage.rows import QUALITIES, TIME
from softgauge_estimators.errors import OperationError
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result

Row = tuple[float, float | None, float | None, Quality]
"""Unix time, value, sd and quality."""
History = Callable[[str, str, float, float, int], Awaitable[Sequence[Row]]]
"""Given sensor, variable, start, end and limit, the first rows on the way from start to end.

Both ends count. If start is the later one, the newest row comes first.
"""

PAGE = 1000
MOST_NODES = 100
_VALUES_IN_MEMORY, _STEPS_IN_MEMORY = 200_000, 3600
_ROUNDING = 6e-7  # clients see times in whole microseconds
_FAR_FUTURE = 1e11
_BOOKMARK = struct.Struct("<d")


class StoredHistory:
    """The steps in the state folder, and those on their way there."""

    def __init__(self, recorders: Mapping[str, Recorder]) -> None:
        self._recorders = recorders

    async def __call__(self, sensor: str, variable: str, start: float, end: float, limit: int) -> list[Row]:
        def read(span: Span) -> list[Row]:
            columns = [TIME, *(span.layout.column(field, variable) for field in ("value", "sd", "quality"))]
            rows = span.page(limit, backward=start > end)[0][:, columns].tolist()
            return [(time, value, sd, QUALITIES[code]) for time, value, sd, code in rows]

        return await self._recorders[sensor].history(min(start, end), max(start, end), read)


class RecentHistory:
    """The last steps of each sensor, for when nothing else stores them."""

    def __init__(self, sensors: Mapping[str, SensorState]) -> None:
        self._sensors = sensors
        values = sum(len(state.variables) for state in sensors.values())
        depth = min(max(_VALUES_IN_MEMORY // max(values, 1), 10), _STEPS_IN_MEMORY)
        self._steps: dict[str, deque[tuple[float, array[float], array[float], Sequence[Quality]]]] = {
            name: deque(maxlen=depth) for name in sensors
        }

    def add(self, sensor: str, result: Result, time: float) -> None:
        self._steps[sensor].append(
            (time, array("d", result.values), array("d", result.sds), result.qualities)
        )

    async def __call__(self, sensor: str, variable: str, start: float, end: float, limit: int) -> list[Row]:
        index = [each.name for each in self._sensors[sensor].variables].index(variable)
        steps = sorted(self._steps[sensor], key=lambda step: step[0], reverse=start > end)
        rows = (
            (time, values[index], sds[index], qualities[index])
            for time, values, sds, qualities in steps
            if min(start, end) <= time <= max(start, end)
        )
        return list(islice(rows, limit))


class HistoryService:
    """Takes the place of asyncua's history manager. Paging keeps no state: the bookmark is a time."""

    def __init__(self, sensors: Mapping[str, SensorState], history: History) -> None:
        self._history = history
        self._series = {
            f"{name}.{variable.name}{suffix}": (name, variable.name, bool(suffix))
            for name, state in sensors.items()
            for variable in state.variables
            for suffix in ("", ".sd")
        }

    async def stop(self) -> None:
        """Nothing to release, but asyncua calls it."""

    async def read_history(self, request: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        nodes, details = request.NodesToRead, request.HistoryReadDetails
        if len(nodes) > MOST_NODES:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyOperations)
        if request.ReleaseContinuationPoints:
            return [ua.HistoryReadResult() for _ in nodes]
        if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return [_refusal("BadHistoryOperationUnsupported") for _ in nodes]
        return [await self._read(node, details, PAGE // len(nodes)) for node in nodes]

    async def _read(
        self, node: ua.HistoryReadValueId, details: ua.ReadRawModifiedDetails, share: int
    ) -> ua.HistoryReadResult:
        await asyncio.sleep(0)
        if node.NodeId.NamespaceIndex != NAMESPACE_INDEX or node.NodeId.Identifier not in self._series:
            return _refusal("BadHistoryOperationUnsupported")
        sensor, variable, wants_sd = self._series[node.NodeId.Identifier]
        start, end = _span(details.StartTime.timestamp(), details.EndTime.timestamp())
        if bookmark := node.ContinuationPoint:
            if len(bookmark) != _BOOKMARK.size or not isfinite(resume := _BOOKMARK.unpack(bookmark)[0]):
                return _refusal("BadContinuationPointInvalid")
            start = resume - _ROUNDING if start <= end else resume + _ROUNDING
        limit = min(details.NumValuesPerNode or share, share)
        try:
            rows = await self._history(sensor, variable, start, end, limit + 1)
        except OperationError:
            return _refusal("BadDataUnavailable")
        values = [
            number(sd if wants_sd else value, PLAIN_STATUS[quality], datetime.fromtimestamp(time, UTC))
            for time, value, sd, quality in rows[:limit]
        ]
        return ua.HistoryReadResult(
            StatusCode=ua.StatusCode("Good" if values else "GoodNoData"),
            ContinuationPoint=_BOOKMARK.pack(rows[limit][0]) if len(rows) > limit else None,
            HistoryData=ua.HistoryData(values),
        )


def _span(start: float, end: float) -> tuple[float, float]:
    """From OPC UA's range, which holds its start but not its end and leaves one out as the year 1601."""
    if start < 0:
        return (_FAR_FUTURE if end < 0 else end + _ROUNDING), 0.0
    if end < 0:
        return start - _ROUNDING, _FAR_FUTURE
    if start == end:
        return start - _ROUNDING, end + _ROUNDING
    return (start - _ROUNDING, end - _ROUNDING) if start < end else (start + _ROUNDING, end + _ROUNDING)


def _refusal(status: str) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(StatusCode=ua.StatusCode(status))
