"""How often a sensor is wrong and good when its model has an error that nobody declared.

`python -m benchmarks.campaign [PROCESS...]` draws errors of each kind on each process. The laboratory takes
24 samples a run, with an sd of 1 %, and reports each three quarters of an interval late. A step is *wrong and
good* if it is `good` and more than 3 sd from the truth. Steps count from the report of the third sample.
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.wrong_models import KINDS, drawn, processes
from softgauge import Sample, Sensor

SAMPLES = 24
DRAWS = 4


class Outcome(NamedTuple):
    wrong_and_good: float
    good: float
    rmse: float
    sd: float


def laboratory(trial, seed):
    times, interval = trial.table["time"], len(trial.truth) // SAMPLES
    noise = np.random.default_rng([seed, 7]).normal
    floor = 0.1 * np.abs(trial.truth).mean()
    for row in range(interval, len(times), interval):
        sd = 0.01 * max(abs(trial.truth[row]), floor)
        sample = Sample(trial.variable, noise(trial.truth[row], sd), times[row], sd)
        yield sample, times[row] + 0.75 * (times[interval] - times[0])


def outcome(trial, seed=0, estimator=None, *, sampled=True):
    reports = list(laboratory(trial, seed)) if sampled else []
    results = Sensor(trial.model, estimator).run(trial.table, reports)
    counted = trial.table["time"] > (reports[2][1] if sampled else -np.inf)
    errors = (results[trial.variable] - trial.truth)[counted]
    sds, good = results[f"{trial.variable}_sd"][counted], results["quality"][counted] == "good"
    known = np.isfinite(errors) & np.isfinite(sds)
    rmse, sd = (
        (np.sqrt(np.mean(errors[known] ** 2)), np.median(sds[known])) if known.any() else (np.nan, np.nan)
    )
    return Outcome(np.mean(good & (np.abs(errors) > 3 * sds)), good.mean(), rmse, sd)


def main(names):
    print(
        f"Wrong and good (good), the mean of {DRAWS} draws\n\n| Process | {' | '.join(KINDS)} | No samples |"
    )
    print(f"{'|---' * (len(KINDS) + 2)}|")
    for name in names:
        cells = []
        for kind, sampled in [*((each, True) for each in KINDS), ("none", False)]:
            trials = [(draw, drawn(name, kind, draw)) for draw in range(DRAWS)]
            found = [outcome(trial, draw, sampled=sampled)[:2] for draw, trial in trials if trial]
            cells.append("{:.1%} ({:.0%})".format(*np.mean(found, axis=0)) if found else "")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or processes())
