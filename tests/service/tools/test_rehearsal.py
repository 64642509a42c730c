"""A model of the user's own, from its file to a running service, with no PLC."""

import tomllib

import pytest

from softgauge.servers.preflight import load_installation
from softgauge.tools.commissioning.probing import probe
from softgauge.tools.commissioning.review import review
from softgauge.tools.sample_config import sample_config
from softgauge.tools.simulate.rehearsal import Rehearsal, rehearsed_plants
from softgauge_drivers.simulated.site import serve
from softgauge_estimators.plants import PLANTS, load_plant
from tests.service.runtime.support import command, served
from tests.support import free_port, wait_until

TANK = """
from softgauge import Model

model = Model("tank", period="0.1 s", warm_up="1 s", headline="load")
power = model.input("power", "kW", nominal=50, span=(0, 100))
room = model.input("room", "K", nominal=293, noise=0.05)
water = model.state("water", "K", initial=310, drift=0.01)
load = model.parameter("load", "kW", 10, sd=5, drift=2)
gain = model.parameter("gain", "K/kW", 0.5)
model.derivative(water, (room + gain * (power - load) - water) / model.parameter("lag", "s", 1))
model.measure(water, noise=0.02, span=(280, 380))
model.measure(water, name="spare", noise=0.5)
"""
SITE = """
version = 1
[http]
listen = "127.0.0.1:8123"
[storage]
state_dir = "real-state"
[sources.real]
protocol = "modbus"
url = "tcp://plc.invalid:502"

[sensors.boiler]
model = "tank.py:model"
parameters.gain = 0.4
signals.power = { source = "real", address = 7, unit = "W", noise = 200, limits = [0, 90000], delay = 0.2 }
signals.room.value = "68 degF"
signals.water = { source = "real", address = 8, unit = "degF", noise = 0.18, frozen_after = 50 }
signals.wanted = { source = "real", address = 9 }
signals.valve = { source = "real", address = 10 }
write.load = { source = "real", address = 20 }

[sensors.boiler.controllers.heating]
controlled = "water"
manipulated = "power"
setpoint = "wanted"
actuator = "valve"
gain = 1
reset_time = 1

[sensors.second]
model = "tank.py"
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def test_init_keeps_the_tuning_and_nothing_that_reaches_the_real_plant(softgauge, site):
    printed = softgauge("init", site).out
    assert "plc.invalid" not in printed and "real-state" not in printed and "8123" not in printed
    document = tomllib.loads(printed)
    assert document["storage"]["state_dir"] == "softgauge-rehearsal"
    boiler = document["sensors"]["boiler"]
    assert "write" not in boiler and boiler["parameters"] == {"gain": 0.4}
    signals = boiler["signals"]
    assert signals.keys() == {"power", "room", "water", "wanted", "valve"}
    assert signals["water"].items() >= {"unit": "degC", "noise": 0.1, "frozen_after": 50}.items()
    assert signals["power"].items() >= {"unit": "kW", "noise": 0.2, "limits": [0, 90], "delay": 0.2}.items()
    assert signals["valve"]["node"] == signals["power"]["node"]
    assert signals["wanted"]["value"] == pytest.approx(293.15 + 0.4 * 40)
    assert "spare" in document["sensors"]["second"]["signals"]

    (elsewhere := site.parent / "elsewhere").mkdir()
    (elsewhere / "rehearsal.toml").write_text(printed)
    assert softgauge("check", elsewhere / "rehearsal.toml").code == 0
    assert tomllib.loads(softgauge("init", elsewhere / "rehearsal.toml").out) == document


async def test_the_served_plants_are_the_configured_ones_and_take_their_changes(site):
    changes = ["load+=10@1", "power=60@2"]
    plants, origins = rehearsed_plants([str(site)], Rehearsal(changes=changes), speed=1e-6)
    for plant in plants:
        for _ in range(200):
            plant.step()
    async with serve(plants, modbus_port=0, opcua_port=0) as servers:
        text = sample_config(plants, servers.modbus_url, servers.opcua_url, origins)
        site.write_text(text.replace("protocol =", "timeout = 60\nprotocol ="))
        installation = load_installation(site)
        report = review(installation)
        await probe(installation, report)
    assert not report.problems
    read = {(row.sensor, row.name): row.model_value for row in report.tags}
    assert read["boiler", "signals.water"] == pytest.approx(293.15 + 0.4 * 40, abs=0.5)
    assert read["second", "signals.water"] == pytest.approx(293 + 0.5 * 40, abs=0.1)
    assert read["second", "signals.power"] == 60


def test_a_model_that_never_rests_starts_at_its_initial_values(softgauge, tmp_path):
    (tmp_path / "sump.py").write_text(
        'from softgauge import Model\nmodel = Model("sump")\nlevel = model.state("level", "m", initial=1)\n'
        "model.derivative(level, 0.5)\nmodel.measure(level, noise=0.01)"
    )
    (plant,), _ = rehearsed_plants([str(tmp_path / "sump.py")], Rehearsal(), speed=1)
    plant.step()
    assert plant.truth()["level"] == pytest.approx(1.5)
    (tmp_path / "sump.toml").write_text(softgauge("init", tmp_path / "sump.py").out)
    assert "warning" not in softgauge("check", tmp_path / "sump.toml").out


def test_a_users_batch_repeats_after_its_duration(site):
    site.with_name("tank.py").write_text(TANK.replace("headline=", "batch=True, headline="))
    (plant,), _ = rehearsed_plants([str(site)], Rehearsal("second", duration="2 s"), speed=1)
    running = [plant.step() or plant.signal("batch_running") for _ in range(61)]
    assert running == [0] * 9 + [1] * 21 + [0] * 10 + [1] * 21


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate site.toml --serve --change lod=5", "did you mean 'load'"),
        ("simulate site.toml --serve --change load", "NAME=VALUE@TIME"),
        ("simulate site.toml --serve --change load=5m", "cannot convert"),
        ("simulate site.toml --serve --duration 5", "the length of a batch"),
        ("simulate tank.py --serve --scenario steady", "has no scenarios"),
        ("init site.toml --sensor boile", "did you mean 'boiler'"),
        ("init gone.py", "there is no model file"),
        ("demo tank.py tank.py:model", "a sensor named 'tank' too"),
    ],
)
def test_mistakes_are_named(softgauge, site, monkeypatch, arguments, message):
    monkeypatch.chdir(site.parent)
    outcome = softgauge(*arguments.split())
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.parametrize("name", PLANTS)
def test_every_built_in_plant_can_be_made_to_differ_from_its_model(name):
    plant = load_plant(name)
    (upset,) = [each for each in plant.upsets if each.is_model_error]
    assert upset.name in plant.simulator().model.parameters
    declared = plant.build().parameters.get(upset.name)
    assert declared is None or (declared.drift, declared.sd) == (None, None)


def load_when_good(http, condition):
    def look():
        state = http.get("/api/v1/sensors/tank").json()
        return state["quality"] == "good" and condition(state["estimates"]["load"]["value"])

    return wait_until(look)


@pytest.mark.slow
def test_a_model_file_goes_through_init_serve_and_run(softgauge, site):
    modbus, opcua, live = free_port(), free_port(), site.with_name("live.toml")
    text = softgauge("init", site.with_name("tank.py")).out
    text = text.replace(":5020", f":{modbus}").replace(":4841", f":{opcua}")
    live.write_text(text.replace("\nunit =", "\nstale_after = 60\nfrozen_after = 0\nunit ="))
    ports = "--modbus-port", modbus, "--opcua-port", opcua
    with (
        command(site.parent / "plant.log", "simulate", live, "--serve", "--change", "load=25@2s", *ports),
        served(site.parent, "run", live, "--opcua", "127.0.0.1:0") as (_, http),
    ):
        assert load_when_good(http, lambda load: abs(load - 25) < 1)
    assert (site.parent / "softgauge-rehearsal").is_dir()


@pytest.mark.slow
def test_the_demo_takes_a_model_file_and_its_laboratory_answers_a_wrong_model(site):
    options = "--change", "load=20@1s", "--speed", 5, "--opcua", "127.0.0.1:0"
    with served(site.parent, "demo", site.with_name("tank.py"), *options) as (_, http):
        assert load_when_good(http, lambda load: abs(load - 20) < 1)
        assert http.get("/api/v1/sensors/tank/samples").json() == []
        button = "Make the model wrong: 10% more gain"
        http.post("/api/v1/demo/tank", json={"upsets": {button: True}}).raise_for_status()
        samples = wait_until(lambda: (got := http.get("/api/v1/sensors/tank/samples").json())[1:] and got)
    assert [each["value"] for each in samples] == pytest.approx([20] * len(samples), abs=1)
    assert all(each["variable"] == "load" and each["reported_at"] > each["taken_at"] for each in samples)
    assert (site.parent / "log").read_text().startswith("Starting the demo")
