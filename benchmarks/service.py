"""`softgauge run` in real time. As a study, the fleet for ten minutes."""

import asyncio
import json
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil

from benchmarks import surroundings
from benchmarks.measuring import Line, duration, figure, sized
from benchmarks.processes import module, peak_megabytes

_SCRAPE_SECONDS = 5
_FAST_PERIOD_SECONDS = 0.02
_ON_TIME_SECONDS = 0.005
_CLIENTS = 4
_PATHS = [
    "/api/v1/sensors/r0",
    "/api/v1/sensors",
    "/api/v1/overview",
    "/api/v1/sensors/r0/history",
    "/metrics",
]


class Running:
    def __init__(self, child, http, opcua):
        self.child, self.http, self.opcua = child, http, opcua

    def get(self, path):
        with closing(surroundings.connect(self.http)) as connection:
            return surroundings.get(connection, path)

    def wait_until_ready(self):
        deadline = time.monotonic() + 300
        while True:
            try:
                return self.get("/readyz")
            except OSError:
                if self.child.poll() is not None or time.monotonic() > deadline:
                    raise
                time.sleep(0.2)

    def metrics(self):
        """Each metric summed over its labels, apart from the buckets of histograms."""
        totals = Counter()
        for line in self.get("/metrics").decode().splitlines():
            if line.startswith("softgauge_"):
                series, _, value = line.removeprefix("softgauge_").rpartition(" ")
                totals[series if "_bucket" in series else series.partition("{")[0]] += float(value)
        return totals

    def cpu(self):
        return sum(psutil.Process(self.child.pid).cpu_times()[:2])


@contextmanager
def running(count, period, seconds):
    with TemporaryDirectory() as folder, surroundings.plcs(count, seconds + 600) as port:
        config, http, opcua = Path(folder, "plant.toml"), surroundings.free_port(), surroundings.free_port()
        config.write_text(surroundings.configuration(count, period, port))
        places = ["--http", f"{surroundings.HOST}:{http}", "--opcua", f"{surroundings.HOST}:{opcua}"]
        with module("softgauge", "run", config, *places) as child:
            service = Running(child, http, opcua)
            service.wait_until_ready()
            yield service


class Shift(NamedTuple):
    load: float
    """The share of one core."""
    megabytes: float
    missed: int
    """Since the service started, so also while the client subscribed."""
    check: tuple[str, bool]


async def _shift(service, count, seconds):
    estimates = json.loads(service.get("/api/v1/sensors/r0"))["estimates"]
    names = [f"r{number}.{name}" for number in range(count) for name in estimates]
    subscriber = surroundings.Subscriber(service.opcua)
    async with subscriber.connected():
        await subscriber.subscribe(names)
        before = after = await asyncio.to_thread(service.metrics)
        began, cpu, heard = time.monotonic(), service.cpu(), subscriber.notifications
        while (left := began + seconds - time.monotonic()) > 0:
            await asyncio.sleep(min(left, _SCRAPE_SECONDS))
            after = await asyncio.to_thread(service.metrics)
        load, heard = (service.cpu() - cpu) / (time.monotonic() - began), subscriber.notifications - heard
    steps, good = after["steps_total"] - before["steps_total"], after["sensor_quality"] == 2 * count
    stored = after["storage_up"] and not after["storage_dropped_steps_total"]
    remark = f"{steps:,.0f} steps, {heard:,} notifications, {'all' if good else 'NOT all'} good at the end"
    real = bool(good and stored and heard > 0.5 * len(estimates) * steps > 0)
    return Shift(load, peak_megabytes(service.child), round(after["missed_ticks_total"]), (remark, real))


def fleet(size, seconds=None):
    """2,000 reactors at 1 Hz over Modbus, with history, an OPC UA subscriber and Prometheus."""
    few, many = sized(size, (1, 2), (200, 2000), (200, 2000))
    seconds = seconds or sized(size, 2, 30, 200)  # in 200 s each of the sensors has had a checkpoint
    shifts = []
    for count, length in ((few, min(seconds, 15)), (many, seconds)):
        with running(count, 1, length) as service:
            shifts.append(asyncio.run(_shift(service, count, length)))
    (small, large), work = shifts, f"{many:,} sensors at 1 Hz for {seconds} s"
    yield Line(work, f"{large.missed} missed ticks", "", "", "none", not large.missed, *large.check)
    memory = f"{large.megabytes:.0f} MB", f"{few} sensors, {small.megabytes:.0f} MB"
    yield Line(
        "The same: peak memory", *memory, "", "under 700 MB", large.megabytes < 700, valid=large.check[1]
    )
    loads, growth = (
        (f"{large.load:.0%} of a core", f"{few} sensors, {small.load:.1%}"),
        large.load / small.load,
    )
    result = f"{figure(growth)}× for {many // few}× the sensors"
    yield Line("The same: processor", *loads, result, "at most linear", growth <= many / few, *small.check)


def _punctuality(seconds):
    """The share of ticks on time, the service's and the bare timer's; the ticks; the requests a second."""
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning) as apart, running(1, _FAST_PERIOD_SECONDS, seconds) as service:
        apart.submit(
            surroundings.bare_timer, _FAST_PERIOD_SECONDS, 0
        ).result()  # its start is no part of the load
        before, timer = (
            service.metrics(),
            apart.submit(surroundings.bare_timer, _FAST_PERIOD_SECONDS, seconds),
        )
        with ThreadPoolExecutor(_CLIENTS) as clients:
            asked = [
                clients.submit(surroundings.keep_asking, service.http, _PATHS, seconds)
                for _ in range(_CLIENTS)
            ]
        counts, delays = service.metrics() - before, timer.result()
    due = counts["tick_delay_seconds_count"] + counts["missed_ticks_total"]
    ours = counts[f'tick_delay_seconds_bucket{{le="{_ON_TIME_SECONDS}"}}'] / due
    bare = sum(delay <= _ON_TIME_SECONDS for delay in delays) / sum(
        1 + int(delay / _FAST_PERIOD_SECONDS) for delay in delays
    )
    rate = sum(each.result() for each in asked) / seconds
    return ours, bare, due, rate


def ticks(size):
    """One sensor at 20 ms while REST is saturated, beside a bare asyncio timer."""
    period, limit = map(duration, (_FAST_PERIOD_SECONDS, _ON_TIME_SECONDS))
    work = f"Ticks of {period} that start within {limit}, REST saturated"
    for cores, setting in (("kept awake", surroundings.awake_cores), ("left to sleep", nullcontext)):
        with setting():
            ours, bare, due, rate = _punctuality(sized(size, 1, 10, 20))
        shares = f"{ours:.1%}", f"a bare asyncio timer, {bare:.1%}"
        remark = f"{due:.0f} ticks; {_CLIENTS} clients, {rate:.0f} requests a second"
        judges = rate > 0 and max(ours, bare) >= 0.99  # a machine that fails the bare timer can judge nothing
        yield Line(f"{work}, cores {cores}", *shares, "", "99%", ours >= 0.99, remark, judges)


if __name__ == "__main__":
    for line in fleet("full", seconds=600):
        print(f"| {' | '.join(line.cells())} |")
