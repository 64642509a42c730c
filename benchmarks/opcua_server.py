"""What publishing costs: 500 sensors of 7 estimates at 1 Hz, and one subscriber to every value and sd."""

import asyncio
import gc
import resource
import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from asyncua import Client, Server

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.servers.opcua.server import OpcUaServer
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

SENSORS = [f"s{number}" for number in range(500)]
VARIABLES = [Variable(f"x{number}", "K", "state") for number in range(7)]
SECONDS = 30


async def subscribe(url: str) -> None:
    class Counter:
        count = 0

        def datachange_notification(self, *_: object) -> None:
            self.count += 1

    names = [
        f"{sensor}.{each.name}{suffix}" for sensor in SENSORS for each in VARIABLES for suffix in ("", ".sd")
    ]
    async with Client(url, timeout=30, watchdog_intervall=30) as client:
        subscription = await client.create_subscription(1000, counter := Counter())
        for start in range(0, len(names), 1000):  # the limit that the server announces
            await subscription.subscribe_data_change(
                [client.get_node(f"ns=2;s={name}") for name in names[start : start + 1000]]
            )
        await asyncio.sleep(SECONDS - 5)
    print(f"notifications received: {counter.count}")


async def step_for(server: OpcUaServer, seconds: int) -> str:
    shares, turns = [], []
    for second in range(seconds):
        began, due = time.process_time(), time.monotonic() + 1
        for sensor in SENSORS:
            values, qualities = [second + 0.5] * len(VARIABLES), [Quality.GOOD] * len(VARIABLES)
            result = Result(second, Quality.GOOD, (), (), (), VARIABLES, values, values, qualities, {}, {})
            server.publish(sensor, result, time.time())
        while time.monotonic() < due:
            before = time.process_time()
            await asyncio.sleep(0.02)
            turns.append(time.process_time() - before)
        shares.append(time.process_time() - began)
    return f"{statistics.median(shares):.0%} of a core (median), longest stall {max(turns) * 1000:.0f} ms"


async def measure(folder: Path) -> None:
    began = time.process_time()
    server = OpcUaServer(OpcUaServerSettings(listen="127.0.0.1:0"), folder, folder)
    for sensor in SENSORS:
        server.add_sensor(sensor, VARIABLES, 1.0)
    async with server:
        start = time.process_time() - began
        gc.freeze()
        print("no client:", await step_for(server, 5))
        subscriber = await asyncio.create_subprocess_exec(sys.executable, __file__, server.url)
        print("one subscriber:", await step_for(server, SECONDS))
        await subscriber.wait()
    print(f"peak memory of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")
    began = time.process_time()
    await Server().init()
    print(f"start: {start:.2f} s of CPU, {start / (time.process_time() - began):.2f} of a stock server's")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        asyncio.run(subscribe(sys.argv[1]) if sys.argv[1:] else measure(Path(scratch)))
