"""Learned sensors on real plants: `python -m benchmarks.learned_plants [TASK...]`.

Each is learned from the first rows. On the rest it gets every n-th reference, some rows late, and is scored
on all of them. The data is looked for in the folder `inferential` under SOFTGAUGE_DATA.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.processes import cost

DATA = Path(os.environ.get("SOFTGAUGE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "inferential"
ROW_SECONDS = 60


class Task(NamedTuple):
    """Counts are in rows. `goal` is the RMSE to reach, if there is one."""

    target: str
    fitted: int
    every: int
    late: int
    goal: float | None
    unscored: int = 0


TASKS = {
    "butane": Task("butane", 1394, 10, 10, 0.060),
    "h2s": Task("h2s", 7000, 30, 10, 0.037),
    "so2": Task("so2", 7000, 30, 10, 0.025),
    "vapour_pressure": Task("VapourPressure", 159, 1, 1, 1.35),
    "tanks": Task("level", 1024, 25, 5, None, unscored=50),
}


def measured(name, folder):
    """The inputs and the target. Rows with no dates are given a time."""
    if name == "vapour_pressure":
        return pl.read_csv(folder / "distillation-tower.csv").rename({"Date": "time"})
    if name == "butane":
        table = pl.DataFrame(
            np.loadtxt(folder / "debutanizer_data.txt"), [*(f"u{n}" for n in range(1, 8)), name]
        )
    elif name == "tanks":  # the test record follows the estimation record
        pump, pump_test, level, level_test = np.genfromtxt(
            folder / "dataBenchmark.csv", delimiter=",", skip_header=1, usecols=range(4), unpack=True
        )
        table = pl.DataFrame({"pump": np.append(pump, pump_test), "level": np.append(level, level_test)})
    else:
        inputs = [f"u{n}" for n in range(1, 6)]
        table = pl.DataFrame(np.loadtxt(folder / "SRU_data.txt", skiprows=1), [*inputs, "h2s", "so2"])
        table = table.select(*inputs, name)
    return table.insert_column(0, pl.Series("time", np.arange(len(table)) * ROW_SECONDS))


def run(name, softgauge, data, folder):
    """The scores of one task. `softgauge` runs a command; what it returns for `learn` is passed on."""
    task, table = TASKS[name], measured(name, data)
    later = table[task.fitted :]
    table[: task.fitted].write_csv(folder / "history.csv")
    later.drop(task.target).write_csv(folder / "later.csv")
    samples = later.select(
        taken_at="time",
        reported_at=pl.col("time").shift(-task.late),
        variable=pl.lit(task.target),
        value=task.target,
    )
    samples.gather_every(task.every).drop_nulls().write_csv(folder / "samples.csv")
    config, out = folder / f"{name}.toml", folder / "estimates.csv"
    schedule = ["--sample-every", f"{task.every}rows", "--sample-delay", f"{task.late}rows"]
    scores = {
        "learning": softgauge(
            "learn", folder / "history.csv", "--target", task.target, *schedule, "--out", config
        )
    }
    for label, options in {"with samples": ["--samples", folder / "samples.csv"], "without": []}.items():
        softgauge("replay", config, folder / "later.csv", *options, "--out", out)
        estimates = pl.read_csv(out, infer_schema_length=None).cast({"time": later["time"].dtype})
        rows = later.select("time", reference=task.target).join(estimates, "time", "left")[task.unscored :]
        errors = (rows[task.target] - rows["reference"]).to_numpy()
        inside = np.abs(errors) <= 1.96 * rows[f"{task.target}_sd"].to_numpy()
        scores[label] = {"rmse": float(np.sqrt(np.mean(errors**2))), "coverage": float(inside.mean())}
    return scores


def misses(name, scores):
    own = scores["with samples"]
    checks = {
        "RMSE": own["rmse"] <= (TASKS[name].goal or np.inf),
        "band": 0.88 <= own["coverage"] <= 0.99,
        "samples": own["rmse"] <= 1.05 * scores["without"]["rmse"],
    }
    return [check for check, is_met in checks.items() if not is_met]


def main(names):
    print("| Task | RMSE | Goal | Without samples | Inside the band | CPU time of `learn` | Missed |")
    print("|---" * 7 + "|")
    failed = False
    for name in names or TASKS:
        with tempfile.TemporaryDirectory() as folder:
            scores = run(name, lambda *arguments: cost("softgauge", *arguments), DATA, Path(folder))
        own, missed = scores["with samples"], misses(name, scores)
        failed |= bool(missed)
        print(
            f"| {name} | {own['rmse']:.3g} | {TASKS[name].goal or ''} | {scores['without']['rmse']:.3g} | "
            f"{own['coverage']:.1%} | {scores['learning'].cpu:.0f} s | {', '.join(missed)} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
