"""A chemostat whose growth is inhibited by its substrate, and a model that assumes Monod's law."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.integrate import odeint

from softgauge.config import load_target

pytestmark = pytest.mark.slow

MODEL = """
from softgauge import Model

def build(learned):
    model = Model("chemostat", period="6 min", time_unit="h")
    dilution = model.input("dilution", "1/h", nominal=0.15)
    feed = model.input("feed", "g/L", nominal=8)
    x = model.state("x", "g/L", initial=3.5, initial_sd=0.3, bounds=(0, None))
    s = model.state("s", "g/L", initial=1, initial_sd=0.3, bounds=(0, None))
    fastest = model.parameter("fastest", "1/h", 0.35, sd=0.3, relative=True)
    growth = fastest * s / (model.parameter("half", "g/L", 1, sd=0.5, relative=True) + s)
    if learned:
        growth = growth * model.learned("correction", "1", 1, of={s: (0, 12)}, sd=0.5, relative=True)
    model.derivative(x, (growth - dilution) * x)
    model.derivative(s, dilution * (feed - s) - 2 * growth * x)
    model.measure(x, noise=0.05)
    return model
"""
CONFIG = 'version = 1\n[sensors.tank]\nmodel = "chemostat.py:build"\noptions.learned = {}\n'


def record(path, seed, feeds=(5, 11), hours=160):
    """Short bursts of a high dilution drive the substrate up to where it inhibits."""
    random = np.random.default_rng(seed)
    state, rows = np.array([3.5, 1.0]), []

    def slope(state, time, dilution, feed):
        x, s = state
        growth = 0.6 * s / (1.5 + s + s**2 / 3)
        return [(growth - dilution) * x, dilution * (feed - s) - 2 * growth * x]

    for number in range(hours // 4):
        dilution = random.uniform(0.25, 0.42) if number % 3 == 1 else random.uniform(0.05, 0.16)
        held = dilution, random.uniform(*feeds)
        *states, state = odeint(slope, state, np.linspace(0, 4, 41), held)
        rows += [(*held, *each) for each in states]
    dilution, feed, x, s = np.array(rows).T
    columns = {"time": 360 * np.arange(len(x)), "dilution": dilution, "feed": feed, "true_s": s}
    lab = np.where(np.arange(len(s)) % 20 == 0, random.normal(s, 0.05), np.nan)
    pl.DataFrame(columns | {"x": random.normal(x, 0.05), "lab": lab}).fill_nan(None).write_csv(path)
    return s


def test_a_learned_term_mends_a_wrong_rate_law_and_knows_its_range(
    calibrated, softgauge, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("chemostat.py").write_text(MODEL)
    highest = record("fit.csv", 0).max()
    truth = record("unseen.csv", 1)
    errors = {}
    for learned in ("false", "true"):
        Path("first.toml").write_text(CONFIG.format(learned))
        summary = calibrated("first.toml", "fit.csv", "--reference", "s=lab", "--out", "new.toml")
        assert softgauge("replay", "new.toml", "unseen.csv", "--out", "out.csv").code == 0
        errors[learned] = np.sqrt(np.mean((pl.read_csv("out.csv")["s"].to_numpy() - truth) ** 2))
    print(errors)
    assert summary["warnings"] == []
    assert errors["true"] < 0.5 * errors["false"]

    table = tomllib.loads(Path("new.toml").read_text())["sensors"]["tank"]["functions"]["correction"]
    assert len(table["values"]) == len(table["points"]["s"]) and table["range"]["s"][1] < 1.1 * highest
    truth = record("rich.csv", 2, feeds=(14, 20), hours=48)
    reasons = pl.Series(load_target("new.toml")[1].build().run(pl.read_csv("rich.csv"))["reasons"].tolist())
    flagged = reasons.str.contains("outside the model's range: correction is known only for s").to_numpy()
    assert (truth > 1.3 * highest).any() and flagged[truth > 1.3 * highest].all()
    assert not flagged[(truth < 0.8 * highest) & (truth > 0.5)].any()
