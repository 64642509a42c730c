"""`softgauge replay` from file to file, against a script, and as the file grows."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.course import Course
from benchmarks.measuring import Line, ahead, duration, figure, sized
from benchmarks.processes import as_installed, cost, finished, module
from benchmarks.steps import parameters, tuning


def write_data(course, path, rows):
    """The course over and over, to seven digits as in a historian. It ends as it began, at rest."""
    block = pl.DataFrame([frame.readings for frame in course.frames]).cast(pl.Float32)
    with path.open("wb") as stream:
        for first in range(0, rows, len(block)):
            times = pl.Series("time", np.arange(first, first + len(block)) * int(course.period))
            block.select(times, pl.all()).head(rows - first).write_csv(stream, include_header=not first)
    return path


def write_setup(course, path):
    system = course.system
    setup = {
        "inputs": [each.name for each in system.inputs],
        "measurements": [each.name for each in system.measurements],
        "states": system.names,
        "parameters": parameters(course),
        "filter": tuning(course),
    }
    path.write_text(json.dumps(setup, default=np.ndarray.tolist))
    return path


def estimates(course, path):
    scan = pl.scan_parquet if path.suffix == ".parquet" else pl.scan_csv
    return scan(path).select(course.scored).collect().to_series().to_numpy()


def replay(size):
    """replay against a pandas and filterpy script; its time and memory at ten times the rows."""
    rows, course = sized(size, 200, 100_000, 1_000_000), Course("cstr", sized(size, 2000, 12_000, 12_000))
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as watcher:
        folder = Path(scratch)
        data, more = (write_data(course, folder / f"{count}.csv", count) for count in (rows, 10 * rows))
        ours, theirs, long = (folder / f"{name}.csv" for name in ("ours", "theirs", "long"))
        setup = write_setup(course, folder / "setup.json")
        installed = as_installed(folder)
        run_ours = partial(cost, "softgauge", "replay", "cstr", **installed)
        run_script = partial(cost, "benchmarks.peers.with_filterpy", setup, **installed)
        few = write_data(course, folder / "few.csv", 1000)
        run_ours(few, "--out", ours)
        run_script(few, theirs)
        # The long one has the other core meanwhile.
        with module("softgauge", "replay", "cstr", more, "--out", long, **installed) as child:
            longer = watcher.submit(finished, child)
            plain = run_ours(data, "--out", ours)
            parquet = run_ours(data, "--out", ours.with_suffix(".parquet"))
            script = run_script(data, theirs)
            large = longer.result()
        work = f"`replay`, {rows:,} rows"
        check = course.compare_series(estimates(course, ours), estimates(course, theirs), or_better=True)
        yield ahead(f"{work}, CSV to CSV", plain.cpu, "pandas and filterpy", script.cpu, 12, check)
        is_equal = np.array_equal(estimates(course, ours), estimates(course, ours.with_suffix(".parquet")))
        yield Line(f"{work}, CSV to Parquet", duration(parquet.cpu), check="equal to the CSV", valid=is_equal)
        written = len(estimates(course, long))
    work, check = f"`replay`, {10 * rows:,} rows", (f"{written:,} rows written", written == 10 * rows)
    growth = large.cpu / plain.cpu
    result = f"{figure(growth)}× the time of a tenth"
    yield Line(work, duration(large.cpu), "", result, "at most 12×", growth <= 12, *check)
    memory, beside = f"{large.megabytes:.0f} MB", f"the script on a tenth, {script.megabytes:.0f} MB"
    yield Line(f"{work}: peak memory", memory, beside, "", "under 1 GB", large.megabytes < 1000, *check)
