"""Getting values by reading them. A request that is lost, slow or refused costs only its own nodes."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic

from asyncua import ua

from softgauge_drivers.opcua.session import Session, Stamped, absent, item
from softgauge_drivers.opcua.slow_nodes import SlowNodes
from softgauge_drivers.opcua.values import status_of

_LEAST_SLOW_SECONDS = 0.25
_SLOW_ROUND_TRIPS = 4
_SLOW_POLLS_UNTIL_APART = 3
_SEARCH_AGAIN_SECONDS = 60.0


class PollingReader:
    """Lasts across sessions, because a slow node can be what ends one."""

    def __init__(self, open_session: Callable[[], Awaitable[Session]], clock: Callable[[], float]) -> None:
        self._clock = clock
        self._slow = SlowNodes(open_session, clock)
        self._slow_polls: Counter[int] = Counter()
        """In a row, for each request by its place in the poll."""
        self._search_at = 0.0
        self._is_complete = True

    @property
    def is_complete(self) -> bool:
        """Whether the last read has left nothing to find out."""
        return self._is_complete and all(self._slow.latest.values()) and not self._slow.unexamined

    async def forget(self) -> None:
        """The node ids have changed their meaning, or reading ends."""
        await self._slow.clear()

    async def read(
        self, session: Session, nodes: Sequence[ua.NodeId], interval: float, round_trip: float
    ) -> dict[ua.NodeId, Stamped]:
        """A node that is left out has no news. `round_trip` is how long the simplest read takes."""
        slow_seconds = min(
            max(interval, _LEAST_SLOW_SECONDS, _SLOW_ROUND_TRIPS * round_trip), session.timeout
        )
        found = {node: latest for node, latest in self._slow.latest.items() if latest}
        self._is_complete = not self._slow.unexamined and len(found) == len(self._slow.latest)
        quick = [node for node in nodes if node not in self._slow.latest] if self._slow.latest else nodes
        size = session.batch_size
        for place, start in enumerate(range(0, len(quick), size)):
            batch = quick[start : start + size]
            asked_at = self._clock()
            values = await self._read_batch(session, batch, place, slow_seconds)
            found.update((node, Stamped(value, asked_at)) for node, value in zip(batch, values, strict=True))
        self._slow.keep_reading(session, interval, slow_seconds)
        return found

    async def _read_batch(
        self, session: Session, batch: Sequence[ua.NodeId], place: int, slow_seconds: float
    ) -> list[ua.DataValue]:
        began = monotonic()
        self._slow_polls[place] += 1
        try:
            values = await _read_while_alive(session, batch)
        except (TimeoutError, ua.uaerrors.BadTimeout) as error:
            self._is_complete = False
            if self._slow_polls[place] > 1:
                self._slow.add(batch, examine=True)
                self._slow_polls[place] = 0
            if isinstance(error, _SilentServerError):
                raise
            return [absent(ua.StatusCodes.BadTimeout)] * len(batch)
        except ua.UaStatusCodeError as error:  # if the session is to blame, the next request shows it
            self._slow_polls[place] = 0
            return [absent(error.code)] * len(batch)
        seconds = monotonic() - began
        if seconds < slow_seconds:
            self._slow_polls[place] = 0
        elif self._slow_polls[place] >= _SLOW_POLLS_UNTIL_APART and monotonic() >= self._search_at:
            self._search_at = monotonic() + _SEARCH_AGAIN_SECONDS  # the server may simply be slow for all
            self._slow.add(batch, examine=True)
        elif self._slow_polls[place] < _SLOW_POLLS_UNTIL_APART:
            bad = (node for node, value in zip(batch, values, strict=True) if status_of(value).is_bad())
            self._slow.add(
                bad if seconds > session.timeout or self._slow_polls[place] > 1 else (), examine=False
            )
        return values


class _SilentServerError(TimeoutError):
    """Not only a request is unanswered, but the server as a whole."""


async def _read_while_alive(session: Session, nodes: Sequence[ua.NodeId]) -> list[ua.DataValue]:
    """A late reply is given more time if the server meanwhile answers another request."""
    reply = asyncio.ensure_future(session.read([item(node) for node in nodes], 1.5 * session.timeout))
    try:
        await asyncio.wait([reply], timeout=session.timeout / 2)
        if not reply.done():
            try:
                await session.read([item(ua.ObjectIds.Server_ServerStatus_State)])
            except TimeoutError:
                raise _SilentServerError from None
        return await reply
    finally:
        if not reply.cancel() and not reply.cancelled():
            reply.exception()  # seen, also if we leave by another error
