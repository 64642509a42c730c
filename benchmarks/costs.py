"""The step of every estimator beside the EKF's, on the built-in plants and on a stiff reactor."""

from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks import polymerization
from benchmarks.course import ticks_of
from benchmarks.estimators import CASES
from benchmarks.measuring import Line, duration, figure, race, sized
from softgauge import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.observers import ESTIMATORS, build_observer
from softgauge_estimators.plants import load_plant

_MOST_EKF_STEPS = {kind: 25 if kind == "mhe" else 10 for kind in ESTIMATORS if kind != "ekf"}
_EKF_RUNS = 10
"""One run is so short that cold caches would slow it down, and flatter the others."""


def models(size):
    """Each model with the signals of a noisy run."""
    count = sized(size, 12, 400, 1000)
    for name, case in islice(CASES.items(), sized(size, 1, None, None)):
        plant = load_plant(name)
        scenario = replace(plant.scenario(case.scenario), noisy=True)
        rows = islice(plant.simulator(scenario, seed=1).run(), count)
        yield plant.build(**scenario.options), [row.signals for row in rows]
    yield polymerization.build(), polymerization.rows(count)


def contender(observer, belief, ticks, runs):
    def work():
        for _ in range(runs):
            memory, step = observer.start(belief, ticks[0]), observer.step
            for tick in ticks:
                memory = step(memory, tick).memory
        return memory[: observer.system.size]

    return lambda: work


def costs(size):
    """Every estimator's step with its defaults, cross-check included, in steps of the EKF."""
    for model, signals in models(size):
        system, contenders = System(model), {}
        belief, ticks = ticks_of(system, signals)
        for kind in ESTIMATORS:
            try:
                observer = build_observer(system, kind, model.period)
            except InputError:
                continue
            contenders[kind] = contender(observer, belief, ticks, _EKF_RUNS if kind == "ekf" else 1)
        timed = race(contenders, sized(size, 1, 4, 7))
        kalman = timed.pop("ekf").seconds / _EKF_RUNS
        ratios = {kind: each.seconds / kalman for kind, each in timed.items()}
        yield Line(
            f"Every estimator's step, `{model.name}`",
            f"`ekf` {duration(kalman / len(ticks))}",
            result=", ".join(f"`{kind}` {figure(round(ratio, 1))}×" for kind, ratio in ratios.items()),
            target="at most 10×, `mhe` 25×",
            met=all(ratio <= _MOST_EKF_STEPS[kind] for kind, ratio in ratios.items()),
            check="every estimate is finite",
            valid=all(np.isfinite(each.outcome).all() for each in timed.values()),
        )
