"""A million steps with injected faults, to show that memory, descriptors, threads and tasks stay flat.

    python -m benchmarks soak [--steps N] [--sensors N]

Many reactors read one simulated plant over real Modbus and OPC UA sockets in accelerated time, with history,
write-back and both servers on. Meanwhile wires break, links are cut, the plant's servers restart, sensors
throw, tasks are cancelled, the PLC stops, replies are lost, late or damaged, the OPC UA source changes over
to its standby, and clients come, go and abandon their sessions.

The exit status is 1 if the last quarter of the run uses more than the second.
"""

import argparse
import asyncio
import copy
import gc
import inspect
import itertools
import os
import random
import secrets
import sys
import tempfile
import threading
import tomllib
from collections import Counter
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from statistics import median

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import httpx
import psutil
from asyncua import Client

from benchmarks.relay import Relay
from softgauge.host.clock import Clock
from softgauge.host.logs import LogSettings, logging_to
from softgauge.runtime.service import Service
from softgauge.servers.preflight import install
from softgauge.servers.process import published
from softgauge.tools.sample_config import sample_config
from softgauge.tools.tables import table
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.site import serve

SPEED = 120
LOOKS = 40
TIMEOUT_SECONDS = 0.5
TOKEN = secrets.token_hex()
ALLOWED_GROWTH = {"memory, MB": 5, "descriptors": 4, "threads": 2, "tasks": 6}


def configuration(plant, site, relays, count):
    document = tomllib.loads(sample_config([plant], *(relay.url for relay in relays)))
    for source in document["sources"].values():
        source["timeout"] = TIMEOUT_SECONDS
        if source["protocol"] == "opcua":
            source["standby_url"] = site.opcua_url
    # Buffers that are meant to fill up must be full by the second quarter.
    template = document["sensors"]["cstr"] | {"quality": {"sample_buffer": "30 min"}}
    document["sensors"] = {f"r{number}": copy.deepcopy(template) for number in range(count)}
    document["sensors"]["r0"]["write"] = {
        "c_a": {"source": "plc", "table": "holding", "address": 0, "type": "float32"}
    }
    anywhere = {"listen": "127.0.0.1:0"}
    return document | {"http": anywhere, "opcua": anywhere, "storage": {"retention": "2 h"}}


class Faults:
    """Each method is one fault, or one kind of client, from its start to its end."""

    def __init__(self, plant, servers, ports, relays, service, places, http):
        self.relays = relays
        self.plant, self.servers, self.ports = plant, servers, ports
        self.service, self.places, self.http = service, places, http
        self.chance = random.Random(0)

    def any_runner(self):
        return self.chance.choice(list(self.service.runners.values()))

    async def broken_wire(self):
        signal = self.chance.choice(list(self.plant.channels))
        self.plant.break_wire(signal)
        await asyncio.sleep(0.5)
        self.plant.break_wire(signal, False)

    async def cut_link(self):
        self.plant.cut_link()
        await asyncio.sleep(0.5)
        self.plant.cut_link(False)

    async def restarted_plc(self):
        await self.servers.aclose()
        await asyncio.sleep(0.3)
        await self.servers.enter_async_context(serve([self.plant], "127.0.0.1", *self.ports))

    async def throwing_sensor(self):
        sensor = self.any_runner().sensor
        sensor.step = lambda frame: 1 / 0
        await asyncio.sleep(0.2)
        del sensor.step

    async def cancelled_task(self):
        parts = (
            "source ",
            "sensor ",
            "write-back ",
            "checkpoints ",
            "opcua server ",
            "http server",
            "watchdog",
        )
        part = self.chance.choice(parts)
        self.chance.choice(
            [task for task in asyncio.all_tasks() if task.get_name().startswith(part)]
        ).cancel()
        await asyncio.sleep(1)

    async def stopped_plc(self):
        last = {name: self.plant.signal(name) for name in self.plant.channels}
        self.plant.signal = last.get
        await asyncio.sleep(2)
        del self.plant.signal

    async def lost_replies(self):
        await self._spoil_replies(lambda data: asyncio.sleep(0, b"" if self.chance.random() < 0.05 else data))

    async def late_replies(self):
        await self._spoil_replies(
            lambda data: asyncio.sleep(self.chance.choice([0, 1.2 * TIMEOUT_SECONDS]), data)
        )

    async def damaged_replies(self):
        await self._spoil_replies(
            lambda data: asyncio.sleep(0, data[:-1] if self.chance.random() < 0.1 else data)
        )

    async def _spoil_replies(self, spoil):
        for relay in self.relays:
            relay.spoil = spoil
        await asyncio.sleep(2)
        for relay in self.relays:
            relay.spoil = None

    async def abandoned_session(self):
        client = Client(self.places.opcua, timeout=60)
        client.session_timeout = 5000
        await client.connect()
        await (await client.create_subscription(50, self)).subscribe_data_change(
            client.get_node("ns=2;s=r0.c_a")
        )
        client.disconnect_socket()
        with suppress(Exception):
            await client.disconnect()

    async def operator(self):
        path = f"/api/v1/sensors/{self.any_runner().name}"
        body = {"variable": "c_a", "value": 1100, "taken_at": (await self.http.get(path)).json()["time"]}
        entered = await self.http.post(f"{path}/samples", json=body)
        if entered.is_success and self.chance.random() < 0.5:
            await self.http.delete(f"{path}/samples/{entered.json()['id']}")
        for route in ("/metrics", "/api/v1/overview", f"{path}/history", f"{path}/history?format=csv"):
            (await self.http.get(route)).raise_for_status()
        (await self.http.post(f"/api/v1/sensors/{self.any_runner().name}/reset")).raise_for_status()

    async def subscriber(self):
        async with Client(self.places.opcua, timeout=60) as client:
            index = await client.get_namespace_index("urn:softgauge")
            subscription = await client.create_subscription(50, self)
            await subscription.subscribe_data_change(client.get_node(f"ns={index};s=r0.c_a"))
            await asyncio.sleep(0.3)

    async def vanishing_client(self):
        for url in (self.places.http, self.places.opcua):
            _, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
            writer.write(b"GET /met")
            await writer.drain()
            writer.transport.abort()

    def datachange_notification(self, *_):
        pass


def usage():
    gc.collect()
    process = psutil.Process()
    return (
        process.memory_info().rss / 1e6,
        process.num_fds(),
        threading.active_count(),
        len(asyncio.all_tasks()),
    )


async def soak(steps, count, folder):
    plant, clock, looks, injected = SimulatedPlant("cstr", "steady", speed=SPEED), Clock(SPEED), [], Counter()
    async with AsyncExitStack() as stack:
        servers = await stack.enter_async_context(AsyncExitStack())
        site = await servers.enter_async_context(serve([plant], modbus_port=0, opcua_port=0))
        ports = [int(url.rpartition(":")[2]) for url in (site.modbus_url, site.opcua_url)]
        relays = [await stack.enter_async_context(Relay(url)) for url in (site.modbus_url, site.opcua_url)]
        document = configuration(plant, site, relays, count)
        storage = {"state_dir": str(folder)}
        service = Service(install(document, None, lambda _: clock, storage=storage), lambda _: clock)
        places = await stack.enter_async_context(published(service))
        client = httpx.AsyncClient(
            base_url=places.http, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=60
        )
        faults = Faults(
            plant, servers, ports, relays, service, places, await stack.enter_async_context(client)
        )
        qualities = Counter()
        for runner in service.runners.values():
            runner.listeners.append(lambda step: qualities.update([step.result.quality.value]))
        kinds = [
            name for name, _ in inspect.getmembers(Faults, inspect.iscoroutinefunction) if name[0] != "_"
        ]
        for kind in itertools.cycle(kinds):
            await getattr(faults, kind)()
            injected[kind] += 1
            with suppress(TimeoutError):
                await asyncio.wait_for(service.ended(), 1.5)
            while len(looks) < LOOKS * min(qualities.total() / steps, 1):
                looks.append(usage())
                print(
                    f"{qualities.total():>9} steps", *(f"{each:7.1f}" for each in looks[-1]), file=sys.stderr
                )
            if qualities.total() >= steps:
                return looks, injected, qualities
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--sensors", type=int, default=100)
    options = parser.parse_args()
    os.environ["SOFTGAUGE_TOKEN"] = TOKEN
    with tempfile.TemporaryDirectory() as folder, logging_to(LogSettings(level="error")):
        looks, injected, qualities = asyncio.run(soak(options.steps, options.sensors, Path(folder)))
    rows = []
    for (name, allowed), series in zip(ALLOWED_GROWTH.items(), zip(*looks, strict=True), strict=True):
        early, late = median(series[LOOKS // 4 : LOOKS // 2]), median(series[-LOOKS // 4 :])
        rows.append((name, early, late, "flat" if late - early <= allowed else "GROWING"))
    print(f"{qualities.total()} steps: {dict(qualities)}\nfaults and clients: {dict(injected)}\n")
    print(table(("", "second quarter", "last quarter", ""), rows))
    return int(any(row[-1] != "flat" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
