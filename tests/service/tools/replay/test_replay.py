import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from softgauge import Frame, Quality, Reading, Sample
from softgauge.config import load_target
from softgauge_drivers.historian import frames
from tests.service.tools.replay.conftest import CONFIG
from tests.support import ROOT, real_data

TIME = pl.col("time")


def samples(*rows):
    Path("lab.csv").write_text("\n".join(["taken_at,reported_at,variable,value,sd", *rows]))
    return "--samples", "lab.csv"


def test_the_output_is_what_the_sensor_says_step_by_step(replay, data, monkeypatch):
    monkeypatch.setattr(frames, "CHUNK_STEPS", 33)
    sensor = load_target("tank.toml")[1].build()
    results = [
        sensor.step(Frame(time, {"power": power, "wall": wall})) for time, power, wall, _ in data.rows()
    ]
    rows, summary, told = replay("run.csv")
    assert rows.columns == ["time", "quality", "inside", "inside_sd", "wall", "wall_sd"]
    assert rows["time"].to_list() == data["time"].to_list()
    assert rows["quality"].to_list() == [result.quality for result in results]
    assert rows["inside"].to_list() == [result.values[0] for result in results]
    assert rows["inside_sd"].to_list() == [result.sds[0] for result in results]
    assert "run.csv: utf-8 text with commas, 200 rows" in told
    errors = (rows["inside"] - data["true_inside"]).to_numpy()
    [score] = summary["scores"]
    assert score["points"] == 200
    assert (score["rmse"], score["bias"]) == pytest.approx((np.sqrt(np.mean(errors**2)), errors.mean()))
    assert score["coverage"] == np.mean(abs(errors) <= 1.96 * rows["inside_sd"].to_numpy())


def test_neither_the_reference_nor_the_future_reaches_the_sensor(replay, data):
    jittered = data.with_columns(TIME + (TIME % 3) * 0.04)
    whole = replay(jittered).rows
    assert_frame_equal(replay(jittered.drop("true_inside")).rows, whole, check_exact=True)
    assert_frame_equal(replay(jittered.head(101)).rows, whole.head(101), check_exact=True)


def test_a_german_export_in_two_files_gives_the_same_estimates(replay, data):
    plain = replay("run.csv").rows
    Path("plant.toml").write_text(CONFIG + '[sensors.tank.signals.wall]\ncolumn = "TI 1"\nunit = "degC"\n')
    dated = data.with_columns(pl.from_epoch(TIME + 1706702400).dt.to_string("%d.%m.%Y %H:%M:%S"))
    walls = dated.select("time", (pl.col("wall") - 273.15).alias("ti_1"))
    Path("wall.txt").write_bytes(walls.write_csv(separator=";", decimal_comma=True).encode("utf-16"))
    powers = dated.select("time", tag=pl.lit("Power [kW]"), value=pl.col("power") / 1000)
    changes = powers.filter(pl.col("value").diff().fill_null(1) != 0)
    rows, _, told = replay("wall.txt", changes, "--on-change", "power", target="plant.toml")
    assert rows["time"].to_list() == dated["time"].to_list()
    assert_frame_equal(rows.drop("time"), plain.drop("time"), rel_tol=1e-9)
    assert "the file says kW, not W; converted" in told


@pytest.mark.parametrize("word", ["I/O Timeout", None])
def test_a_lost_input_is_never_good_and_a_bad_estimate_is_empty(replay, data, word):
    power = (
        pl.when(TIME.is_between(60, 150)).then(pl.lit(word, pl.String)).otherwise(pl.col("power").cast(str))
    )
    rows, summary, _ = replay(data.with_columns(power=power), "--reasons")
    assert "good" not in rows["quality"][62:151]
    assert rows.row(140)[1:4] == ("bad", None, None)
    assert (word or "stale") in rows["reasons"][140]
    assert summary["scores"][0]["unanswered"] == (rows["quality"] == "bad").sum()


def test_a_slow_signal_is_good_between_its_values_and_not_after_its_last(replay, data):
    rows, _, told = replay(data.with_columns(wall=pl.when((TIME % 10 == 0) & (TIME <= 20)).then("wall")))
    assert set(rows["quality"][12:45]) == {"good"}
    assert "good" not in rows["quality"][46:]
    assert "wall: logged every 10 s" in told


def test_set_gives_initial_values_parameters_and_constant_inputs(replay, data):
    given = ["--set", "inside=30 degC", "--set", "gain=0.02", "--set", "power=0.01 kW"]
    rows = replay(data.drop("power"), "--estimator", "open_loop", *given).rows
    expected = 310 - (310 - 303.15) * np.exp(-np.arange(200) / 50)
    assert rows["inside"].to_numpy() == pytest.approx(expected, abs=1e-4)
    assert rows["inside_sd"].null_count() == 200


def test_a_sample_acts_from_its_report_and_ends_as_if_it_had_been_on_time(replay, data):
    sample = f"inside,{data['true_inside'][100]},0.01"
    without = replay("run.csv").rows["inside"]
    late = replay("run.csv", *samples(f"100,110,{sample}")).rows["inside"]
    prompt = replay("run.csv", *samples(f"100,100,{sample}")).rows["inside"]
    assert (late != without).arg_max() == 110
    assert (prompt != without).arg_max() == 100
    assert late[110:].to_list() == pytest.approx(prompt[110:].to_list(), abs=1e-9)


def test_the_fate_of_every_sample_is_told(replay, data):
    rows = ["0,0,inside,300.5,0.1", "0,5,inside,300.5,0.1", "-50,9,inside,300,", "20,30,inside,3000,"]
    _, summary, told = replay(data.drop("true_inside"), *samples(*rows, "150,900,inside,304,"))
    statuses = [sample["status"] for sample in summary["samples"]]
    assert statuses == ["applied", "duplicate", "refused", "held", "not used"]
    assert "lab.csv, line 4: sample refused" in told
    assert "lab.csv, line 5: sample held: implausible" in told


def test_a_sample_is_not_scored_against_an_estimate_that_knows_it(replay, data):
    bare = data.drop("true_inside")
    value = replay(bare).rows["inside"][20] + 0.2
    summary = replay(bare, *samples(f"20,20,inside,{value},0.001")).summary
    assert summary["scores"][0]["bias"] == pytest.approx(-0.2, abs=0.05)


def test_each_file_is_a_batch_unless_a_signal_tells(replay, data):
    Path("tank.toml").write_text(CONFIG + "options = { batch = true }\n")
    alone = replay("run.csv").rows.drop("time")
    rows, _, told = replay(data, data.with_columns(TIME + 300))
    assert_frame_equal(rows.drop("time").tail(200), alone)
    assert set(rows["quality"][200:300]) == {"bad"}
    assert "a new batch starts" in told
    rows = replay(data.with_columns(batch_running=TIME.is_between(20, 150))).rows
    assert rows.filter(pl.col("quality") != "bad")["time"].to_list() == list(range(20, 151))


def test_an_exported_history_reproduces_the_live_estimates(replay, data):
    Path("tank.toml").write_text(CONFIG + '[sensors.tank.signals.wall]\ncolumn = "TI 1"\nunit = "degC"\n')
    sensor, start, rows, latest = load_target("tank.toml")[1].build(), 1767225600.123456, [], {}
    for step, power, wall, _ in data.filter(TIME % 17 != 5).rows():  # with missed ticks
        now = start + step + 0.003 * (step % 4)
        latest["power"] = Reading(power, now - 0.2, Quality.UNCERTAIN if step == 40 else Quality.GOOD)
        if not 60 < step < 70:  # else the old reading stands
            latest["wall"] = Reading.bad(now, "timeout") if step == 90 else Reading(wall, now - 0.31)
        if step == 100:
            sensor.reset()
        if step == 150:
            sensor.add_sample(Sample("inside", 309.5, start + 130, 0.1))
        result = sensor.step(Frame(now, dict(latest)))
        row = {"time": f"{datetime.fromtimestamp(now, UTC):%Y-%m-%dT%H:%M:%S.%fZ}", "quality": result.quality}
        for name, (value, time, quality, _) in latest.items():
            row |= {
                f"signal.{name}": value,
                f"signal.{name}.quality": quality,
                f"signal.{name}.age": now - time,
            }
        rows.append(row | {"inside": result.values[0], "event": "reset" if step == 100 else None})
    live = pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)
    lab = samples(f"{start + 130},{start + 149.5},inside,309.5,0.1")
    compared = ["time", "quality", "inside"]
    assert_frame_equal(replay(live, *lab).rows[compared], live[compared], rel_tol=1e-9)


def test_a_built_in_plant_and_a_measurement_withheld_as_a_reference(softgauge, replay):
    softgauge("simulate", "cstr", "--duration", "20 min", "--noise", "--out", "cstr.csv")
    held_out = replay("cstr.csv", "--reference", "jacket_temperature", target="cstr")
    absent = replay(pl.read_csv("cstr.csv").drop("jacket_temperature"), target="cstr")
    assert_frame_equal(held_out.rows, absent.rows)
    assert "running without jacket_temperature" in absent.told
    assert {score["variable"]: score["rmse"] for score in held_out.summary["scores"]}[
        "jacket_temperature"
    ] < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tank.toml nowhere.csv --out out.csv", "there is no file nowhere.csv"),
        ("cstr run.csv --out out.csv", "unknown column 'feed_flow'"),
        ("tank.toml run.csv --out run.csv", "it is the input"),
        ("tank.toml run.csv --out tank.py", "it is the input"),
        ("tank.toml run.csv --out out.csv --report tank.toml", "it is the input"),
        ("tank.toml run.csv --out out.csv --report out.csv", "cannot both"),
        ("tank.toml run.csv --out out.csv --estimator ekff", "did you mean 'ekf'"),
        ("tank.toml run.csv --out out.csv --sensor pump", "unknown sensor 'pump'"),
        ("tank.toml run.csv --out out.csv --set gain", "write NAME=VALUE"),
        ("tank.toml run.csv --out out.csv --set gian=1", "did you mean 'gain'"),
        ("tank.toml run.csv --out out.csv --set inside=3kg", "cannot convert"),
        ("tank.toml run.csv --out out.csv --set other:gain=1", "unknown run 'other'"),
        ("tank.toml run.csv --out out.csv --reference outside=x", "unknown estimate 'outside'"),
        ("tank.toml run.csv --out out.csv --on-change powder", "unknown signal 'powder'"),
        ("tank.toml run.csv --out out.csv --timezone Berlin", "unknown time zone"),
        ("tank.toml run.csv --out out.csv --each", "--out must be a folder"),
    ],
)
def test_a_mistake_is_named_and_no_file_changes(softgauge, data, arguments, message):
    Path("out.csv").write_text("earlier estimates")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    outcome = softgauge("replay", *arguments.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_the_heater_board_without_its_second_thermometer(softgauge, tmp_path):
    runs, errors = sorted(real_data("tclab").glob("*.csv")), []
    for run in runs:
        measured = np.genfromtxt(run.read_text().split(), delimiter=",", names=True)
        pl.DataFrame({name: measured[name] for name in ("Time", "T1", "Q1")}).write_csv(tmp_path / "run.csv")
        arguments = [ROOT / "examples" / "tclab.toml", tmp_path / "run.csv", "--out", tmp_path / "out.csv"]
        assert json.loads(softgauge("replay", *arguments, "--json").out)["runs"][0]["scores"] == []
        rows = pl.read_csv(tmp_path / "out.csv")
        errors.append(
            np.sqrt(np.mean((np.interp(measured["Time"], rows["time"], rows["T2"]) - measured["T2"]) ** 2))
        )
    assert len(errors) == 6
    assert np.mean(errors) < 0.6
