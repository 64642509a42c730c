"""The whole service in a loop with the simulated reactor's PLC, over Modbus in both directions.

Plant time moves one period whenever the round trip is complete, so a busy machine only makes the test longer.
"""

import tomllib
from contextlib import asynccontextmanager

import numpy as np
import pytest

from softgauge.host.clock import Clock
from softgauge.runtime.service import Service
from softgauge.servers.preflight import install
from softgauge_drivers.simulated.modbus_server import serve_modbus
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_estimators.readings import Quality
from tests.support import ROOT, free_port, until

EXAMPLE = ROOT / "examples/control/concentration.toml"
SETPOINT = 45.0


class PlantClock(Clock):
    """The plant's time. A sensor steps only once it is let."""

    def __init__(self, plant):
        super().__init__(monotonic=lambda: plant.time, wall=lambda: 1.8e9 + plant.time)
        self.allowed = self()

    async def sleep_until(self, stamp):
        await until(lambda: self.allowed >= stamp - 0.01, seconds=600)


class Bench:
    def __init__(self, plant, clock, service):
        self.plant, self.clock, self.runner = plant, clock, service.runners["reactor"]
        self.remote = plant.remotes["valve_command"]

    @property
    def advice(self):
        return self.runner.view().result.estimates["valve"]

    async def run(self, seconds):
        """The true concentration, the valve and whether the PLC follows, at each step."""
        slots, rows = [each.slot for each in self.runner.live.bindings.values()], []
        for _ in range(round(seconds / self.plant.period)):
            self.plant.step()
            rows.append(
                (self.plant.truth()["c_a"], self.plant.signal("valve_command"), self.remote.following)
            )
            await until(lambda: all(slot.reading.time >= self.clock() for slot in slots))
            beat, self.clock.allowed = self.remote.heartbeat, self.clock()
            await until(lambda beat=beat: self.remote.heartbeat != beat)
        return np.transpose(rows)


@asynccontextmanager
async def running(plant, port, folder):
    document, clock = tomllib.loads(EXAMPLE.read_text("utf-8")), PlantClock(plant)
    document["sources"]["plc"] |= {"url": f"tcp://127.0.0.1:{port}", "poll": "4 ms", "timeout": 30}
    changes = {"opcua": {"enabled": False}, "storage": {"state_dir": str(folder)}}
    site = install(document, EXAMPLE, lambda source: clock, **changes)
    async with Service(site, lambda sensor: clock).opened() as service, service.running():
        await until(lambda: service.is_ready)
        yield Bench(plant, clock, service)


@pytest.mark.slow
async def test_an_unmeasured_concentration_is_held_and_the_plc_falls_back(tmp_path):
    plant, port = SimulatedPlant("cooled_cstr", "feed_upset"), free_port()
    async with serve_modbus([plant], "127.0.0.1", port):
        async with running(plant, port, tmp_path) as bench:
            _, _, following = await bench.run(48)
            assert not following.any(), "the PLC followed during the warm-up"
            c_a, valve, following = await bench.run(540)
            assert np.abs(np.diff(valve)).max() < 1, "the takeover bumped the valve"
            assert c_a[-100:] == pytest.approx(SETPOINT, abs=0.4)
            before = valve[-1]

            c_a, valve, following = await bench.run(420)  # the feed gets 5 % richer at 600 s
            assert following.mean() > 0.98
            assert np.abs(c_a - SETPOINT).max() > 1
            assert c_a[-50:] == pytest.approx(SETPOINT, abs=0.4)
            assert valve[-1] > before + 2

            plant.break_wire("temperature")
            _, valve, following = await bench.run(6)
            assert bench.remote.quality == Quality.UNCERTAIN.code
            assert not following[2:].any()
            _, valve, following = await bench.run(48)
            assert not following.any()
            assert np.ptp(valve) > 0.3, "the PLC's own loop did not move the valve"
            assert bench.advice.value == pytest.approx(valve[-1], abs=1.5)

            plant.break_wire("temperature", False)
            _, valve, following = await bench.run(90)
            assert following[-1]
            assert np.abs(np.diff(valve)).max() < 1

        assert bench.remote.quality == Quality.BAD.code, "the service left without saying so"
        async with running(plant, port, tmp_path) as bench:
            _, resumed, following = await bench.run(12)
            assert following[-5:].all(), "the restart went through another warm-up"
            assert resumed == pytest.approx(valve[-1], abs=1.5)
