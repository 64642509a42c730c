"""The publisher that the service talks to."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Self

from asyncua import ua

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.host.sockets import bind
from softgauge.host.supervisor import Supervisor
from softgauge.servers.opcua.access import stored_identity, warn_about
from softgauge.servers.opcua.checks import ServerFiles, claim_node_names
from softgauge.servers.opcua.core import build_core
from softgauge.servers.opcua.history import History, RecentHistory
from softgauge.servers.opcua.history_read import HistoryService
from softgauge.servers.opcua.nodes import declare_sensor
from softgauge.servers.opcua.state import SensorState
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

_STALL_CHECK_SECONDS = 0.25
_HOUSEKEEPING_SECONDS = 1.0
_VALUES_PER_TURN = 200


class OpcUaServer:
    """Add the sensors, start it, then `publish` each step. Building it checks the files and opens nothing."""

    def __init__(
        self,
        settings: OpcUaServerSettings,
        folder: Path,
        state_dir: Path,
        history: History | None = None,
        clock: Callable[[], float] = time.monotonic,
        supervisor: Supervisor | None = None,
    ) -> None:
        """Paths in `settings` are relative to `folder`. Without `history`, recent steps stay in memory."""
        self.settings = settings
        self._files = ServerFiles(settings, folder, state_dir)
        self.url = f"opc.tcp://{settings.advertise or settings.listen}"
        self.certificate_expiry: float | None = None
        """Unix time, once started with security."""
        self._history = history
        self._clock = clock
        self._supervisor = supervisor or Supervisor()
        self._recent: RecentHistory | None = None
        self._sensors: dict[str, SensorState] = {}
        self._names: set[str] = set()
        self._changed: dict[SensorState, None] = {}
        self._news = asyncio.Event()
        self._exit = AsyncExitStack()

    def add_sensor(self, name: str, variables: Sequence[Variable], period: float) -> None:
        """`period` is in seconds of the clock. When the sensor stalls, its values turn bad."""
        claim_node_names(self._names, name, variables)
        self._sensors[name] = SensorState(name, variables, period)

    def publish(self, sensor: str, result: Result, wall_time: float) -> None:
        """Never waits. `wall_time` is the Unix time of the step."""
        state = self._sensors[sensor]
        state.show(result, wall_time, self._clock())
        self._announce(state)
        if self._recent:
            self._recent.add(sensor, result, wall_time)

    async def start(self) -> None:
        async with AsyncExitStack() as stack:
            listening = stack.enter_context(bind(self.settings.listen, "OPC UA server"))
            if not self.settings.advertise:  # port 0 has become a real one
                self.url = f"{self.url.rpartition(':')[0]}:{listening.getsockname()[1]}"
            identity = self._files.identity
            if self.settings.security != "none":
                identity = identity or stored_identity(self.settings, self._files.own_folder)
                self.certificate_expiry = identity.certificate.not_valid_after_utc.timestamp()
                warn_about(identity, self.settings)
            self._core = core = await build_core(self.settings, identity, self.url)
            for state in self._sensors.values():
                declare_sensor(core.address_space, state)
                await asyncio.sleep(0)
            history = self._history
            if history is None:
                history = self._recent = RecentHistory(self._sensors)
            read_history = HistoryService(self._sensors, history, core.address_space).read
            await stack.enter_async_context(core.serving(listening, read_history, self._files.allow_list))
            stack.push_async_callback(self._announce_shutdown)
            jobs = {"opcua server values": self._keep_current, "opcua server sessions": self._keep_house}
            await stack.enter_async_context(self._supervisor.running(jobs))
            self._exit = stack.pop_all()

    async def stop(self) -> None:
        """Tell subscribers that the values have ended, then close."""
        await self._exit.aclose()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    def _announce(self, state: SensorState) -> None:
        if state.visited:
            self._changed[state] = None
            self._news.set()

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_SECONDS)
            self._core.keep_house()

    async def _keep_current(self) -> None:
        checked_at = 0.0
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_STALL_CHECK_SECONDS):
                    await self._news.wait()
            self._news.clear()
            if time.monotonic() - checked_at >= _STALL_CHECK_SECONDS:
                checked_at = time.monotonic()
                now = self._clock()
                for state in self._sensors.values():
                    if now > state.deadline:
                        state.withdraw(ua.StatusCodes.BadTimeout, "the sensor has stopped stepping")
                        self._announce(state)
            await self._notify()

    async def _notify(self) -> None:
        """Queue the newest values for those who subscribe to them, giving way to the sensors in between."""
        count = 0
        for state in list(self._changed):
            del self._changed[state]  # one by one, so that a restart of this task loses none
            count += sum(value.announce() for value in state.visited)
            if count > _VALUES_PER_TURN:
                count = 0
                await asyncio.sleep(0)

    async def _announce_shutdown(self) -> None:
        for state in self._sensors.values():
            state.withdraw(ua.StatusCodes.BadShutdown, "the service has stopped")
            self._announce(state)
        await self._notify()
        await self._core.flush()
