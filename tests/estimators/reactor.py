"""Runs of the built-in reactor, simulated once and shared by the tests of the core."""

from dataclasses import replace
from functools import cache

import numpy as np

from softgauge import Frame, Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants import load_plant

PLANT = load_plant("cstr")


@cache
def rows(scenario, seed=0, duration=None, noisy=None):
    chosen = PLANT.scenario(scenario)
    chosen = replace(chosen, duration=duration or chosen.duration, noisy=noisy or chosen.noisy)
    return tuple(PLANT.simulator(chosen, seed).run())


def quiet_rows(steps):
    """Noisy readings of the reactor at rest."""
    return rows("steady", duration=36000, noisy=True)[:steps]


def sensor(estimator=None, **settings):
    """Starts at 0.9 of the true concentration, as the published comparison does."""
    return Sensor(tuned(PLANT.build(), states={"c_a": 0.9 * 1105.28}), estimator, **settings)


def run(sensor, rows, change=lambda index, signals: signals):
    return [sensor.step(Frame(row.time, change(index, dict(row.signals)))) for index, row in enumerate(rows)]


def errors(results, rows, name="c_a"):
    index = [variable.name for variable in results[0].variables].index(name)
    return np.array([each.values[index] - row.truth[name] for each, row in zip(results, rows, strict=True)])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
