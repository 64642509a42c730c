"""Nodes that the server is slow to read, such as those of a dead PLC behind a gateway.

They are read apart, so that the others stay fresh. Many servers answer one request of a session at a time, so
this takes a second session if the server grants one.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from time import monotonic

from asyncua import ua

from softgauge_drivers.opcua.session import Session, Stamped, absent, item
from softgauge_drivers.opcua.values import status_of

_PATIENCE_TIMEOUTS = 5
_EXAMINE_AGAIN_SECONDS = 60.0
_SHARED_SESSION_PAUSE_SECONDS = 30.0


class SlowNodes:
    """A node is given back as soon as it is read quickly."""

    def __init__(self, open_session: Callable[[], Awaitable[Session]], clock: Callable[[], float]) -> None:
        self._open_session = open_session
        self._clock = clock
        self.latest: dict[ua.NodeId, Stamped | None] = {}
        """The nodes that are set apart, each with its last value."""
        self.unexamined: dict[ua.NodeId, None] = {}
        """Those that may be here only because they shared a request with a slow one."""
        self._task: asyncio.Task[None] | None = None

    def add(self, nodes: Iterable[ua.NodeId], *, examine: bool) -> None:
        for node in nodes:
            self.latest[node] = None
            if examine:
                self.unexamined[node] = None

    def keep_reading(self, main: Session, interval: float, quick_seconds: float) -> None:
        """Call it at each poll. It starts the reading, also after that has ended for any reason."""
        self._quick_seconds = quick_seconds
        if self.latest and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._run(main, interval), name="slow opcua nodes")

    async def clear(self) -> None:
        if self._task and self._task.cancel():
            await asyncio.wait([self._task])
        self.latest.clear()
        self.unexamined.clear()

    async def _run(self, main: Session, interval: float) -> None:
        session = main
        with suppress(Exception):  # the main session reports what ails the server
            session = await self._open_session()
        pause = _SHARED_SESSION_PAUSE_SECONDS if session is main else min(interval, session.longest_silence)
        examined_at = monotonic()
        try:
            while self.latest:
                if monotonic() - examined_at > _EXAMINE_AGAIN_SECONDS:
                    examined_at = monotonic()
                    self.unexamined = dict.fromkeys(node for node in self.latest if not self._is_bad(node))
                await self._examine(session)
                await self._read(session, list(self.latest), _PATIENCE_TIMEOUTS * session.timeout)
                if self.latest and not self.unexamined:
                    await asyncio.sleep(pause)
                if session is not main:
                    await session.renew_if_due()
        except Exception:  # as above; the values that we have grow stale
            await asyncio.sleep(pause)
        finally:
            if session is not main:
                await session.close()

    async def _examine(self, session: Session) -> None:
        """Read the unexamined nodes together. If that is slow, read each one that is not bad by itself."""
        nodes = list(self.unexamined)
        if len(nodes) > 1 and await self._read(session, nodes, 2 * session.timeout):
            nodes = [node for node in nodes if node in self.latest and not self._is_bad(node)]
        for node in nodes:
            await self._read(session, [node], 2 * session.timeout)
        self.unexamined.clear()

    async def _read(self, session: Session, nodes: Sequence[ua.NodeId], patience: float) -> bool:
        """Whether the server answered."""
        asked_at = self._clock()
        began = monotonic()
        try:
            values = await session.read([item(node) for node in nodes], patience)
        except (TimeoutError, ua.uaerrors.BadTimeout):
            self.latest |= dict.fromkeys(nodes, Stamped(absent(ua.StatusCodes.BadTimeout), asked_at))
            # Let the server finish, or the next node would look slow too.
            await session.read([item(ua.ObjectIds.Server_ServerStatus_State)], _PATIENCE_TIMEOUTS * patience)
            return False
        is_quick = monotonic() - began < self._quick_seconds
        for node, value in zip(nodes, values, strict=True):
            if is_quick:
                del self.latest[node]
                continue
            if self._is_bad(node) and not status_of(value).is_bad():  # its PLC may be back
                self.unexamined[node] = None
            self.latest[node] = Stamped(value, asked_at)
        return True

    def _is_bad(self, node: ua.NodeId) -> bool:
        latest = self.latest[node]
        return latest is not None and bool(status_of(latest.data).is_bad())
