"""The HistoryRead service for raw values, after OPC 10000-11, in bounded pages."""

import asyncio
from collections.abc import Container, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from asyncua import ua

from softgauge.servers.opcua.history import History, Row
from softgauge.servers.opcua.nodes import NAMESPACE_INDEX
from softgauge.servers.opcua.state import PLAIN_STATUS, SensorState, number
from softgauge_drivers.opcua.compat.attributes import with_timestamps
from softgauge_drivers.opcua.compat.continuation import ContinuationPoints
from softgauge_drivers.opcua.compat.requests import operations, refusal
from softgauge_estimators.errors import OperationError

MOST_NODES = 100
_VALUES_PER_RESPONSE = 1000
_ROUNDING_SECONDS = 6e-7  # clients see times in whole microseconds
_LAST_TIME = 1e11


class _Query(NamedTuple):
    """What is left to read of one node: from `start` to `end`, both included and in that direction."""

    node: ua.NodeId
    start: float
    end: float
    page_size: int
    """0 leaves it to us."""


class HistoryService:
    """Answers HistoryRead requests from the sensors' stored steps."""

    def __init__(
        self, sensors: Mapping[str, SensorState], history: History, nodes: Container[object]
    ) -> None:
        self._history = history
        self._nodes = nodes
        self._series = {
            ua.NodeId(f"{name}.{variable.name}{suffix}", NAMESPACE_INDEX): (name, variable.name, bool(suffix))
            for name, state in sensors.items()
            for variable in state.variables
            for suffix in ("", ".sd")
        }

    async def read(
        self, asked: ua.HistoryReadParameters, points: ContinuationPoints[_Query]
    ) -> list[ua.HistoryReadResult]:
        nodes = operations(asked.NodesToRead)
        if len(nodes) > MOST_NODES:
            raise refusal("BadTooManyOperations")
        if asked.TimestampsToReturn in (ua.TimestampsToReturn.Neither, ua.TimestampsToReturn.Invalid):
            raise refusal("BadTimestampsToReturnInvalid")
        results = []
        for node, query in [(node, points.take(node.ContinuationPoint)) for node in nodes]:
            await asyncio.sleep(0)
            try:
                if node.ContinuationPoint and (query is None or query.node != node.NodeId):
                    raise refusal("BadContinuationPointInvalid")
                if asked.ReleaseContinuationPoints:
                    results.append(ua.HistoryReadResult())
                    continue
                query = query or await self._new_query(node, asked.HistoryReadDetails)
                values, rest = await self._page(query, _VALUES_PER_RESPONSE // len(nodes))
                result = ua.HistoryReadResult(
                    StatusCode=ua.StatusCode("Good" if values else "GoodNoData"),
                    ContinuationPoint=rest and points.add(rest),
                    HistoryData=ua.HistoryData(
                        [with_timestamps(each, asked.TimestampsToReturn) for each in values]
                    ),
                )
            except ua.UaStatusCodeError as error:
                result = ua.HistoryReadResult(StatusCode=ua.StatusCode(error.code))
            results.append(result)
        return results

    async def _new_query(self, node: ua.HistoryReadValueId, details: object) -> _Query:
        if node.NodeId not in self._nodes:
            raise refusal("BadNodeIdUnknown")
        is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        if not is_raw or node.NodeId not in self._series:
            raise refusal("BadHistoryOperationUnsupported")
        if node.IndexRange:
            raise refusal("BadIndexRangeNoData")
        if node.DataEncoding.Name:
            raise refusal("BadDataEncodingInvalid")
        return await self._span(node.NodeId, details)

    async def _span(self, node: ua.NodeId, details: ua.ReadRawModifiedDetails) -> _Query:
        """A range holds its start but not its end. With only an end, it runs backward from there."""
        given = [each for each in (details.StartTime, details.EndTime) if each.timestamp() >= 0]  # not 1601
        is_backward = details.StartTime not in given or given[-1] < given[0]
        past, future = (_LAST_TIME, 0.0) if is_backward else (0.0, _LAST_TIME)
        margin = -_ROUNDING_SECONDS if is_backward else _ROUNDING_SECONDS
        start = given[0].timestamp() if given else past
        end = given[1].timestamp() if len(given) == 2 else future
        first = start - margin
        last = end + margin if start == end else end - margin
        # A bound is the nearest value at or beyond an end. One that does not exist is left out, where the
        # standard has a placeholder: clients ask for bounds by default, and take every entry for a step.
        if (
            details.ReturnBounds
            and given
            and (rows := await self._rows(node, start + margin, past - margin, 1))
        ):
            first = rows[0][0] - margin
        if (
            details.ReturnBounds
            and len(given) == 2
            and (rows := await self._rows(node, last, future + margin, 1))
        ):
            last = rows[0][0] + margin
        return _Query(node, first, last, details.NumValuesPerNode)

    async def _page(self, query: _Query, share: int) -> tuple[list[ua.DataValue], _Query | None]:
        """The next values, and what is left after them."""
        size = min(query.page_size or share, share)
        rows = await self._rows(query.node, query.start, query.end, size + 1)
        wants_sd = self._series[query.node][2]
        values = [
            number(sd if wants_sd else value, PLAIN_STATUS[quality], datetime.fromtimestamp(time, UTC))
            for time, value, sd, quality in rows[:size]
        ]
        if len(rows) <= size:
            return values, None
        margin = _ROUNDING_SECONDS if query.start <= query.end else -_ROUNDING_SECONDS
        return values, query._replace(start=rows[size][0] - margin)

    async def _rows(self, node: ua.NodeId, start: float, end: float, limit: int) -> list[Row]:
        sensor, variable, _ = self._series[node]
        try:
            return list(await self._history(sensor, variable, start, end, limit))
        except OperationError:
            raise refusal("BadDataUnavailable") from None
