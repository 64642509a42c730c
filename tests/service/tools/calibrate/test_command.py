import json
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from softgauge.tools.calibrate import study
from tests.service.tools.calibrate.conftest import write_run

pytestmark = pytest.mark.usefixtures("folder")
REFERENCE = ("--reference", "inside=true_inside")


def values(summary):
    return {each["name"]: each["value"] for each in summary["fitted"]}


def roles(summary):
    return [(each["run"], each["used_for"], each["steps"]) for each in summary["runs"]]


def test_with_no_flags(softgauge):
    outcome = softgauge("calibrate", "tank.toml", "a.csv", "--out", "new.toml")
    assert outcome.code == 0 and "300 rows" in outcome.err
    for words in ("fitted to 210 steps", "not determined", "validation", "no reference", "wrote new.toml"):
        assert words in outcome.out
    text = Path("new.toml").read_text()
    sensor = tomllib.loads(text)["sensors"]["tank"]
    assert sensor["parameters"] == {"gain": pytest.approx(2, rel=0.05), "loss": pytest.approx(0.1, rel=0.05)}
    assert sensor["signals"]["wall"]["noise"] == pytest.approx(100, rel=0.2)  # in the signal's unit
    assert all(comment in text for comment in ("# The tank by the door.", "# ours", "# from the data sheet"))


def test_a_parameter_that_leaves_its_declared_range_is_pointed_out(calibrated):
    text = Path("tank.toml").read_text().replace('loss = "12 1/min"', "loss = 0.1\ngain = { sd = 0.1 }")
    Path("tank.toml").write_text(text)
    assert calibrated("tank.toml", "a.csv", "--out", "new.toml")["warnings"][0].endswith("plausible: gain")


def test_the_validation_score_is_what_replay_gives_for_the_written_file(calibrated, softgauge):
    summary = calibrated("tank.toml", "a.csv", "--validate", "b.csv", *REFERENCE, "--out", "new.toml")
    assert roles(summary) == [("a", "fit", 300), ("b", "validation", 300)]
    for label, config in (("before", "tank.toml"), ("after", "new.toml")):
        replayed = json.loads(softgauge("replay", config, "b.csv", "--out", "b.out", "--json").out)
        rmse = summary["runs"][1][label]["scores"][0]["rmse"]
        assert rmse == pytest.approx(replayed["runs"][0]["scores"][0]["rmse"], rel=1e-6)
    assert rmse < 0.2 * summary["runs"][1]["before"]["scores"][0]["rmse"]


def test_data_kept_out_and_true_columns_have_no_say(calibrated):
    first = calibrated("tank.toml", "a.csv", "--out", "new.toml")
    late = pl.col("time") >= 210
    changed = pl.when(late).then(pl.col("TT1") + 300).otherwise("TT1").alias("TT1")
    pl.read_csv("a.csv").with_columns(changed, true_inside=0.0).write_csv("a.csv")
    second = calibrated("tank.toml", "a.csv", "--out", "new.toml")
    assert second["fitted"] == first["fitted"] and second["runs"][1] != first["runs"][1]
    assert first["reference_values"] == 0


def test_files_that_are_not_one_run_are_taken_apart_and_the_last_is_kept_out(calibrated):
    summary = calibrated("tank.toml", "a.csv", "b.csv", "c.csv", "--out", "new.toml")
    assert roles(summary) == [("a", "fit", 300), ("b", "fit", 300), ("c", "validation", 300)]
    summary = calibrated("tank.toml", "a.csv", "b.csv", "--hold-back", 0, "--out", "new.toml")
    assert "no data was kept out" in summary["warnings"][0]


def test_laboratory_samples_are_references(calibrated):
    data = write_run("a.csv", 0)
    samples = {"taken_at": data["time"][::9], "variable": "inside", "value": data["inside"][::9], "sd": 0.05}
    pl.DataFrame(samples).write_csv("lab.csv")
    summary = calibrated("tank.toml", "a.csv", "--samples", "lab.csv", "--out", "new.toml")
    assert values(summary)["lag"] == pytest.approx(8, rel=0.03) and "inside.scatter" not in values(summary)
    assert [each["after"]["scores"][0]["points"] for each in summary["runs"]] == [24, 10]


def test_samples_signals_and_validation_data_that_are_of_no_use_are_named(calibrated):
    Path("lab.csv").write_text("taken_at,variable,value\n50,inside,9\n3650,inside,9\n")
    pl.read_csv("a.csv").with_columns(pl.col("TT1") * 1000).write_csv("a.csv")
    pl.read_csv("b.csv").with_columns(TT1=pl.lit("Bad")).write_csv("b.csv")
    options = ["--samples", "lab.csv", "--fit", "noise", "--out", "new.toml"]
    warnings = "\n".join(calibrated("tank.toml", "a.csv", "--validate", "b.csv", *options)["warnings"])
    for words in ("1 sample, first at lab.csv, line 3", "check the signal's unit", "nothing was checked"):
        assert words in warnings


def test_set_values(calibrated):
    write_run("b.csv", 1, gain=3.0)
    settings = ["--set", "a:gain=2", "--set", "b:gain=3", "--set", "lag=8"]
    summary = calibrated(
        "tank.toml", "a.csv", "--validate", "b.csv", *settings, *REFERENCE, "--out", "new.toml"
    )
    assert summary["not_fitted"] == ["gain", "lag"]
    assert summary["runs"][1]["after"]["scores"][0]["rmse"] < 0.3
    written = tomllib.loads(Path("new.toml").read_text())["sensors"]["tank"]["parameters"]
    assert list(written) == ["loss", "lag"]
    assert (written["loss"]["value"], written["lag"]) == (pytest.approx(0.1, rel=0.03), 8)


def test_a_calibration_that_makes_things_worse_says_so(calibrated):
    calibrated("tank.toml", "a.csv", *REFERENCE, "--out", "good.toml")
    rows = pl.read_csv("a.csv")
    rows.with_columns(pl.col("true_inside").shift(15)).write_csv("a.csv")
    summary = calibrated("good.toml", "a.csv", "--validate", "b.csv", *REFERENCE, "--out", "new.toml")
    assert any("inside got worse on the data kept out" in line for line in summary["warnings"])


@pytest.mark.parametrize(
    ("gain", "options", "narrowed"), [(2.0, REFERENCE, True), (3.0, REFERENCE, False), (2.0, (), False)]
)
def test_the_band_is_narrowed_only_if_other_data_bears_it_out(calibrated, gain, options, narrowed):
    doubted = "gain = { sd = 0.5 }\nlag = { value = 8, sd = 1 }\nloss = 0.1"
    Path("tank.toml").write_text(Path("tank.toml").read_text().replace('loss = "12 1/min"', doubted))
    write_run("b.csv", 1, gain=gain)
    calibrated("tank.toml", "a.csv", "--validate", "b.csv", *options, "--out", "new.toml")
    sd = tomllib.loads(Path("new.toml").read_text())["sensors"]["tank"]["parameters"]["gain"]["sd"]
    assert sd < 0.05 if narrowed else sd == 0.5


def test_the_report_leads_with_what_changed(softgauge):
    lines = softgauge("calibrate", "tank.toml", "a.csv", "--out", "new.toml").out.splitlines()
    assert [line.split()[0] for line in lines[2:7]] == ["changed", "gain", "loss", "wall.noise", "wall.drift"]
    assert "as before, since not determined by the data: lag" in lines[8:]


def test_a_dead_time_and_correlations_are_written_and_can_be_calibrated_again(calibrated):
    def write_late_run(path, seed, gain):
        write_run(path, seed, gain=gain, start=(0, 0))
        rows = pl.read_csv(path).with_columns(pl.col("TT1", "true_inside").shift(6, fill_value=0))
        rows.with_columns(pl.when(pl.col("time") > 0).then("power").otherwise(0).alias("power")).write_csv(
            path
        )

    write_late_run("a.csv", 0, 2.0)
    fit = ["--fit", "parameters,noise,drift,power.delay"]
    calibrated("tank.toml", "a.csv", *REFERENCE, *fit, "--hold-back", 0, "--out", "new.toml")
    write_late_run("b.csv", 1, 3.0)
    calibrated("new.toml", "b.csv", *REFERENCE, "--hold-back", 0, "--out", "again.toml")
    for name in ("new.toml", "again.toml"):
        sensor = tomllib.loads(Path(name).read_text())["sensors"]["tank"]
        assert sensor["signals"]["power"]["delay"] == "6 s" and sensor["correlations"]["loss"]["gain"] > 0.8
    assert sensor["parameters"]["gain"]["value"] == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("lab_noise", [0.02, 2.0])
def test_samples_are_weighed_by_their_scatter_and_do_no_harm(calibrated, softgauge, lab_noise):
    """The laboratory states no sd, and the default of 1 % is far too small for the noisy one."""
    for name, seed in (("a", 0), ("b", 1)):
        data = write_run(f"{name}.csv", seed, 600)
        noise = lab_noise * np.random.default_rng(seed).standard_normal(60)
        times = data["time"][::10]
        columns = {"taken_at": times, "reported_at": times + 5, "value": data["inside"][::10] + noise}
        pl.DataFrame(columns | {"variable": "inside"}).write_csv(f"{name}_lab.csv")
    summary = calibrated("tank.toml", "a.csv", "--samples", "a_lab.csv", "--out", "new.toml")
    written = tomllib.loads(Path("new.toml").read_text())["sensors"]["tank"]["quality"]["sample_sd"]
    assert written["inside"] / summary["sample_sd_factor"] == pytest.approx(lab_noise, rel=0.6)
    errors = []
    for options in ((), ("--samples", "b_lab.csv")):
        replayed = softgauge("replay", "new.toml", "b.csv", *options, "--out", "b.out", "--json")
        errors.append(json.loads(replayed.out)["runs"][0]["scores"][0]["rmse"])
    assert errors[1] < 1.05 * errors[0]


def test_the_time_between_two_files_uses_up_no_steps(calibrated):
    pl.read_csv("b.csv").with_columns(pl.col("time") + 50_000).write_csv("b.csv")
    options = ["--max-steps", 1000, "--hold-back", 0, "--out", "new.toml"]
    summary = calibrated("tank.toml", "a.csv", "b.csv", *REFERENCE, *options)
    assert summary["reference_values"] == 600 and summary["runs"][0]["after"]["quality"]["good"] > 550
    assert [values(summary)[name] for name in ("gain", "lag")] == pytest.approx([2, 8], rel=0.05)


@pytest.mark.slow
def test_a_long_record_is_fitted_in_spans(calibrated):
    write_run("long.csv", 0, 12_000)
    summary = calibrated("tank.toml", "long.csv", *REFERENCE, "--max-steps", 3000, "--out", "new.toml")
    assert "using 3,000 of 12,000 steps, in 3 spans" in summary["notes"][-1]
    assert [values(summary)[name] for name in ("gain", "lag")] == pytest.approx([2, 8], rel=0.03)
    assert summary["runs"][1]["after"]["scores"][0]["points"] == 900


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["a.csv", "--out", "tank.toml"], "it is the input"),
        (["a.csv", "--out", "tank.py"], "it is the input"),
        (["a.csv", "--validate", "b.csv", "--out", "b.csv"], "it is the input"),
        (["a.csv", "--out", "nowhere/new.toml"], "there is no folder"),
        (["absent.csv"], "there is no file absent.csv"),
        (["a.csv", "--fit", "gain,los"], "did you mean 'loss'"),
        (["a.csv", "--hold-back", 1], "--hold-back"),
        (["a.csv", "--hold-back", 0.99], "too few"),
        (["a.csv", "--validate", "a.csv"], "already among"),
        (["a.csv", "--reference", "inside=lab"], "no values of 'lab'"),
        (["a.csv", "--sample-every", "10 s"], "needs --reference or --samples"),
        (["a.csv", *REFERENCE, "--sample-delay", "10 s"], "needs --sample-every or --samples"),
        (["a.csv", *REFERENCE, "--sample-every", "3 kg"], "--sample-every: "),
        (["a.csv", "--per-run", "wall.delay"], "cannot fit for each run"),
        (["a.csv", "--set", "z:gain=1"], "unknown run 'z'"),
    ],
)
def test_mistakes_are_named_and_change_nothing(softgauge, arguments, words):
    Path("new.toml").write_text("an earlier one")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    outcome = softgauge("calibrate", "tank.toml", "--out", "new.toml", *arguments)
    assert (outcome.code, outcome.out) == (2, "") and words in outcome.err
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.slow
def test_other_processes_and_a_cluster_give_the_same_numbers(calibrated, monkeypatch):
    command = ["tank.toml", "a.csv", "b.csv", "c.csv", "--out", "new.toml"]
    alone = calibrated(*command)
    monkeypatch.setattr(study, "_WORTH_WORKERS", -1.0)
    assert calibrated(*command, "--jobs", 2) == alone
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert calibrated(*command, "--scheduler", cluster.scheduler_address) == alone
        assert cluster.scheduler.n_tasks > 2
