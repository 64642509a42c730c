import asyncio
import math
from dataclasses import replace
from pathlib import Path

import pytest

from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.source import SimulatedSettings, SimulatedSource, SimulatedTag
from softgauge_estimators.errors import InputError
from softgauge_estimators.plants import load_plant
from tests.drivers.modbus.device import bad, good, running
from tests.support import until


@pytest.fixture
def plant():
    return SimulatedPlant("cstr", "steady")


def after(plant, steps, name):
    for _ in range(steps):
        plant.step()
    return plant.truth()[name]


def test_inputs_parameters_and_upsets_can_be_changed_and_let_go(plant):
    before = plant.truth()
    plant.set("feed_flow", 0.001)
    plant.set("k0", 1e9)
    plant.upset("Foul the jacket")
    plant.step()
    assert [plant.truth()[name] for name in ("feed_flow", "k0", "ua")] == [0.001, 1e9, 0.8 * before["ua"]]
    plant.set("feed_flow", None)
    plant.set("k0", None)
    plant.upset("Foul the jacket", False)
    plant.step()
    assert all(plant.truth()[name] == before[name] for name in ("feed_flow", "k0", "ua"))
    assert plant.truth(5.9) == before and plant.truth(6)["k0"] == 1e9 and plant.truth(-1) == {}


@pytest.mark.parametrize(("name", "value"), [("temperature", 300), ("feed_flow", -1), ("ua", math.nan)])
def test_a_change_that_makes_no_sense_is_refused(plant, name, value):
    with pytest.raises(InputError, match=name):
        plant.set(name, value)


def test_the_plc_follows_a_good_value_and_falls_back_on_quality_or_heartbeat(plant):
    own, remote = plant.truth()["coolant_flow"], plant.remotes["coolant_flow"]
    remote.value, remote.quality = 0.004, 2
    assert after(plant, 1, "coolant_flow") == own
    remote.heartbeat = 1
    assert after(plant, 1, "coolant_flow") == 0.004
    remote.quality = 1
    assert after(plant, 1, "coolant_flow") == own
    remote.quality, remote.heartbeat = 2, 2
    assert after(plant, 6, "coolant_flow") == 0.004
    assert after(plant, 1, "coolant_flow") == own


def test_a_plant_outlives_its_scenario():
    short = replace(load_plant("cstr").scenario("steady"), duration=12, initial={"c_a": 500})
    assert after(SimulatedPlant("cstr", short), 6, "c_a") > 510


def test_a_plant_that_runs_away_starts_again(plant):
    restarts = []
    plant.on_restart.append(lambda: restarts.append(plant.time))
    plant.set("volume", 0)
    assert after(plant, 2, "c_a") == pytest.approx(1105.28, abs=0.5)
    assert restarts == [6] and not plant.settings


async def test_in_process_the_plant_follows_the_sources_clock():
    now = 1000.0
    settings = SimulatedSettings(protocol="simulated", url="simulated://cstr", scenario="steady")
    source = SimulatedSource("plant", settings, Path(), lambda: now)
    slot = source.watch(SimulatedTag(signal="temperature"))
    async with running(source):
        await asyncio.sleep(0)
        now += 60
        await until(lambda: slot.reading.time == now)
        assert source.plant.time == 60 and slot.reading.value == pytest.approx(310.655, abs=0.3)
        source.plant.break_wire("temperature")
        await until(lambda: bad(slot, "broken wire"))
        source.plant.break_wire("temperature", False)
        await until(lambda: good(slot))
