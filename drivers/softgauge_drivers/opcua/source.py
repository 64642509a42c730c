"""Polling and writing over one session, and getting it back when it is lost.

We poll instead of subscribing: a subscription is silent both for a steady signal and for a dead one.
"""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from asyncua import ua

from softgauge_drivers.opcua.details import find_details
from softgauge_drivers.opcua.nodes import Address, Namespaces, TagError
from softgauge_drivers.opcua.security import Credentials, UntrustedServerError
from softgauge_drivers.opcua.session import Session, item
from softgauge_drivers.opcua.settings import OpcUaSettings, OpcUaTag
from softgauge_drivers.opcua.values import good_value, status_name, to_reading
from softgauge_drivers.source import Slot, Source, WriteError
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.readings import Quality, Reading

log = logging.getLogger(__name__)

SHORTEST_BACK_OFF, LONGEST_BACK_OFF = 0.25, 5.0
LONGEST_BACK_OFF_WHEN_REFUSED = 30.0  # failed logins fill audit logs and lock accounts

_Code, _Id = ua.StatusCodes, ua.ObjectIds
_VITAL_SIGNS = [
    item(_Id.Server_ServerStatus_State),
    item(_Id.Server_ServerStatus_CurrentTime),
    item(_Id.Server_NamespaceArray),
]
_STATES = {state.value: state.name for state in ua.ServerState}
_REFUSALS = {
    _Code.BadTooManySessions: "it has no session free",
    _Code.BadUserAccessDenied: "it does not accept this login or certificate",
    _Code.BadIdentityTokenInvalid: "it does not accept this login",
    _Code.BadIdentityTokenRejected: "it does not accept this login",
    _Code.BadSecurityChecksFailed: "it may not trust our certificate yet",
    _Code.BadCertificateUntrusted: "it does not trust our certificate yet",
    _Code.BadCertificateTimeInvalid: "by its clock our certificate is not valid",
}


class OpcUaSource(Source[OpcUaSettings, OpcUaTag]):
    settings_type = OpcUaSettings
    tag_type = OpcUaTag

    def __init__(self, name: str, settings: OpcUaSettings, folder: Path, clock: Callable[[], float]) -> None:
        super().__init__(name, settings, folder, clock)
        self._credentials()  # a missing file or secret is a mistake in the configuration
        self._slots: dict[OpcUaTag, Slot] = {}
        self._targets: set[Address] = set()
        self._namespaces = Namespaces()
        self._session: Session | None = None
        self._reported: set[str | None] = set()
        self._unreadable: set[OpcUaTag] = set()

    def watch(self, tag: OpcUaTag) -> Slot:
        address = tag.node if tag.index is None else f"{tag.node}[{tag.index}]"
        return self._slots.setdefault(tag, Slot(address))

    def writable(self, tag: OpcUaTag) -> str:
        if tag.index is not None:
            raise InputError("one element of an array cannot be written; use a node of its own")
        if Address.parse(tag.node) in self._targets:
            raise InputError(f"{tag.node} is the target of another write-back")
        self._targets.add(Address.parse(tag.node))
        return tag.node

    async def write(self, tag: OpcUaTag, value: float) -> None:
        with self._writing(tag) as (session, node):
            await session.write(node, value)

    async def is_bit(self, tag: OpcUaTag) -> bool:
        with self._writing(tag) as (session, node):
            return await session.type_of(node) is ua.VariantType.Boolean

    async def run(self, interval: float) -> None:
        back_off = SHORTEST_BACK_OFF
        try:
            while True:
                try:
                    await self._keep_polling(await self._connect(), interval)
                except Exception as error:  # asyncua lets any error out when it decodes garbage
                    back_off = SHORTEST_BACK_OFF if self.up else back_off
                    refused = (
                        isinstance(error, UntrustedServerError) or getattr(error, "code", None) in _REFUSALS
                    )
                    longest = LONGEST_BACK_OFF_WHEN_REFUSED if refused else LONGEST_BACK_OFF
                    self._fail(self._explain(error))
                    self._log_changes()
                await self._close()
                await _sleep(min(back_off, longest))
                back_off = min(2 * back_off, longest)
        finally:
            self._fail("stopped")
            await self._close()

    async def probe(self) -> None:
        try:
            session = await self._connect()
            await self._poll(session)
            if self.up:
                for tag, slot in self._slots.items():
                    slot.detail = await find_details(session, self._namespaces, tag.node)
        except Exception as error:  # as in `run`
            self._fail(self._explain(error))
        finally:
            await self._close()

    @contextmanager
    def _writing(self, tag: OpcUaTag) -> Iterator[tuple[Session, ua.NodeId]]:
        if not self.up or self._session is None:
            raise WriteError(f"{tag.node}: {self.problem}")
        try:
            yield self._session, self._namespaces.resolve(tag.node)
        except Exception as error:  # as in `run`
            raise WriteError(f"{tag.node}: {self._explain(error)}") from None

    def _credentials(self) -> Credentials:
        return Credentials(self.settings, self.folder, f"sources.{self.name}")

    async def _connect(self) -> Session:
        credentials = self._credentials()
        self._session = session = Session(self.settings, self._session)
        try:
            await session.open(credentials)
        finally:
            self.certificate_expiry = credentials.expiry or self.certificate_expiry
        return session

    async def _close(self) -> None:
        if self._session:
            await self._session.close()

    async def _keep_polling(self, session: Session, interval: float) -> None:
        due = time.monotonic()
        while True:
            await session.renew_if_due()
            await self._poll(session)
            self._log_changes()
            due = max(due + interval, time.monotonic())
            while due - time.monotonic() > session.longest_silence:
                await _sleep(session.longest_silence)
                await session.renew_if_due()
                await session.read(_VITAL_SIGNS[:1])
            await _sleep(due - time.monotonic())

    async def _poll(self, session: Session) -> None:
        """The namespace table is read after the values: a download can reorder it in a live session."""
        for _ in range(3):
            asked_at, nodes, readings = self.clock(), {}, {}
            for tag in self._slots:
                try:
                    nodes[tag] = self._namespaces.resolve(tag.node)
                except TagError as error:
                    readings[tag] = Reading.bad(asked_at, str(error))
            distinct = list(dict.fromkeys(nodes.values()))
            results = await session.read([*map(item, distinct), *_VITAL_SIGNS])
            state, device_time, uris = map(good_value, results[len(distinct) :])
            table = uris if isinstance(uris, list) else []
            if table == self._namespaces.uris:
                break
            self._namespaces.uris = table
            session.forget_types()
        else:
            raise OperationError("the server's namespace table keeps changing")

        self.clock_skew = device_time.timestamp() - time.time() if isinstance(device_time, datetime) else None
        if isinstance(state, int) and state != ua.ServerState.Running:
            self._fail(f"the server's state is {_STATES.get(state, state)}")
            return
        values = dict(zip(distinct, results, strict=False))
        for tag, slot in self._slots.items():
            slot.reading = readings.get(tag) or to_reading(values[nodes[tag]], tag.index, asked_at)
        self.up, self.problem = True, None

    def _fail(self, problem: str) -> None:
        self.up, self.problem, self.clock_skew = False, problem, None
        reading = Reading.bad(self.clock(), problem)
        for slot in self._slots.values():
            slot.reading = reading

    def _explain(self, error: Exception) -> str:
        url = self.settings.url
        if isinstance(error, InputError | OperationError | TagError):
            return str(error)
        if isinstance(error, TimeoutError):
            return f"no reply from {url} within {self.settings.timeout:g} s"
        if isinstance(error, ua.UaStatusCodeError):
            hint = f": {_REFUSALS[error.code]}" if error.code in _REFUSALS else ""
            return f"{url} answers {status_name(error.code)}{hint}"
        if isinstance(error, OSError) and error.errno:
            return f"cannot reach {url}: {os.strerror(error.errno) if error.errno > 0 else error.strerror}"
        if isinstance(error, OSError):
            return f"the connection to {url} was closed"
        return f"{url} sent a reply that makes no sense ({type(error).__name__})"

    def _log_changes(self) -> None:
        """One line for each new cause of an outage, one for its end, and the same for each tag."""
        if self.problem not in self._reported:
            if self.up:
                self._reported.clear()
                log.info("source %s is up", self.name)
            else:
                self._reported.discard(None)
                log.warning("source %s is down: %s", self.name, self.problem)
            self._reported.add(self.problem)
        for tag, slot in self._slots.items() if self.up else ():
            if (slot.reading.quality is Quality.BAD) != (tag in self._unreadable):
                self._unreadable ^= {tag}
                if tag in self._unreadable:
                    log.warning("source %s cannot read %s: %s", self.name, slot.address, slot.reading.reason)
                else:
                    log.info("source %s reads %s again", self.name, slot.address)


async def _sleep(seconds: float) -> None:
    """Also delivers a cancellation that `asyncio.wait_for`, inside asyncua, can swallow on Python 3.11."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    await asyncio.sleep(seconds)
