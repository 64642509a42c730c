"""Nothing here is timed. It shows that each benchmark runs, and that its peer still does the same work."""

from importlib.util import find_spec

import pytest

from benchmarks import __main__ as command
from benchmarks.measuring import HEADER, ahead
from benchmarks.start import watched
from tests.support import missing


@pytest.fixture
def peers():
    for name in ("do_mpc", "filterpy", "jax", "pandas", "psutil"):
        if not find_spec(name):
            missing(f"{name}, of the benchmarks extra,")


def test_help_imports_no_numerical_or_protocol_library():
    assert watched("--help") == ([], [])
    assert set(watched("replay", "--help")[0]) <= {"pydantic"}  # typer parses a command's options with it


def test_check_opens_no_socket(tmp_path, softgauge):
    (config := tmp_path / "plant.toml").write_text(softgauge("init", "cstr").out)
    libraries, sockets = watched("check", config)
    assert "casadi" in libraries
    assert not {"asyncua", "scipy", "polars", "llvmlite"}.intersection(libraries)
    assert not sockets


def test_a_tiny_replay_imports_only_what_it_needs(tmp_path, softgauge):
    softgauge("simulate", "cstr", "--duration", "2 min", "--out", data := tmp_path / "run.csv")
    libraries, _ = watched("replay", "cstr", data, "--out", tmp_path / "out.csv")
    assert libraries == ["casadi", "numpy", "polars", "pydantic"]


@pytest.mark.parametrize(
    ("theirs", "equal", "verdict"),
    [(9, True, "8×: met"), (7, True, "8×: **missed**"), (9, False, "8×: **void**")],
)
def test_a_win_counts_only_at_equal_accuracy(theirs, equal, verdict):
    assert ahead("work", 1, "peer", theirs, 8, ("", equal)).cells()[HEADER.index("Target")] == verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ekf", "sensor", "run", "mhe", "trays", "costs", "calibrate", "replay", "start"]
)
def test_each_race_runs_and_its_contenders_agree(name, peers):
    lines = list(command.load(name)("tiny"))
    assert lines
    assert [line.check for line in lines if not line.valid] == []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("fleet", 3), ("ticks", 2)])
def test_each_service_benchmark_runs(name, count, peers):
    assert len(list(command.load(name)("tiny"))) == count


def test_the_list_has_the_races_and_the_extras(peers, capsys, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert command.main(["--list"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()} > {*command.RACES, "soak"}
