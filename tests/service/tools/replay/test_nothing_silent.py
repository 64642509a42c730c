"""Runs that would look sound, though the sensor saw or said something other than the user thinks."""

from pathlib import Path

import polars as pl
import pytest

from tests.service.tools.replay.conftest import CONFIG, MODEL


def change_model(old, new):
    assert old in MODEL
    Path("tank.py").write_text(MODEL.replace(old, new))


def test_an_optional_input_that_is_not_found_is_told(replay, data):
    change_model('"power", "W"', '"power", "W", nominal=5, optional=True')
    assert "nominal" not in replay("run.csv").told
    told = replay(data.rename({"power": "powr"})).told
    assert "power is not in the data, so it stands at its nominal 5 W" in told


def test_a_signal_that_the_configuration_leaves_out_is_told(replay, data):
    change_model("    return model", "    model.measure(inside, noise=0.1)\n    return model")
    Path("tank.toml").write_text(CONFIG + '[sensors.tank.signals.wall]\ncolumn = "wall"\n')
    both = data.rename({"true_inside": "inside"})
    assert "running without inside: in the data, but not among" in replay(both).told
    assert "running without" not in replay(both, "--reference", "inside=inside").told


def test_a_unit_that_only_the_configuration_gives_is_told(replay, data):
    Path("tank.toml").write_text(CONFIG + '[sensors.tank.signals.power]\nunit = "kW"\n')
    assert "read as the configuration says: power in kW" in replay("run.csv").told
    assert "as the configuration says" not in replay(data.rename({"power": "power [W]"})).told


def test_a_missing_signal_does_not_borrow_the_column_of_its_namesake(softgauge, data):
    change_model("    return model", '    model.measure(inside, name="Wall", noise=0.1)\n    return model')
    outcome = softgauge("replay", "tank.toml", "run.csv", "--out", "out.csv")
    assert outcome.code == 2
    assert "'wall' and 'Wall' would both be read from the column 'wall'" in outcome.err


def test_advice_that_holds_is_not_written_as_good(replay, data):
    Path("tank.toml").write_text(
        CONFIG + '[sensors.tank.controllers.heat]\ncontrolled = "inside"\nmanipulated = "power"\n'
        'setpoint = "target"\ngain = 2\nreset_time = 50\nlimits = [0, 100]\n'
        '[sensors.tank.signals.target]\ncolumn = "target"\n'
    )
    target = pl.when(pl.col("time") < 150).then(pl.lit("302")).otherwise(pl.lit("Bad"))
    rows = replay(data.with_columns(target=target)).rows
    assert rows["quality", "heat_quality"].rows()[149:151] == [("good", "good"), ("good", "uncertain")]


@pytest.mark.parametrize("name", ["out.xlsx", "out.csv.gz"])
def test_text_is_not_written_under_the_name_of_another_format(softgauge, data, name):
    outcome = softgauge("replay", "tank.toml", "run.csv", "--out", name)
    assert (outcome.code, "plain .csv" in outcome.err, Path(name).exists()) == (2, True, False)


def test_a_sample_without_a_time_is_named(softgauge, data):
    Path("lab.csv").write_text("taken_at,reported_at,variable,value,sd\n,50,inside,301,0.1\n")
    outcome = softgauge("replay", "tank.toml", "run.csv", "--samples", "lab.csv", "--out", "out.csv")
    assert "lab.csv, line 2: taken_at is empty" in outcome.err
