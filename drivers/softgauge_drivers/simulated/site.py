"""Simulated plants running behind real servers."""

import asyncio
import signal
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from softgauge_drivers.ports import join_address, listen_on
from softgauge_drivers.simulated.modbus_server import serve_modbus
from softgauge_drivers.simulated.opcua_server import serve_opcua
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.wiring import HOST, MODBUS_PORT, OPCUA_PORT
from softgauge_estimators.errors import InputError


class Site(NamedTuple):
    """The plants that are being served, and where."""

    plants: Sequence[SimulatedPlant]
    """The first is Modbus device 1, and so on."""
    modbus_url: str
    opcua_url: str


@asynccontextmanager
async def serve(
    plants: Sequence[SimulatedPlant],
    host: str = HOST,
    modbus_port: int = MODBUS_PORT,
    opcua_port: int = OPCUA_PORT,
) -> AsyncIterator[Site]:
    """Serve and run the plants for as long as the context lasts. Port 0 takes a free one."""
    if len({plant.name for plant in plants}) < len(plants):
        raise InputError("each plant can be simulated only once")
    with (
        _reserve("Modbus device", host, modbus_port) as first,
        _reserve("OPC UA server", host, opcua_port) as second,
    ):
        modbus_port = first.getsockname()[1]
        opcua_port = second.getsockname()[1]
    site = Site(
        plants, f"tcp://{join_address(host, modbus_port)}", f"opc.tcp://{join_address(host, opcua_port)}"
    )
    async with serve_modbus(plants, host, modbus_port), serve_opcua(plants, site.opcua_url) as mirrors:
        owner = asyncio.current_task()
        crashes: list[BaseException] = []

        def stop_the_owner(task: asyncio.Task[None]) -> None:
            # Servers that outlived their plant would offer its last values as fresh.
            if not task.cancelled() and (error := task.exception()) and owner:
                crashes.append(error)
                owner.cancel()

        tasks = [asyncio.create_task(plant.run(), name=f"simulated {plant.name}") for plant in plants]
        for task in [*tasks, *mirrors]:
            task.add_done_callback(stop_the_owner)
        try:
            yield site
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            if crashes:
                raise crashes[0]


async def serve_until_stopped(
    plants: Sequence[SimulatedPlant],
    host: str = HOST,
    modbus_port: int = MODBUS_PORT,
    opcua_port: int = OPCUA_PORT,
    announce: Callable[[str], None] = lambda line: print(line, flush=True),
) -> None:
    """Serve until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # on Windows Ctrl-C cancels the task instead
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serve(plants, host, modbus_port, opcua_port) as site:
        for device_id, plant in enumerate(plants, 1):
            pace = "real time" if plant.speed == 1 else f"{plant.speed:g} times real time"
            announce(f"{plant.name} in {pace}: Modbus {site.modbus_url} device {device_id}, {site.opcua_url}")
        await stop.wait()


def _reserve(what: str, host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise InputError(f"the port of the simulated {what} must be from 0 to 65535, not {port}")
    return listen_on(host, port, f"simulated {what}")
