"""A service that is stepped by hand on a clock of our own, and one that runs as a process."""

import asyncio
import sys
from contextlib import asynccontextmanager, contextmanager, suppress

import httpx
from pydantic import SecretStr

from softgauge.host.clock import Clock
from softgauge.host.timestamps import timestamp
from softgauge.runtime.resumption import resume_all
from softgauge.runtime.service import Service
from softgauge.servers.http.app import build_app
from softgauge.servers.preflight import load_installation
from softgauge_drivers.simulated.plant import SimulatedPlant
from tests.support import HTTP_CLIENT, free_port, started, wait_until

TOKEN = "test-token-5c1d"
AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
START = 1_800_000_000.0
SENSOR = "/api/v1/sensors/r1"
HEAD = "version = 1\n[opcua]\nenabled = false\n"


def source(plant="cstr", name="plc"):
    return f'[sources.{name}]\nprotocol = "simulated"\nurl = "simulated://{plant}"\n'


def sensor(name="r1", plant="cstr", keys="", without=(), signal_keys=""):
    signals = [each for each in SimulatedPlant(plant).channels if each not in without]
    return f'[sensors.{name}]\nmodel = "{plant}"\n{keys}\n' + "".join(
        f'[sensors.{name}.signals.{each}]\nsource = "plc"\nsignal = "{each}"\n{signal_keys}\n'
        for each in signals
    )


def config(keys="", tables="", plant="cstr", **options):
    return HEAD + source(plant) + sensor(plant=plant, keys=keys, **options) + tables


class HandClock(Clock):
    """Time passes only when a test says so, or when somebody sleeps."""

    def __init__(self, wall=START):
        self.seconds, self.wall_at_zero = 0.0, wall
        super().__init__(monotonic=lambda: self.seconds, wall=lambda: self.wall_at_zero + self.seconds)

    async def sleep_until(self, stamp):
        self.seconds += max(stamp - self(), 0)
        await asyncio.sleep(0)


class Rig:
    def __init__(self, service, clock, http):
        self.service, self.clock, self.http = service, clock, http
        self.source, self.runner = service.sources["plc"], service.runners["r1"]
        self.plant = self.source.plant

    async def step(self, count=1):
        for _ in range(count):
            self.clock.seconds += self.plant.period
            self.plant.step()
            await self.source.probe()
            for runner in self.service.runners.values():
                await runner.step(round(self.clock(), 6))

    async def get(self, path="", **query):
        reply = await self.http.get(SENSOR + path, params=query)
        assert reply.status_code == 200, reply.text
        return reply.text if query.get("format") == "csv" else reply.json()

    async def post(self, path, **body):
        return await self.http.post(SENSOR + path, json=body or None, headers=AUTHORIZED)

    async def sample(self, value, ago=60, **rest):
        taken_at = timestamp(self.clock() + self.clock.offset - ago)
        return await self.post("/samples", **{"variable": "c_a", "value": value, "taken_at": taken_at} | rest)

    async def value(self, name="c_a"):
        return (await self.get())["estimates"][name]["value"]


@asynccontextmanager
async def rigged(folder, text=None, wall=START):
    """Leaving it saves nothing, as a crash would."""
    (folder / "site.toml").write_text(text or config())
    clock = HandClock(wall)
    service = Service(load_installation(folder / "site.toml", lambda _: clock), lambda _: clock)
    async with service.opened():
        await resume_all(service.storage, service.runners, service.operations)
        transport = httpx.ASGITransport(build_app(service, SecretStr(TOKEN)))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:8000") as http:
            yield Rig(service, clock, http)


def command(log, *arguments, **environment):
    line = [sys.executable, "-m", "softgauge", *map(str, arguments)]
    return started(log, line, {"SOFTGAUGE_TOKEN": TOKEN} | environment)


@contextmanager
def served(folder, *arguments, scheme="http", verify=True, **environment):
    """`run` or `demo`, once it is ready: the process and a client with the token."""
    address, log = f"127.0.0.1:{free_port()}", folder / "log"
    with (
        command(log, *arguments, "--http", address, **environment) as process,
        httpx.Client(
            base_url=f"{scheme}://{address}", headers=AUTHORIZED, verify=verify, **HTTP_CLIENT
        ) as http,
    ):

        def is_ready():
            assert process.poll() is None, log.read_text()
            with suppress(httpx.TransportError):
                return http.get("/readyz").status_code == 200

        wait_until(is_ready, 240)
        yield process, http
