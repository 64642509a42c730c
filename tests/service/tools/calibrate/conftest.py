import inspect
import json
from pathlib import Path

import polars as pl
import pytest

from tests.estimators.calibration import tank

CONFIG = """\
# The tank by the door.
version = 1

[sensors.tank]
model = "tank.py:build"  # ours

[sensors.tank.parameters]
loss = "12 1/min"  # from the data sheet

[sensors.tank.signals.power]

[sensors.tank.signals.wall]
column = "TT1"
unit = "mK"
"""


def write_run(path, seed, steps=300, **keys):
    data = tank.recorded(seed, steps, **keys)
    columns = {"time": data["time"], "power": data["power"], "TT1": 1000 * data["wall"]}
    pl.DataFrame(columns | {"true_inside": data["inside"]}).write_csv(path)
    return data


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with tank.toml and the runs a.csv, b.csv and c.csv."""
    monkeypatch.chdir(tmp_path)
    Path("tank.py").write_text("from softgauge import Model\n" + inspect.getsource(tank.build))
    Path("tank.toml").write_text(CONFIG)
    for seed, name in enumerate("abc"):
        write_run(f"{name}.csv", seed)
    return tmp_path


@pytest.fixture
def calibrated(softgauge):
    """The summary of a calibration that has to succeed."""

    def run(*arguments):
        outcome = softgauge(
            "calibrate", *arguments, "--json", *([] if "--jobs" in arguments else ["--jobs", 1])
        )
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)

    return run
