import asyncio
import re
import time

import pytest

from softgauge.servers.preflight import load_installation
from softgauge.tools.commissioning.probing import probe
from softgauge.tools.commissioning.review import review
from softgauge.tools.sample_config import sample_config
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.site import serve
from softgauge_estimators.plants import PLANTS
from softgauge_estimators.readings import Frame
from tests.drivers.modbus.device import running
from tests.support import until


def test_the_printed_configuration_passes_check(softgauge, tmp_path):
    printed = softgauge("init", "cstr")
    assert printed.code == 0 and "tcp://127.0.0.1:5020" in printed.out and "127.0.0.1:4841" in printed.out
    (tmp_path / "cstr.toml").write_text(printed.out)
    checked = softgauge("check", tmp_path / "cstr.toml")
    assert checked.code == 0 and "warning" not in checked.out


def test_an_unknown_plant(softgauge):
    outcome = softgauge("init", "cst")
    assert (outcome.code, outcome.out) == (2, "") and "did you mean 'cstr'" in outcome.err


async def load(path, plants, site):
    """With the write-back uncommented."""
    text = sample_config(plants, site.modbus_url, site.opcua_url).replace(
        "protocol =", "timeout = 60\nprotocol ="
    )
    path.write_text(re.sub(r"(?m)^# (\[sensors|\w+ = )", r"\1", text))
    return await asyncio.to_thread(load_installation, path)


@pytest.mark.slow
async def test_every_signal_of_every_plant_arrives_through_its_configuration(tmp_path):
    plants = {name: SimulatedPlant(name, speed=1e-6) for name in PLANTS}
    async with serve([*plants.values()], modbus_port=0, opcua_port=0) as site:
        installation = await load(tmp_path / "all.toml", site.plants, site)
        report = review(installation)
        await probe(installation, report)
    assert not report.problems and not report.warnings
    for name, plant in plants.items():
        rows = {row.name: row for row in report.tags if row.sensor == name}
        assert {row.source for row in rows.values()} == {f"{name}_plc", f"{name}_dcs"}
        assert plant.model.batch == ("signals.batch_running" in rows)
        for signal, channel in plant.channels.items():
            low, high = channel.declared.span if channel.conditioning.card else (0, 0)
            expected = pytest.approx(plant.signal(signal), rel=1e-6, abs=(high - low) / 27648)
            assert rows[f"signals.{signal}"].model_value == expected, (name, signal)


async def test_from_the_registers_through_the_sensor_and_back_to_the_plc(tmp_path):
    plant = SimulatedPlant("cstr", "steady", speed=1e-6)
    async with serve([plant], modbus_port=0, opcua_port=0) as site:
        installation = await load(tmp_path / "cstr.toml", [plant], site)
        live, remote = installation.sensors["cstr"], plant.remotes["c_a"]

        async def step():
            plant.step()
            await asyncio.sleep(0)
            since = time.monotonic()
            await until(lambda: all(each.slot.reading.time > since for each in live.bindings.values()))
            readings = {
                name: each.signal.conditioner(each.slot.reading) for name, each in live.bindings.items()
            }
            frame = Frame(
                plant.time, {name: each._replace(time=plant.time) for name, each in readings.items()}
            )
            await live.write_back.write(live.sensor.step(frame))

        async with running(*installation.sources.values(), interval=0.005):
            while not remote.following:
                await step()
                assert plant.time < 6000
            assert remote.value == pytest.approx(plant.truth()["c_a"], rel=0.1)
            plant.break_wire("temperature")
            await step()
            await step()
            assert not remote.following
