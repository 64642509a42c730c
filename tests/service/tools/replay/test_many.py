"""Several runs and sensors, in this process, on local cores and on a cluster."""

import json
import sys
from pathlib import Path

import polars as pl
import pytest

from softgauge.tools import parallel
from tests.service.tools.replay.conftest import CONFIG
from tests.support import free_port


@pytest.fixture
def runs(data):
    for name, shift in (("a", 0), ("b", 1)):
        Path(name).mkdir()
        data.select("time", "power").write_csv(f"{name}/power.csv")
        data.select("time", pl.col("wall") + shift, "true_inside").write_csv(f"{name}/wall.csv")
    return ["replay", "tank.toml", "a", "b", "--set", "b:inside=305", "--set", "inside=301"]


def contents(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def test_a_folder_is_a_run_with_its_own_values(softgauge, runs):
    report = json.loads(softgauge(*runs, "--out", "out", "--jobs", 1, "--json").out)
    assert [pl.read_csv(f"out/{name}.csv")["inside"][0] for name in "ab"] == [301, 305]
    errors = [run["scores"][0]["rmse"] for run in report["runs"]]
    assert report["mean_scores"][0]["mean_rmse"] == pytest.approx(sum(errors) / 2)


def test_a_failing_run_is_named_and_stops_no_other(softgauge, runs):
    Path("a/power.csv").unlink()
    outcome = softgauge(*runs, "--out", "out", "--jobs", 1)
    assert outcome.code == 2
    assert "1 of 2 replays failed\ntank on a: a/wall.csv: unknown column 'power'" in outcome.err
    assert list(contents("out")) == ["b.csv"]


def test_two_experiments_need_each(softgauge, data):
    data.with_columns(pl.col("wall") + 1).write_csv("other.csv")
    command = ["replay", "tank.toml", "run.csv", "other.csv"]
    assert "give --each" in softgauge(*command, "--out", "out.csv").err
    assert softgauge(*command, "--each", "--out", "out", "--jobs", 1).code == 0
    assert sorted(contents("out")) == ["other.csv", "run.csv"]


def test_several_sensors(softgauge, data):
    Path("tank.toml").write_text(
        CONFIG + '[sensors.blind]\nmodel = "tank.py:build"\nestimator = "open_loop"\n'
    )
    assert "choose with --sensor" in softgauge("replay", "tank.toml", "run.csv", "--out", "out.csv").err
    softgauge("replay", "tank.toml", "run.csv", "--sensor", "*", "--out", "out", "--jobs", 1)
    assert [pl.read_csv(f"out/{name}.csv")["inside_sd"].null_count() for name in ("tank", "blind")] == [
        0,
        200,
    ]


@pytest.mark.slow
def test_local_processes_give_the_same_files(softgauge, runs):
    softgauge(*runs, "--out", "serial", "--jobs", 1)
    assert softgauge(*runs, "--out", "parallel", "--jobs", 2, "--report", "report.html").code == 0
    assert contents("parallel") == contents("serial")
    assert "2 replays" in Path("report.html").read_text()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_files(softgauge, runs, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    softgauge(*runs, "--out", "serial", "--jobs", 1)
    monkeypatch.chdir("a")  # the workers start in another folder than the command
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        monkeypatch.chdir(tmp_path)
        outcome = softgauge(*runs, "--out", "cluster", "--scheduler", cluster.scheduler_address)
        assert outcome.code == 0, outcome.err
        assert cluster.scheduler.n_tasks == 2
    assert contents("cluster") == contents("serial")


def test_no_scheduler_and_no_dask(softgauge, runs, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.2)
    command = [*runs, "--out", "out", "--scheduler", f"tcp://127.0.0.1:{free_port()}"]
    outcome = softgauge(*command)
    assert outcome.code == 1 and "no Dask scheduler answers" in outcome.err
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = softgauge(*command)
    assert outcome.code == 2 and "softgauge[dask]" in outcome.err
