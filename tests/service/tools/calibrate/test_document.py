"""The file that is written."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from softgauge.config import load_config, load_target
from softgauge.tools.calibrate.document import calibrated_text, starting_text
from softgauge_estimators.plants import PLANTS
from softgauge_estimators.readings import Reading

pytestmark = pytest.mark.usefixtures("folder")
CHANGES = {
    "parameters": {"gain": {"value": 2.5}, "loss": {"drift": 0.01}},
    "states": {"wall": {"drift": 0.07}},
    "measurements": {"wall": {"noise": 0.2}},
}


def rewritten(text, out="new.toml", changes=CHANGES, **keys):
    Path("old.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    config, sensor = load_target("old.toml", "tank")
    wired = ["power", "wall"]
    return calibrated_text(
        starting_text(config, sensor, wired), config, sensor, Path(out), changes, wired=wired, **keys
    )


@pytest.mark.parametrize(
    "tables",
    [
        '[sensors.tank]\nmodel = "tank.py:build"\nparameters = { loss = 0.3 }',
        '[sensors.tank]\nmodel = "tank.py:build"\nparameters.loss.value = 0.3\nsignals.wall.unit = "mK"',
        'sensors = { tank = { model = "tank.py:build", parameters = { loss = "18 1/min" } } }',
        '[sensors]\ntank.model = "tank.py:build"\ntank.parameters.loss = 0.3',
        '[sensors.tank]\nmodel = "tank.py:build"\n[sensors.other]\nmodel = "cstr"\n[log]\n'
        "[sensors.tank.parameters.loss]\nvalue = 0.3\n[sensors.tank.signals.power]",
    ],
)
def test_any_way_of_writing_the_tables(tables):
    text = rewritten(f"version = 1\n{tables}\n", intervals={"gain": (2, 3), "loss": (0.1, 0.4)})
    sensor = load_config(Path("new.toml"), text).sensors["tank"].build()
    model = sensor.model
    assert (model.parameters["gain"].value, model.parameters["gain"].drift) == (2.5, None)
    assert (model.parameters["loss"].value, model.parameters["loss"].drift) == (pytest.approx(0.3), 0.01)
    assert (model.states["wall"].drift, model.measurements["wall"].noise) == (0.07, pytest.approx(0.2))
    assert set(sensor.signals) == {"power", "wall"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_keeps_its_comments(encoding):
    text = Path("tank.toml").read_text().replace("door", "Tür").replace("\n", "\r\n")
    assert "# The tank by the Tür." in rewritten(text.encode(encoding))


def test_a_comment_stays_with_the_table_that_it_introduces():
    head = 'version = 1\n[sensors.tank]\nmodel = "tank.py:build"\n[sensors.tank.signals.wall]\n# TT1\n'
    power = "\n# The heater\n[sensors.tank.signals.power]\n"
    other = '\n# The reactor\n\n# by the gate\n[sensors.other]\nmodel = "cstr"\n'
    text = rewritten(head + power + other)
    assert f"# TT1\nnoise = 0.2\n{power}" in text and text.endswith(other)


def test_calibrating_again_replaces_its_own_comments():
    once = rewritten(Path("tank.toml").read_text(), runs=["a"], intervals={"gain": (2, 3), "loss": (0, 1)})
    twice = rewritten(once, runs=["b"], intervals={"gain": (2.4, 2.6), "loss": (0, 1)})
    assert twice == once.replace("on a.", "on b.").replace("2 to 3", "2.4 to 2.6") != once
    assert "# from the data sheet" in twice and "0 to 1" not in twice


def test_relative_paths_lead_to_the_same_places_from_another_folder():
    Path("site/deep").mkdir(parents=True)
    more = """
[sources.dcs]
protocol = "opcua"
certificate = "keys/own.pem"
trusted = "/etc/trusted"
password = { file = "password" }
[sensors.other]
model = "cstr"
[http]
token = { file = "token" }
[storage]
state_dir = "state"
"""
    text = rewritten(Path("tank.toml").read_text() + more, "site/deep/new.toml")
    assert load_config(Path("site/deep/new.toml"), text).storage.state_dir == "../../state"
    document = tomllib.loads(text)
    assert [each["model"] for each in document["sensors"].values()] == ["../../tank.py:build", "cstr"]
    source = document["sources"]["dcs"]
    assert (source["certificate"], source["trusted"]) == ("../../keys/own.pem", "/etc/trusted")
    assert (source["password"], document["http"]["token"]) == (
        {"file": "../../password"},
        {"file": "../../token"},
    )


@pytest.mark.parametrize("plant", PLANTS)
def test_a_plant_reads_its_devices_as_init_does(plant, softgauge):
    config, sensor = load_target(plant)
    ours = load_config(Path("new.toml"), starting_text(config, sensor, sensor.units)).sensors[plant]
    theirs = load_config(Path("init.toml"), softgauge("init", plant).out).sensors[plant]
    assert list(ours.signals) == list(theirs.signals)
    for name, signal in ours.signals.items():
        raw = Reading(1.0 if signal.conditioning.card is None else 9000.0, 0.0)
        assert signal.conditioner(raw).value == pytest.approx(theirs.signals[name].conditioner(raw).value)
        assert signal.rules.accuracy == pytest.approx(theirs.signals[name].rules.accuracy)
        assert signal.conditioning.unit == sensor.units[name]


def test_a_plants_calibration_passes_check_and_replays_the_same_data(softgauge, calibrated):
    softgauge("simulate", "cstr", "--duration", "1 h", "--noise", "--out", "run.csv")
    pl.read_csv("run.csv").drop("jacket_temperature").write_csv("run.csv")
    calibrated("cstr", "run.csv", "--out", "new.toml")
    assert softgauge("check", "new.toml").code == 0
    assert softgauge("replay", "new.toml", "run.csv", "--out", "out.csv").code == 0
    errors = pl.read_csv("out.csv")["c_a"] - pl.read_csv("run.csv")["true_c_a"]
    assert np.abs(errors[100:].to_numpy()).max() < 40
