"""Where the server finds past steps: in the state folder, or in memory."""

from array import array
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from itertools import islice

from softgauge.servers.opcua.state import SensorState
from softgauge.storage.queries import Span
from softgauge.storage.recorder import Recorder
from softgauge.storage.rows import QUALITIES, TIME
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result

Row = tuple[float, float | None, float | None, Quality]
"""Unix time, value, sd and quality."""
History = Callable[[str, str, float, float, int], Awaitable[Sequence[Row]]]
"""Given sensor, variable, start, end and limit, the first rows on the way from start to end.

Both ends count. If start is the later one, the newest row comes first.
"""

_VALUES_IN_MEMORY = 200_000
_STEPS_IN_MEMORY = 3600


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
