"""One server of a source: its session, whether it is fit to be believed, and its latest values."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

from asyncua import ua

from softgauge_drivers.heartbeat import Heartbeat
from softgauge_drivers.opcua.compat.client import MalformedReplyError
from softgauge_drivers.opcua.nodes import Namespaces
from softgauge_drivers.opcua.polling import PollingReader
from softgauge_drivers.opcua.problems import explain, is_refusal
from softgauge_drivers.opcua.security import Credentials
from softgauge_drivers.opcua.session import Session, item
from softgauge_drivers.opcua.settings import HEALTHY_SERVICE_LEVEL, NOT_CONNECTED_YET, OpcUaSettings, OpcUaTag
from softgauge_drivers.opcua.structures import Structures
from softgauge_drivers.opcua.subscribing import SubscribingReader
from softgauge_drivers.opcua.tag_list import TagList
from softgauge_drivers.opcua.values import good_value, status_of
from softgauge_drivers.opcua.writing import NodeWriter
from softgauge_drivers.source import Slot
from softgauge_estimators.errors import OperationError
from softgauge_estimators.readings import Reading

_SHORTEST_BACK_OFF_SECONDS = 0.25
_LONGEST_BACK_OFF_SECONDS = 5.0
_LONGEST_BACK_OFF_WHEN_REFUSED_SECONDS = 30.0  # failed logins fill audit logs and lock accounts
_PROBE_INTERVAL_SECONDS = 0.1
_PROBE_TIMEOUTS = 10

_Id = ua.ObjectIds
_SERVER_STATUS = [
    item(_Id.Server_ServerStatus_State),
    item(_Id.Server_ServiceLevel),
    item(_Id.Server_ServerStatus_CurrentTime),
    item(_Id.Server_NamespaceArray),
]
_STATES = {state.value: state.name for state in ua.ServerState}
_SERVICE_LEVELS = {0: " (maintenance)", 1: " (no data)"}


class ServerConnection:
    """Polls the server's status and heartbeat all the time, and the tags while it is the source's choice."""

    def __init__(
        self,
        url: str,
        settings: OpcUaSettings,
        credentials: Callable[[], Credentials],
        namespaces: Namespaces,
        clock: Callable[[], float],
        on_news: Callable[[], None],
    ) -> None:
        """`on_news` is called after each poll or failure."""
        self.url = url
        self._settings = settings
        self._credentials = credentials
        self.namespaces = namespaces
        self._clock = clock
        self._on_news = on_news
        self.problem: str | None = NOT_CONNECTED_YET
        self.service_level = 0
        self.clock_skew: float | None = None
        self.certificate_expiry: float | None = None
        self.session: Session | None = None
        self.writer: NodeWriter | None = None
        """Set while the server takes writes. A PLC whose heartbeat has stopped still does."""
        self._reader = (
            SubscribingReader(clock) if settings.subscribe else PollingReader(self._open_another, clock)
        )
        self._heartbeat = Heartbeat(settings.heartbeat_timeout)
        self._heartbeat_slot = Slot("heartbeat")
        self._round_trip = 0.0
        self._wake = asyncio.Event()
        self.serve([])

    @property
    def awaits_heartbeat(self) -> bool:
        return bool(self._settings.heartbeat and self.writer and not self._heartbeat.is_decided)

    def serve(self, slots: Sequence[tuple[OpcUaTag, Slot]]) -> None:
        """From now on, fill these slots and no others."""
        self._slots = slots
        self._tags: TagList | None = None
        self._wake.set()

    async def run(self, interval: float) -> None:
        back_off = _SHORTEST_BACK_OFF_SECONDS
        try:
            while True:
                try:
                    await self._keep_polling(await self._connect(), interval)
                except (Exception, asyncio.CancelledError) as error:
                    # Garbage can raise anything in asyncua, and its timeouts can let a cancellation out.
                    _raise_if_asked_to_stop()
                    back_off = _SHORTEST_BACK_OFF_SECONDS if self.writer else back_off
                    is_refused = is_refusal(error)
                    self._fail(explain(error, self.url, self._settings.timeout))
                longest = _LONGEST_BACK_OFF_WHEN_REFUSED_SECONDS if is_refused else _LONGEST_BACK_OFF_SECONDS
                await self._close_session()
                await asyncio.sleep(min(back_off, longest))
                back_off = min(2 * back_off, longest)
        finally:
            await self.close()

    async def probe(self) -> None:
        """Connect, and poll until every value is in. Call `close` afterwards."""
        deadline = time.monotonic() + _PROBE_TIMEOUTS * self._settings.timeout
        try:
            session = self.session if self.writer and self.session else await self._connect()
            await self._poll(session, _PROBE_INTERVAL_SECONDS)
            while self.awaits_heartbeat or (not self._reader.is_complete and time.monotonic() < deadline):
                await asyncio.sleep(_PROBE_INTERVAL_SECONDS)
                await self._poll(session, _PROBE_INTERVAL_SECONDS)
        except Exception as error:  # as in `run`
            self._fail(explain(error, self.url, self._settings.timeout))

    async def close(self) -> None:
        self.writer = None
        self.problem = "stopped"
        await self._reader.forget()
        await self._close_session()

    async def _close_session(self) -> None:
        if self.session:
            await self.session.close()

    async def _connect(self) -> Session:
        credentials = self._credentials()
        self.session = session = Session(self.url, self._settings, self.session)
        try:
            await session.open(credentials)
        finally:
            self.certificate_expiry = credentials.expiry or self.certificate_expiry
        self._structures = Structures(session)
        self._heartbeat.reset()
        self._heartbeat_slot.reading = Reading.bad(self._clock(), "it has had no value yet")
        return session

    async def _open_another(self) -> Session:
        session = Session(self.url, self._settings)
        try:
            await session.open(self._credentials())
        except BaseException:
            await session.close()
            raise
        return session

    async def _keep_polling(self, session: Session, interval: float) -> None:
        due = time.monotonic()
        while True:
            self._wake.clear()
            await session.renew_if_due()
            await self._poll(session, interval)
            # A subscription waits for the server's next message by itself.
            due = max(due + (0 if self._settings.subscribe else interval), time.monotonic())
            while not await self._sleep(min(due - time.monotonic(), session.longest_silence)):
                if time.monotonic() >= due:
                    break
                await session.renew_if_due()
                await session.read(_SERVER_STATUS[:1])
            due = min(due, time.monotonic())

    async def _sleep(self, seconds: float) -> bool:
        """True if it was cut short because there are other slots to fill."""
        _raise_if_asked_to_stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()
        return self._wake.is_set()

    async def _poll(self, session: Session, interval: float) -> None:
        """The namespace table is read after the values: a download can reorder it in a live session."""
        for _ in range(3):
            if self._tags is None:
                await self._reader.forget()
            slots = self._slots
            heartbeat = [(self._settings.heartbeat, self._heartbeat_slot)] if self._settings.heartbeat else []
            tags = self._tags = self._tags or TagList([*heartbeat, *slots], self.namespaces)
            values = await self._reader.read(session, tags.nodes, interval, self._round_trip)
            if structures := {node: values[node].data for node in tags.structure_nodes if node in values}:
                await self._structures.refresh(structures)
            state, level, device_time, uris = await self._read_status(session)
            if (table := uris if isinstance(uris, list) else []) == self.namespaces.uris:
                break
            self.namespaces.uris = table
            self._tags = None
            self._structures = Structures(session)
            self.writer = self.writer and NodeWriter(session)
        else:
            raise OperationError("the server's namespace table keeps changing")

        self.service_level = level if isinstance(level, int) else HEALTHY_SERVICE_LEVEL
        if problem := self._unfitness(state):
            self._fail(problem)
            return
        self.clock_skew = device_time.timestamp() - time.time() if isinstance(device_time, datetime) else None
        self.writer = self.writer or NodeWriter(session)
        self.problem = None
        now = self._clock()
        if heartbeat:
            tags.deliver(values, self._structures, now, count=1)
            self._heartbeat.observe(self._heartbeat_slot.reading)
            self.problem = self._heartbeat.problem
        if not self.problem and slots is self._slots:
            tags.deliver(values, self._structures, now)
        self._on_news()

    async def _read_status(self, session: Session) -> list[object]:
        began = time.monotonic()
        try:
            results = await session.read(_SERVER_STATUS)
        except TimeoutError:  # one lost reply is no outage
            began = time.monotonic()
            results = await session.read(_SERVER_STATUS)
        self._round_trip = time.monotonic() - began
        if status_of(results[-1]).value == ua.StatusCodes.BadDecodingError:
            raise MalformedReplyError
        return [good_value(each) for each in results]

    def _unfitness(self, state: object) -> str | None:
        if isinstance(state, int) and state != ua.ServerState.Running:
            return f"the server's state is {_STATES.get(state, state)}"
        if self.service_level < self._settings.min_service_level:
            meaning = _SERVICE_LEVELS.get(self.service_level, "")
            return f"the server's ServiceLevel is {self.service_level}{meaning}"
        return None

    def _fail(self, problem: str) -> None:
        self.problem = problem
        self.writer = None
        self.clock_skew = None
        self._on_news()


def _raise_if_asked_to_stop() -> None:
    """Also delivers a cancellation that `wait_for`, inside asyncua, has swallowed."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
