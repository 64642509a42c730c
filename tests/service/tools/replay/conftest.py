import json
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

MODEL = """
from softgauge import Model

def build(batch=False):
    model = Model("tank", period="1 s", batch=batch, headline="inside")
    power = model.input("power", "W")
    gain = model.parameter("gain", "K/J", 0.01)
    inside = model.state("inside", "K", initial=300, initial_sd=1, drift=0.02)
    wall = model.state("wall", "K", initial=300, initial_sd=1, drift=0.001)
    model.derivative(inside, gain * power - (inside - 300) / 50)
    model.derivative(wall, (inside - wall) / 10)
    model.measure(wall, noise=0.05)
    return model
"""
CONFIG = 'version = 1\n[sensors.tank]\nmodel = "tank.py:build"\n'


class Replayed(NamedTuple):
    rows: pl.DataFrame
    summary: dict
    told: str


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A heated tank in the working folder: tank.py, tank.toml and 200 s of it in run.csv."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.py").write_text(MODEL)
    (tmp_path / "tank.toml").write_text(CONFIG)
    random, inside, wall, rows = np.random.default_rng(1), 300.5, 300.0, []
    for time in range(200):
        power = 20.0 if 30 <= time < 120 else 0.0
        rows.append((time, power, round(wall + random.normal(0, 0.05), 4), inside))
        for _ in range(20):
            inside += (0.012 * power - (inside - 300) / 50) / 20
            wall += (inside - wall) / 200
    frame = pl.DataFrame(rows, ["time", "power", "wall", "true_inside"], orient="row")
    frame.write_csv("run.csv")
    return frame


@pytest.fixture
def replay(softgauge, data):
    """Replay tables or files that are expected to work."""

    def run(*arguments, target="tank.toml"):
        arguments = list(arguments)
        for index, argument in enumerate(arguments):
            if isinstance(argument, pl.DataFrame):
                arguments[index] = f"part{index}.csv"
                argument.write_csv(arguments[index])
        outcome = softgauge("replay", target, *arguments, "--out", "out.csv", "--json")
        assert outcome.code == 0, outcome.err
        rows = pl.read_csv("out.csv", infer_schema_length=None)
        return Replayed(rows, json.loads(outcome.out)["runs"][0], outcome.err)

    return run
