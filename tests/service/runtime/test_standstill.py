"""Row 18 of the field failures: a PLC that is in STOP from the start, and serves its last values."""

import pytest

from softgauge.runtime.acquisition import Acquisition
from softgauge.runtime.standstill import StandstillCheck
from softgauge.servers.preflight import load_installation
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.source import Slot
from softgauge_estimators.plants import PLANTS
from softgauge_estimators.readings import Reading
from tests.drivers.modbus.device import Device
from tests.service.runtime.support import HEAD, config, rigged


def site_on(url, plant):
    """Every signal of a plant on the cards that the simulated PLC would give it."""
    lines = [
        HEAD,
        f'[sources.plc]\nprotocol = "modbus"\nurl = "{url}"',
        f'[sensors.r1]\nmodel = "{plant.name}"',
    ]
    for name, each in plant.channels.items():
        lines += [f'[sensors.r1.signals.{name}]\nsource = "plc"\ntable = "input"\naddress = {each.address}']
        lines += [f'type = "{each.codec.type}"\nunit = "{each.conditioning.unit}"']
        if each.conditioning.card:
            lines += [f'card = "{each.conditioning.card}"\nrange = {list(each.conditioning.range)}']
    return "\n".join(lines)


async def doubts(tmp_path, plant, steps, moves=lambda name: True):
    """For each step, the signals that are said to stand still."""
    async with Device() as plc:
        (tmp_path / "site.toml").write_text(site_on(plc.url, plant))
        site = load_installation(tmp_path / "site.toml")
        acquisition, found = Acquisition(site.sensors["r1"].bindings), []
        for step in range(steps):
            plant.step()
            for name, each in plant.channels.items():
                if not step or moves(name):
                    plc.memory[1]["input"].update(enumerate(each.registers(plant.signal(name)), each.address))
            await site.sources["plc"].probe()
            readings = acquisition.take(step)[1]
            found.append({name for name, each in readings.items() if "not moved" in (each.reason or "")})
    return found


async def test_failure_18_signals_that_never_move_are_doubted_from_the_hundredth_reading(tmp_path):
    plant = SimulatedPlant("cstr")
    found = await doubts(tmp_path, plant, 100, moves=lambda name: False)
    assert not found[98] and found[99] >= set(plant.model.measurements)


async def test_a_steady_input_is_not_doubted_while_its_plc_shows_life(tmp_path):
    plant = SimulatedPlant("cstr")
    assert not any(await doubts(tmp_path, plant, 110, moves=lambda name: name in plant.model.measurements))


@pytest.mark.parametrize("name", PLANTS)
async def test_no_simulated_plant_raises_a_false_alarm(tmp_path, name):
    assert not any(await doubts(tmp_path, SimulatedPlant(name), 130))


@pytest.mark.parametrize(("keys", "is_good"), [("", False), ("frozen_after = 0", True)])
async def test_the_estimate_of_a_stopped_plc_is_not_good(tmp_path, keys, is_good):
    async with rigged(tmp_path, config(signal_keys=keys)) as rig:
        rig.plant.step = lambda: None
        await rig.step(105)
        assert ((await rig.get())["quality"] == "good") == is_good


@pytest.mark.parametrize(
    ("noise", "before", "still", "is_doubted"),
    [
        (0.3, [], 500, True),
        (0.1, [], 500, False),  # within one count
        (0.3, [], 0, False),  # a meter at its cut-off
        (0.3, [508, 500, 492, 500, 508], 500, False),  # the card steps by eight counts
        (0.3, [900], 500, True),
    ],
)
def test_only_noise_that_spans_several_steps_has_to_show(noise, before, still, is_doubted):
    check = StandstillCheck(Slot("", resolution=1), Conditioner(Conditioning(scale=0.1), "K"), noise, 20)
    verdicts = [check.observe(Reading(raw, time)) for time, raw in enumerate([*before, *[still] * 100])]
    assert verdicts[-1] == is_doubted and not any(verdicts[:-1])
    assert not check.observe(Reading(still + 1, 999))
