import json
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from benchmarks import learned_plants
from softgauge.tools.learn.naming import tag_for
from tests.estimators.learning.plants import response, wandering
from tests.support import real_data

ROWS = 400


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Written as history.csv, with a reference at every fourth row."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    flow, heat, idle = (wandering(rng, ROWS) for _ in range(3))
    purity = 90 + response(flow, 5, 3) - 2 * heat + 0.1 * rng.normal(size=ROWS)
    tags = {"FI-1.PV [m3/h]": 10 + flow, "2 heat": 50 + heat, "idle": idle, "mode": "auto"}
    table = pl.DataFrame({"time": 60 * np.arange(ROWS), **tags, "purity": purity})
    table.with_columns(pl.when(pl.col("time") % 240 == 0).then("purity")).write_csv("history.csv")
    return table


@pytest.fixture
def learn(softgauge):
    def run(*options, data="history.csv", target="purity"):
        outcome = softgauge("learn", data, "--target", target, "--out", "p.toml", "--json", *options)
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)

    return run


def test_from_a_reference_column_to_a_replay(table, learn, softgauge):
    found = learn("--report", "p.html")
    heat, flow = found["inputs"]
    assert (heat["tag"], flow["name"], flow["unit"]) == ("2 heat", "FI_1_PV", "m3/h")
    assert (heat["gain"], flow["gain"], flow["dead_time"]) == pytest.approx((-2, 1, 300), rel=0.2)
    assert found["left_out"] == {"mode": "has no numbers", "idle": "adds nothing to the others"}
    assert (found["kept_out"]["beats_last_lab_value"], found["warnings"]) == (True, [])
    page = Path("p.html").read_text()
    assert (page.count("<svg"), "last lab value" in page, "http" in page) == (2, True, False)

    replayed = softgauge("replay", "p.toml", "history.csv", "--out", "out.csv", "--json")
    assert json.loads(replayed.out)["runs"][0]["scores"][0]["rmse"] < 0.15
    assert {"purity", "purity_sd"} <= set(pl.read_csv("out.csv").columns)


def test_a_samples_file_gives_the_unit_and_the_schedule(table, learn, softgauge):
    columns = {"taken_at": "time", "reported_at": pl.col("time") + 600, "variable": pl.lit("QI-7.LAB")}
    table[::8].select(**columns, value="purity", unit=pl.lit("wt%")).write_csv("lab.csv")
    found = learn("--samples", "lab.csv", target="QI-7.LAB")
    assert (found["target"], found["unit"]) == ("QI_7_LAB", "wt%")
    assert (found["references"], found["sample_every"], found["sample_delay"]) == (50, 480, 600)
    replayed = softgauge(
        "replay", "p.toml", "history.csv", "--samples", "lab.csv", "--out", "out.csv", "--json"
    )
    assert sum(each["status"] == "applied" for each in json.loads(replayed.out)["runs"][0]["samples"]) > 45


def test_a_file_without_times_or_header_is_read_again_as_it_was(table, learn, softgauge):
    table.drop("time", "mode").write_csv("bare.txt", include_header=False, separator=" ")
    schedule = ["--sample-every", "20rows", "--sample-delay", "5min"]
    found = learn("--row-period", "1min", *schedule, data="bare.txt", target="column_4")
    assert (found["sample_every"], found["sample_delay"]) == (1200, 300)
    assert softgauge("replay", "p.toml", "bare.txt", "--out", "out.csv").code == 0
    assert (pl.read_csv("out.csv")["column_4"] - table["purity"]).std() < 0.15


def test_a_column_that_holds_each_result_counts_it_once(table, learn):
    pl.read_csv("history.csv").fill_null(strategy="forward").write_csv("held.csv")
    assert learn(data="held.csv")["references"] == 99


def test_it_says_when_the_tags_cannot_beat_the_last_lab_value(table, softgauge):
    slow = np.cumsum(np.random.default_rng(1).normal(size=ROWS))
    table.with_columns(purity=slow).write_csv("history.csv")
    outcome = softgauge("learn", "history.csv", "--target", "purity", "--out", "p.toml")
    assert "does not beat the last lab value" in outcome.out


def test_learning_again_keeps_the_wiring(table, learn):
    learn("--inputs", "2 heat")
    wiring = 'source = "plc"  # mine\ntable = "input"\naddress = 7\n'
    source = '[sources.plc]\nprotocol = "modbus"\nurl = "tcp://127.0.0.1:5020"\n'
    Path("p.toml").write_text(Path("p.toml").read_text() + wiring + source)
    notes = learn()["notes"]
    text = Path("p.toml").read_text()
    assert wiring in text
    assert source in text
    assert set(tomllib.loads(text)["sensors"]["purity"]["signals"]) == {"tag_2_heat", "FI_1_PV"}
    assert "FI_1_PV is a new input: give it a source in p.toml" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "purty"], "purity"),
        (["--inputs", "flw"], "unknown column 'flw'"),
        (["--inputs", "idle,purity"], "purity is the target"),
        (["--inputs", "mode"], "mode has no numbers"),
        (["--target", "mode"], "has 0 usable references"),
        (["--sample-every", "often"], "--sample-every"),
        (["--period", "0s"], "--period: must be more than zero"),
        (["--samples", "few.csv"], "has 2 usable references"),
        (["--out", "history.csv"], "it is the input"),
        (["--out", "site.toml"], "none of its sensors has the model"),
        (["--out", "notes.toml"], "would replace another file"),
        (["--out", "p.json"], "must be different files"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(table, softgauge, options, message):
    Path("site.toml").write_text('version = 1\n[sensors.r101]\nmodel = "cstr"\n')
    Path("few.csv").write_text("taken_at,variable,value\n60,purity,90\n600,purity,91\n9e5,purity,92\n")
    Path("notes.json").write_text("{}")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = softgauge("learn", "history.csv", "--target", "purity", "--out", "p.toml", *options)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("Température (°C)", "Temperature"),
        ("quality", "quality_2"),
        ("x_sd", "x_sd_2"),
        ("温度", "tag"),
        ("a", "a_2"),
    ],
)
def test_any_title_gives_a_valid_name(title, name):
    assert tag_for(title, "°C" if "(" in title else None, {"a"}).name == name


@pytest.mark.slow
@pytest.mark.parametrize("name", learned_plants.TASKS)
def test_real_plants_meet_their_goals(name, softgauge, tmp_path):
    def succeeding(*arguments):
        outcome = softgauge(*arguments)
        assert outcome.code == 0, outcome.err

    scores = learned_plants.run(name, succeeding, real_data("inferential"), tmp_path)
    assert learned_plants.misses(name, scores) == [], scores
