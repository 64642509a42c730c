"""Simulated runs and a sensor's results on them, as columns."""

from functools import cache
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.integration import steady_state
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from softgauge_estimators.plants import load_plant
from softgauge_estimators.readings import Frame
from softgauge_estimators.sensor.sensor import Sensor


class Run(NamedTuple):
    time: np.ndarray
    signals: dict
    truth: dict

    def at(self, time):
        index = int(np.argmin(np.abs(self.time - time)))
        return {name: column[index] for name, column in self.truth.items()}


class Estimated(NamedTuple):
    run: Run
    values: dict
    sds: dict
    results: list

    def error(self, name):
        return self.values[name] - self.run.truth[name]

    def rmse(self, *names, after=0):
        return float(np.sqrt(np.mean([self.error(name)[self.run.time >= after] ** 2 for name in names])))

    def good_share(self):
        """Of the steps after the first warm-up."""
        warm = next(index for index, each in enumerate(self.results) if "warming_up" not in each.rules)
        return np.mean([each.quality == "good" for each in self.results[warm:]])


def columns(names, rows):
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def record(rows):
    rows = list(rows)
    signals, truth = list(rows[0].signals), list(rows[0].truth)
    return Run(
        np.array([row.time for row in rows]),
        columns(signals, [[row.signals[name] for name in signals] for row in rows]),
        columns(truth, [[row.truth[name] for name in truth] for row in rows]),
    )


def simulate(plant, scenario, seed=0):
    return record(load_plant(plant).simulator(scenario, seed).run())


_remembered = cache(simulate)


def named(plant, scenario, seed=0):
    """Shared between tests, so do not change it."""
    return _remembered(plant, scenario, seed)


def estimate(model, run, estimator=None, without=(), rules=None):
    """As `replay` does it: every signal of the model that the run has is wired."""
    names = [n for n in (*model.inputs, *model.measurements) if n in run.signals and n not in without]
    sensor = Sensor(model, estimator, signals=dict.fromkeys(names, rules or {}))
    rows = np.array([run.signals[name] for name in names]).T.tolist()
    results = [
        sensor.step(Frame(time, dict(zip(names, row, strict=True))))
        for time, row in zip(run.time.tolist(), rows, strict=True)
    ]
    published = [each.name for each in sensor.variables]
    values, sds = [each.values for each in results], [each.sds for each in results]
    return Estimated(run, columns(published, values), columns(published, sds), results)


def lost_utility(found):
    """The share of the best true utility that is given up by stopping when advised."""
    utility, advised = found.run.truth["utility_rate"], found.values["stop_advised"] == 1
    return 1 - utility[advised.argmax()] / utility.max() if advised.any() else np.inf


def at_rest(model, **inputs):
    """Every published variable at the steady state of these inputs."""
    system = System(with_fixed_parameters(model))
    u = np.array([inputs.get(each.name, each.nominal) for each in system.inputs])
    x = steady_state(system, u, system.nominal_parameters)
    values = system.kernel(system.g)(x, u, system.nominal_parameters)
    return dict(zip([each.name for each in system.published], values, strict=True))
