"""Calibrated on some recorded runs, and scored on the others from the files that `replay` writes.

`pytest -s` prints the figures.
"""

from datetime import datetime

import numpy as np
import polars as pl
import pytest

from tests.support import ROOT, real_data

HAND_TUNED_FILTER = {
    "sin_5_50_run_1": 0.15,
    "sin_5_50_run_2": 1.16,
    "step_50_run_1": 0.19,
    "step_50_run_3": 0.52,
    "sin_2_50_run_1": 0.67,
    "sin_50_50_run_1": 0.43,
}
"""RMSE of T2 for the Kalman filter that docs/evidence.md describes."""
CHARGES = {"F4": (1.344, 10), "F5": (1.344, 3), "F7": (1.828, 2)}
YEAST = ROOT / "examples" / "yeast.toml"


def rmse(times, values, at, truth):
    return float(np.sqrt(np.mean((np.interp(at, times, values) - truth) ** 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fitted",
    [
        ["sin_5_50_run_1"],
        ["sin_5_50_run_1", "step_50_run_3", "sin_2_50_run_1"],
        ["sin_5_50_run_2", "step_50_run_1", "sin_50_50_run_1"],
    ],
)
def test_the_heater_board_beats_the_hand_tuned_filter(fitted, calibrated, softgauge, tmp_path):
    files = {name: next(real_data("tclab").glob(f"*_2_{name}.csv")) for name in HAND_TUNED_FILTER}
    config, blind, out = (tmp_path / name for name in ("new.toml", "blind.csv", "out.csv"))
    calibrated(ROOT / "examples" / "tclab.toml", *map(files.get, fitted), "--hold-back", 0, "--out", config)
    errors = {}
    for name in (name for name in files if name not in fitted):
        measured = pl.read_csv(files[name].read_text().encode(), infer_schema_length=None).drop_nulls()
        measured.drop("T2").write_csv(blind)
        assert softgauge("replay", config, blind, "--out", out).code == 0
        rows = pl.read_csv(out)
        errors[name] = rmse(rows["time"], rows["T2"], measured["Time"], measured["T2"].to_numpy())
    ours, theirs = np.mean(list(errors.values())), np.mean([HAND_TUNED_FILTER[name] for name in errors])
    print({name: round(error, 2) for name, error in errors.items()})
    assert ours < theirs


def biomass_error(softgauge, config, run, out, *options):
    """From the two logger files alone, with the initial biomass wrongly halved."""
    folder, (biomass, glucose) = real_data("yeast") / run, CHARGES[run]
    files, charge = [folder / "CO2.dat", folder / "online.CSV"], [f"X0={biomass / 2}", f"S0={glucose}"]
    outcome = softgauge(
        "replay", config, *files, *(f"--set={each}" for each in charge), "--out", out, *options
    )
    assert outcome.code == 0, outcome.err
    rows = pl.read_csv(out).drop_nulls("cX")
    lab = pl.read_csv(folder / "offline.csv", separator=";", null_values="NA").drop_nulls("cX")

    def seconds(texts, form):
        return [(datetime.strptime(text, form) - datetime(2020, 1, 1)).total_seconds() for text in texts]

    times, at = seconds(rows["time"], "%d.%m.%Y %H:%M:%S"), seconds(lab["ts"], "%d.%m.%Y %H:%M")
    return rmse(times, rows["cX"], at, lab["cX"].to_numpy())


def assert_beats_the_model_alone(softgauge, config, out):
    errors = {
        run: [
            biomass_error(softgauge, config, run, out, *each) for each in ((), ("--estimator", "open_loop"))
        ]
        for run in ("F4", "F7")
    }
    print(errors)
    assert all(ours <= 0.65 * alone for ours, alone in errors.values())


def test_the_yeast_example_as_it_is(softgauge, tmp_path):
    assert_beats_the_model_alone(softgauge, YEAST, tmp_path / "out.csv")


@pytest.mark.slow
def test_yeast_calibrated_on_one_run(calibrated, softgauge, tmp_path):
    summary = calibrated(YEAST, real_data("yeast") / "F5", "--hold-back", 0, "--out", tmp_path / "new.toml")
    assert summary["measurement_weight"] < 0.1
    assert_beats_the_model_alone(softgauge, tmp_path / "new.toml", tmp_path / "out.csv")


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--hold-back", 0)])
def test_the_cascaded_tanks_with_and_without_samples(calibrated, softgauge, tmp_path, options):
    path = real_data("inferential") / "dataBenchmark.csv"
    config, blind, lab, out = (tmp_path / name for name in ("new.toml", "blind.csv", "lab.csv", "out.csv"))
    schedule = ["--sample-every", "100 s", "--sample-delay", "20 s"]
    calibrated(ROOT / "examples" / "tanks.toml", path, *schedule, *options, "--out", config)
    pump, level = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(1, 3)).T
    pl.DataFrame({"uEst": pump}).write_csv(blind)
    taken = 4.0 * np.arange(len(level))[::25]
    samples = {"taken_at": taken, "reported_at": taken + 20, "variable": "lower", "value": level[::25]}
    pl.DataFrame(samples).write_csv(lab)
    found = {}
    for given, target in (((), 0.31), (("--samples", lab), 0.28)):
        outcome = softgauge("replay", config, blind, *given, "--out", out)
        assert outcome.code == 0, outcome.err
        rows = pl.read_csv(out)[50:]
        errors = rows["lower"].to_numpy() - level[50:]
        covered = np.mean(np.abs(errors) < 1.96 * rows["lower_sd"].to_numpy())
        found[target] = np.sqrt(np.mean(errors**2)), covered
    print(found)
    assert all(error < target and 0.88 <= covered <= 0.99 for target, (error, covered) in found.items())
