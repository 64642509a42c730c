"""What replay adds to the sensor's blocks: samples between them, their record, and the forms of output."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from softgauge import Frame, Reading, Sample
from softgauge.config import load_target
from softgauge.tools.replay import job
from softgauge.tools.replay.runs import RunFiles
from softgauge_drivers.historian import frames
from softgauge_drivers.historian.series import BLOCK_POINTS, Cursor, Series
from softgauge_drivers.historian.settings import DataSettings
from tests.service.tools.replay.conftest import CONFIG, MODEL


def write_samples(rows):
    table = pl.DataFrame(rows, ["taken_at", "reported_at", "value"], orient="row")
    table.with_columns(variable=pl.lit("inside"), sd=0.1).write_csv("lab.csv")


@pytest.mark.parametrize("seed", range(3))
def test_blocks_equal_steps_under_faults_and_the_record_has_every_sample(replay, data, monkeypatch, seed):
    """More samples than the sensor keeps, and a buffer so short that it does forget them."""
    random = np.random.default_rng(seed)
    monkeypatch.setattr(frames, "CHUNK_STEPS", int(random.integers(20, 400)))
    Path("tank.toml").write_text(CONFIG + 'quality.sample_buffer = "20 s"\n')
    wall = (300 + random.normal(0, 0.05, 1200)).round(4).astype(object)
    wall[random.integers(1, 1199, 30)] = [None] * 10 + ["Bad"] * 10 + [305.0] * 10
    lab = [(t, t + int(random.integers(1, 9)), 300 + random.normal(0, 0.1)) for t in range(5, 1180, 3)]
    lab[7] = (*lab[7][:2], 900.0)
    write_samples(lab)
    sensor, results, scores = load_target("tank.toml")[1].build(), [], {}
    for time, cell in enumerate(wall):
        for taken_at, _, value in sorted((each for each in lab if each[1] == time), key=lambda each: each[0]):
            sensor.add_sample(Sample("inside", value, taken_at, 0.1))
        given = {} if cell is None else {"wall": Reading.bad(time, cell) if cell == "Bad" else cell}
        results.append(sensor.step(Frame(time, {"power": 0.0} | given)))
        scores |= {each.id: each for each in sensor.scores}
    assert len(sensor.scores) < len(scores) == len(lab)

    table = pl.DataFrame({"time": range(1200), "power": 0.0, "wall": [c and str(c) for c in wall]})
    rows, summary, _ = replay(table, "--samples", "lab.csv", "--reasons")
    np.testing.assert_array_equal(rows["inside"], [each.values[0] for each in results])
    assert rows["reasons"].to_list() == ["; ".join(each.reasons) or None for each in results]
    assert sorted(each["status"] for each in summary["samples"]) == ["applied"] * (len(lab) - 1) + ["held"]
    errors = np.array([each.estimate - each.value for each in scores.values() if not each.is_held])
    [record] = summary["estimators"][0]["validation"]
    assert (record["variable"], record["count"], record["held"]) == ("inside", len(lab) - 1, 1)
    assert (record["bias"], record["rmse"]) == pytest.approx((errors.mean(), np.sqrt(np.mean(errors**2))))


def test_parquet_holds_what_the_csv_does(replay, softgauge):
    rows = replay("run.csv", "--reasons").rows
    assert softgauge("replay", "tank.toml", "run.csv", "--reasons", "--out", "out.parquet").code == 0
    assert pl.read_parquet("out.parquet").equals(rows)


def test_the_report_is_in_display_units_and_the_rest_in_the_models(replay, softgauge, data):
    Path("tank.toml").write_text(CONFIG + 'display_units = { inside = "degF", wall = "degF" }\n')
    write_samples([(t, t + 5, data["true_inside"][t]) for t in (0, 50, 100)])
    rows, summary, _ = replay("run.csv", "--samples", "lab.csv", "--report", "report.html")
    page, [record] = Path("report.html").read_text(), summary["estimators"][0]["validation"]
    assert rows["inside"].min() > 299 and record["unit"] == "K"
    assert f"<td>degF</td><td>ekf</td><td>{1.8 * record['rmse']:.4g}</td>" in page
    assert f"<b>{1.8 * summary['scores'][0]['rmse']:.4g} degF</b>" in page
    assert "<td>81.23</td><td>degF</td>" in page  # the sample of 300.5 K
    assert ">degF</text>" in page and ">300</text>" not in page
    text = softgauge("replay", "tank.toml", "run.csv", "--samples", "lab.csv", "--out", "out.csv").out
    assert f"{record['rmse']:.4g}" in text.partition("Against the laboratory")[2]


def test_a_band_stops_at_the_bounds(data):
    Path("tank.py").write_text(MODEL.replace("drift=0.02", "drift=0.02, bounds=(299.5, None)"))
    work = job.Work(DataSettings(), report=True)
    outcome = job.replay(
        job.ReplayJob("tank.toml", "tank", RunFiles("run", [Path("run.csv")]), Path("o.csv"), work)
    )
    first = pl.read_csv("o.csv").row(0, named=True)
    assert first["inside"] - 1.96 * first["inside_sd"] < 299.5 == np.nanmin(outcome.traces[0].bands.low[:, 0])


@pytest.mark.parametrize("step", [0.3, 1, 1.0001, 2.5])
def test_a_cursor_finds_the_latest_point_across_blocks(step):
    known = np.arange(2.0 * BLOCK_POINTS + 7)
    cursor = Cursor(Series.of("x", known, -known))
    times = np.arange(-3, known[-1] + 9, step)
    found = np.concatenate([cursor.latest(part) for part in np.array_split(times, 11)])
    expected = np.where(times < 0, np.nan, -np.minimum(np.floor(times), known[-1]))
    np.testing.assert_array_equal(found["value"], expected)
