"""An OPC UA source: one server, or the better of a redundant pair.

What needs asyncua is imported at the first connection: it takes half of the time of `softgauge check`.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from softgauge_drivers.opcua.credential_files import CredentialFiles
from softgauge_drivers.opcua.nodes import Address, Namespaces
from softgauge_drivers.opcua.settings import HEALTHY_SERVICE_LEVEL, NOT_CONNECTED_YET, OpcUaSettings, OpcUaTag
from softgauge_drivers.source import Slot, Source, WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality, Reading

if TYPE_CHECKING:
    from asyncua import ua

    from softgauge_drivers.opcua.connection import ServerConnection
    from softgauge_drivers.opcua.writing import NodeWriter

log = logging.getLogger(__name__)


class OpcUaSource(Source[OpcUaSettings, OpcUaTag]):
    settings_type = OpcUaSettings
    tag_type = OpcUaTag

    def __init__(self, name: str, settings: OpcUaSettings, folder: Path, clock: Callable[[], float]) -> None:
        super().__init__(name, settings, folder, clock)
        self._slots: dict[OpcUaTag, Slot] = {}
        self._targets: set[Address] = set()
        self._folder = folder
        self._urls = list(filter(None, (settings.url, settings.standby_url)))
        for url in self._urls:  # a missing file or secret is a mistake in the configuration
            CredentialFiles(settings, folder, f"sources.{name}", is_standby=url != settings.url)
        self._outage: Reading | None = None
        self._is_running = False
        self._reported: set[str | None] = set()
        self._unfit: set[ServerConnection] = set()
        self._unreadable: set[str] = set()

    @cached_property
    def _connections(self) -> "list[ServerConnection]":
        from softgauge_drivers.opcua.connection import ServerConnection
        from softgauge_drivers.opcua.security import Credentials

        settings = self.settings
        uris_by_index: dict[int, str] = {}  # shared, so that an index names the same tag on both servers
        connections = []
        for url in self._urls:
            place = f"sources.{self.name}"
            credentials = partial(Credentials, settings, self._folder, place, is_standby=url != settings.url)
            namespaces = Namespaces(uris_by_index)
            connections.append(
                ServerConnection(url, settings, credentials, namespaces, self.clock, self._choose)
            )
        return connections

    @cached_property
    def _chosen(self) -> "ServerConnection":
        return self._connections[0]

    def watch(self, tag: OpcUaTag) -> Slot:
        address = tag.node if tag.index is None else f"{tag.node}[{tag.index}]"
        return self._slots.setdefault(tag, Slot(f"{address} member {tag.member}" if tag.member else address))

    def writable(self, tag: OpcUaTag) -> str:
        if tag.index is not None or tag.member:
            raise InputError("one element of an array or structure cannot be written; use a node of its own")
        if Address.parse(tag.node) in self._targets:
            raise InputError(f"{tag.node} is the target of another write-back")
        self._targets.add(Address.parse(tag.node))
        return tag.node

    async def write(self, tag: OpcUaTag, value: float) -> None:
        with self._writing(tag) as (writer, node):
            await writer.write(node, value)

    async def is_bit(self, tag: OpcUaTag) -> bool:
        from asyncua import ua

        with self._writing(tag) as (writer, node):
            return await writer.type_of(node) is ua.VariantType.Boolean

    async def run(self, interval: float) -> None:
        self._chosen.serve(list(self._slots.items()))
        self._is_running = True
        tasks = [asyncio.create_task(each.run(interval), name=each.url) for each in self._connections]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()  # none ends by itself, so our own supervisor must hear of it
        finally:
            self._is_running = False
            for task in tasks:
                task.cancel()
            self._fail("stopped")
            await asyncio.wait(tasks)

    async def probe(self) -> None:
        from softgauge_drivers.opcua.details import find_details

        self._chosen.serve(list(self._slots.items()))
        first = self._chosen
        try:
            for connection in self._connections:
                await connection.probe()
            chosen = self._chosen
            if chosen is not first and not chosen.problem:
                await chosen.probe()
            if self.up and chosen.session:
                for tag, slot in self._slots.items():
                    with suppress(Exception):  # the reading already says what is wrong
                        slot.detail = await find_details(chosen.session, chosen.namespaces, tag.node)
            if self.up:
                self.problem = self._problems() or None
        finally:
            for connection in self._connections:
                await connection.close()

    @contextmanager
    def _writing(self, tag: OpcUaTag) -> "Iterator[tuple[NodeWriter, ua.NodeId]]":
        from softgauge_drivers.opcua.problems import explain

        chosen = self._chosen
        if chosen.writer is None:
            raise WriteError(f"{tag.node}: {self.problem}")
        try:
            yield chosen.writer, chosen.namespaces.resolve(tag.node)
        except Exception as error:  # garbage can raise anything in asyncua
            raise WriteError(f"{tag.node}: {explain(error, chosen.url, self.settings.timeout)}") from None

    def _choose(self) -> None:
        """Take the server that is fit and has the highest service level. Of two healthy ones, the first."""
        best = max(self._connections, key=_fitness)
        if best is not self._chosen and (not best.problem or (best.writer and not self._chosen.writer)):
            self._chosen.serve([])
            best.serve(list(self._slots.items()))
            self._chosen = best
            log.info("source %s now uses %s", self.name, best.url)
        expiries = [each.certificate_expiry for each in self._connections if each.certificate_expiry]
        self.certificate_expiry = min(expiries, default=None)
        if self._chosen.problem:
            self._fail(self._problems())
        else:
            self.up = True
            self.problem = None
            self.clock_skew = self._chosen.clock_skew
        if self._is_running and not self._chosen.awaits_heartbeat:
            self._log_changes()

    def _problems(self) -> str:
        if len(self._connections) == 1:
            return self._chosen.problem or ""
        roles = zip(("primary", "standby"), self._connections, strict=True)
        return "; ".join(f"{role}: {each.problem}" for role, each in roles if each.problem)

    def _fail(self, problem: str) -> None:
        self.up = False
        self.problem = problem
        self.clock_skew = None
        self._outage = Reading.bad(self.clock(), problem)
        for slot in self._slots.values():
            slot.reading = self._outage

    def _log_changes(self) -> None:
        """One line for each new cause of an outage, one for its end, and the same for each server and tag."""
        if self.problem not in self._reported:
            if self.up:
                self._reported.clear()
                log.info("source %s is up", self.name)
            else:
                self._reported.discard(None)
                log.warning("source %s is down: %s", self.name, self.problem)
            self._reported.add(self.problem)
        if not self.up:
            return
        for each in self._connections:
            is_starting = each.problem == NOT_CONNECTED_YET or each.awaits_heartbeat
            if not is_starting and bool(each.problem) != (each in self._unfit):
                self._unfit ^= {each}
                if each.problem:
                    log.warning("source %s cannot use %s: %s", self.name, each.url, each.problem)
                else:
                    log.info("source %s can use %s again", self.name, each.url)
        for slot in self._slots.values():
            is_unreadable = slot.reading.quality is Quality.BAD
            if is_unreadable != (slot.address in self._unreadable) and slot.reading is not self._outage:
                self._unreadable ^= {slot.address}
                if slot.address in self._unreadable:
                    log.warning("source %s cannot read %s: %s", self.name, slot.address, slot.reading.reason)
                else:
                    log.info("source %s reads %s again", self.name, slot.address)


def _fitness(connection: "ServerConnection") -> tuple[bool, bool, int]:
    return (
        not connection.problem,
        bool(connection.writer),
        min(connection.service_level, HEALTHY_SERVICE_LEVEL),
    )
