"""What a service under test is surrounded with, on loopback: PLCs, clients and a bare timer."""

import asyncio
import http.client
import multiprocessing
import os
import socket
import time
from contextlib import asynccontextmanager, contextmanager
from itertools import cycle, islice
from unittest.mock import patch

import numpy as np
from asyncua import Client, ua
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from softgauge_estimators.plants import load_plant

HOST = "127.0.0.1"
REACTORS_PER_PLC = 50
_DATA_CHANGES = ua.NodeId(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
_FULL_SCALE = 27648
_MOST_REQUESTS = 200_000


def free_port():
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


def instruments():
    model = load_plant("cstr").build()
    return [*model.inputs.values(), *model.measurements.values()]


def configuration(count, period, port):
    """Reactors on analog cards, each with registers of its own, and a connection to each PLC."""
    lines, meters = ["version = 1", '[log]\nlevel = "error"'], instruments()
    for number in range(count):
        plc, place = divmod(number, REACTORS_PER_PLC)
        if not place:
            lines += [
                f'[sources.plc{plc}]\nprotocol = "modbus"\nurl = "tcp://{HOST}:{port}"\ndevice_id = {plc + 1}'
            ]
        lines += [f'[sensors.r{number}]\nmodel = "cstr"\nperiod = {period}']
        for address, each in enumerate(meters, place * len(meters)):
            lines += [
                f'signals.{each.name} = {{ source = "plc{plc}", table = "input", address = {address}, '
                f'type = "int16", card = "siemens-4-20mA", range = {list(each.span)} }}'
            ]
    return "\n".join(lines)


@contextmanager
def plcs(count, lifetime):
    """Yields the port of a process that answers every poll with the steady state and fresh noise."""
    spawning, port = multiprocessing.get_context("spawn"), free_port()
    listening = spawning.Event()
    process = spawning.Process(target=_serve_plcs, args=(count, port, listening, lifetime), daemon=True)
    process.start()
    try:
        if not listening.wait(120):
            raise TimeoutError("the simulated PLCs did not start")
        yield port
    finally:
        process.terminate()
        process.join()


def _serve_plcs(count, port, listening, lifetime):
    steady, random = load_plant("cstr").simulator("steady").step().signals, np.random.default_rng(0)
    rows = [(steady[each.name], each.noise, *each.span) for each in instruments()]
    values, noise, low, high = np.tile(np.array(rows).T, REACTORS_PER_PLC)

    async def refresh(_function, _first, _address, _count, registers, _written):
        shares = (random.normal(values, noise) - low) / (high - low)
        registers[: len(values)] = np.rint(shares * _FULL_SCALE).astype(int).tolist()

    async def serve():
        block = SimData(0, count=len(values), values=0, datatype=DataType.REGISTERS)
        devices = [SimDevice(n + 1, [block], action=refresh) for n in range(-(-count // REACTORS_PER_PLC))]
        await ModbusTcpServer(devices, address=(HOST, port)).serve_forever(background=True)
        listening.set()
        await asyncio.sleep(lifetime)

    asyncio.run(serve())


class Subscriber:
    """An OPC UA client that counts what it is told.

    It does not decode the values, which would take it twice the processor time of the service under test.
    """

    def __init__(self, port):
        self.client = Client(f"opc.tcp://{HOST}:{port}", timeout=60, watchdog_intervall=60)
        self.client.session_timeout = 600_000
        self.notifications = 0

    @asynccontextmanager
    async def connected(self):
        with patch.dict(ua.extension_objects_by_typeid):
            del ua.extension_objects_by_typeid[_DATA_CHANGES]
            async with self.client:
                yield

    async def subscribe(self, names):
        index = await self.client.get_namespace_index("urn:softgauge")
        subscription = await self.client.create_subscription(1000, self)
        subscription._explode_notifications = self._count
        for first in range(0, len(names), 1000):  # the limit that the server announces
            nodes = [self.client.get_node(f"ns={index};s={name}") for name in names[first : first + 1000]]
            await subscription.subscribe_data_change(nodes)

    def _count(self, messages):
        """A message of data changes starts with their number."""
        changes = [each.Body for each in messages if getattr(each, "TypeId", None) == _DATA_CHANGES]
        self.notifications += sum(int.from_bytes(body[:4], "little") for body in changes)
        return ()


def get(connection, path):
    connection.request("GET", path)
    reply = connection.getresponse()
    body = reply.read()
    if reply.status != 200:
        raise ConnectionError(f"{path} answered {reply.status}")
    return body


def connect(port):
    return http.client.HTTPConnection(HOST, port, timeout=60)


def keep_asking(port, paths, seconds):
    """One client that asks again as soon as it has its answer. Returns how often."""
    connection, end, answers = connect(port), time.monotonic() + seconds, 0
    for path in islice(cycle(paths), _MOST_REQUESTS):
        if time.monotonic() > end:
            break
        get(connection, path)
        answers += 1
    connection.close()
    return answers


def bare_timer(period, seconds):
    """How late each tick of an asyncio loop is that has nothing else to do."""

    async def tick():
        origin, delays, number = time.monotonic(), [], 1
        while number * period < seconds:
            await asyncio.sleep(origin + number * period - time.monotonic())
            delays.append(max(time.monotonic() - origin - number * period, 0))
            number += 1 + int(delays[-1] / period)
        return delays

    return asyncio.run(tick())


@contextmanager
def awake_cores():
    """Fills idle time at the lowest priority. A hypervisor may take milliseconds to wake a halted core."""
    spawning = multiprocessing.get_context("spawn")
    fillers = [spawning.Process(target=_fill, args=(core,), daemon=True) for core in os.sched_getaffinity(0)]
    for filler in fillers:
        filler.start()
    try:
        yield
    finally:
        for filler in fillers:
            filler.terminate()
            filler.join()


def _fill(core):
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    parent = os.getppid()
    while os.getppid() == parent:
        pass
