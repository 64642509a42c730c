"""`softgauge calibrate` against release 0.1.0, whose checkout the variable SOFTGAUGE_RELEASE names."""

import os
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks import polymerization
from benchmarks.measuring import Line, ahead, duration, sized
from benchmarks.processes import cost

CHANGES = {
    "cstr": ("ua*=0.8@0s", "feed_flow*=0.6@10min"),
    "column": ("reflux_ratio*=1.3@5min", "feed_flow*=0.9@8min"),
}
PERIODS = {"cstr": 6, "column": 5}
LARGEST_DIFFERENCE = 0.005


def written_data(name, rows, folder):
    """The target and the data file."""
    data = folder / f"{name}.csv"
    if name in CHANGES:
        changes = (f"--change={each}" for each in CHANGES[name])
        cost(
            "softgauge",
            "simulate",
            name,
            f"--duration={rows * PERIODS[name]}s",
            "--noise",
            *changes,
            "--out",
            data,
        )
        return name, data
    table = pl.DataFrame(polymerization.rows(rows))
    table.select(pl.Series("time", 60 * np.arange(rows)), pl.all()).write_csv(data)
    # The model alone, since the release lacks what the rest of that file imports.
    source = Path(polymerization.__file__).read_text().partition("def rows(")[0]
    (folder / "reactor.py").write_text(source.replace("from softgauge_estimators", "# "))
    (folder / "reactor.toml").write_text(f'version = 1\n[sensors.{name}]\nmodel = "reactor.py:build"\n')
    return folder / "reactor.toml", data


def fitted_numbers(path):
    (sensor,) = tomllib.loads(path.read_text())["sensors"].values()
    numbers = {
        name: each["value"] if isinstance(each, dict) else each for name, each in sensor["parameters"].items()
    }
    return numbers | {name: each["noise"] for name, each in sensor["signals"].items() if "noise" in each}


def work(target, data, out, package="softgauge.tools", **environment):
    """CPU-seconds beyond those of the imports."""
    start = cost("timeit", "-n1", "-r1", f"import softgauge.cli, {package}.calibrate.study", **environment)
    whole = cost("softgauge", "calibrate", target, data, "--jobs", 1, "--out", out, **environment)
    return whole.cpu - start.cpu


def calibrate(size):
    """calibrate on cstr, column and a stiff reactor; against 0.1.0 if SOFTGAUGE_RELEASE names it."""
    release = os.environ.get("SOFTGAUGE_RELEASE")
    full = {"cstr": 15_000, "column": 1500, "polymerization": 1500}
    for name, rows in sized(size, {"cstr": 200}, full, full).items():
        with TemporaryDirectory() as scratch:
            ours, theirs = Path(scratch, "ours.toml"), Path(scratch, "theirs.toml")
            given = written_data(name, rows, Path(scratch))
            title, seconds = f"`calibrate`, {name}, {rows:,} rows", work(*given, ours)
            if not release:
                yield Line(title, duration(seconds), check=f"{len(fitted_numbers(ours))} numbers fitted")
                continue
            path = os.pathsep.join(str(Path(release, each)) for each in ("service", "estimators", "drivers"))
            released = work(*given, theirs, "softgauge", PYTHONPATH=path)
            new, old = fitted_numbers(ours), fitted_numbers(theirs)
            worst = max(abs(new.get(key, np.inf) / value - 1) for key, value in old.items())
            check = f"the fitted numbers differ by {100 * worst:.2f} % at most", worst < LARGEST_DIFFERENCE
            yield ahead(title, seconds, "0.1.0", released, 5, check)
