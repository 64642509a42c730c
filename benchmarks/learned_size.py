"""Learning from a million rows of 20 simulated tags: `python -m benchmarks.learned_size [ROWS]`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

from benchmarks.processes import cost
from softgauge_estimators.learning.influence import influence
from softgauge_estimators.learning.stored import read_learned

TAGS = 20
# Tag: its gain, dead time and lag, in rows of one second.
TRUTH = {"tag_3": (2.0, 120, 300), "tag_8": (-1.0, 15, 40), "tag_11": (0.5, 0, 1500)}


def write_history(path, rows):
    rng = np.random.default_rng(0)
    tags = {f"tag_{n}": lfilter([0.1], [1, -0.995], rng.normal(size=rows)) for n in range(TAGS)}
    target = 0.05 * rng.normal(size=rows)
    for name, (gain, dead_time, lag) in TRUTH.items():
        kept = np.exp(-1 / lag)
        target[dead_time:] += lfilter([0, gain * (1 - kept)], [1, -kept], tags[name])[: rows - dead_time]
    pl.DataFrame({"time": np.arange(rows), **tags, "y": target}).write_csv(path, float_precision=4)


def main(rows=1_000_000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_history(folder / "history.csv", int(rows))
        options = ["--target", "y", "--sample-every", "1h", "--out", folder / "y.toml"]
        spent = cost("softgauge", "learn", folder / "history.csv", *options)
        learned = read_learned(folder / "y.json")
    print(f"{int(rows):,} rows of {TAGS} tags: {spent.cpu:.0f} s of CPU time, {spent.megabytes:.0f} MB")
    for tag, each in learned.inputs.items():
        found = influence(each)
        print(f"{tag}: {found.gain:.2f}, {found.dead_time:.0f} s, {found.lag:.0f} s; truth {TRUTH.get(tag)}")
    return int(learned.inputs.keys() != TRUTH.keys())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
