import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from softgauge.tools.replay.scoring import Whiteness
from softgauge.tools.replay.traces import Trace


def test_the_page_stands_alone_and_shows_the_baselines(replay, data):
    lab = data.with_columns(pl.when(pl.col("time") % 40 == 20).then("true_inside").alias("<b>lab</b>"))
    dated = lab.with_columns(pl.from_epoch(pl.col("time") + 1706702400))
    estimators = ["--estimator", "ekf", "--estimator", "open_loop"]
    rows, summary, _ = replay(
        dated, "--reference", "inside=<b>lab</b>", "--report", "report.html", *estimators
    )
    assert rows["inside_sd"].null_count() == 0
    errors = {score["estimator"]: score["rmse"] for score in summary["scores"]}
    steps = np.diff(lab["<b>lab</b>"].drop_nulls())
    assert errors["last lab value"] == pytest.approx(np.sqrt(np.mean(steps**2)))
    assert errors["ekf"] < errors["model alone"] == errors["open_loop"]
    page = Path("report.html").read_text()
    assert all(f"<td>{name}</td><td>{error:.4g}</td>" in page for name, error in errors.items())
    assert page.count("<svg") == 4  # two estimates, the quality and one measurement's innovations
    assert not re.search(r"https?:|<script|src=|<b>lab", page)


@pytest.mark.parametrize("rows", [1, 30])
def test_a_run_with_nothing_to_show_still_gets_a_page(replay, data, rows):
    replay(data.head(rows).drop("true_inside").with_columns(power=pl.lit("Bad")), "--report", "report.html")
    page = Path("report.html").read_text()
    assert "The data has no reference" in page and "waiting for power (Bad)" in page


def test_innovation_statistics_of_a_known_process():
    innovations = 0.5 + lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=20_000))
    whiteness = Whiteness()
    for part in np.array_split(innovations, 7):
        whiteness.add(np.append(part, np.nan))
    found = whiteness.summary()
    assert (found["mean"], found["sd"], found["autocorrelation"]) == pytest.approx((0.5, 1.25, 0.6), abs=0.04)


def test_a_long_trace_is_small_and_keeps_its_peaks():
    times, values = np.arange(100_000.0), np.zeros((100_000, 1))
    values[[777, 54_321], 0] = -3, 9
    trace = Trace(0, times[-1], 1, 1)
    for part in np.array_split(np.arange(len(times)), 13):
        trace.add(times[part], values[part])
    assert len(trace.times) < 1000
    assert (np.nanmin(trace.low), np.nanmax(trace.high)) == (-3, 9)
    assert trace.times[np.nanargmax(trace.high)] == pytest.approx(54_321, abs=100)
