"""Simulated histories with known answers. The steps are one second apart."""

import numpy as np
from scipy.signal import lfilter

from softgauge import Sample, Sensor
from softgauge_estimators.learning.assessment import sample_sd
from softgauge_estimators.learning.building import build_model
from softgauge_estimators.learning.fitting import fit
from softgauge_estimators.learning.history import Tag, TrainingData
from softgauge_estimators.learning.screening import screen


def wandering(rng, count, memory=12):
    """A tag with an sd of about 1 that forgets in so many steps."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count + 200))[200:]


def response(signal, dead_time, lag):
    """A first-order lag behind a dead time, for an input that is held between steps."""
    moved = np.append(np.zeros(dead_time), signal - signal[0])[: len(signal)]
    kept = np.exp(-1 / lag)
    return lfilter([0, 1 - kept], [1, -kept], moved) + signal[0]


def history(tags, references, steps=None, every=10, delay=5):
    """Of as many steps as there are references, or with `steps` of the references there alone."""
    count = len(references)
    steps = np.arange(count) if steps is None else steps
    columns = {Tag(name, name): np.array(values[:count], dtype=float) for name, values in tags.items()}
    return TrainingData(
        Tag("y", "y"), 1.0, columns, steps, references[steps], np.full(len(steps), np.nan), every, delay
    )


def learned_from(*arguments, **keywords):
    return fit(screen(history(*arguments, **keywords)))


def sensor_of(learned):
    return Sensor(build_model(learned), quality={"sample_sd": {"y": sample_sd(learned)}})


def samples_of(references, every=10, delay=5):
    return [
        (Sample("y", references[step], float(step)), step + delay)
        for step in range(0, len(references), every)
    ]


def part(tags, rows):
    return {name: values[rows].copy() for name, values in tags.items()}


def rmse(estimates, truth):
    return np.sqrt(np.mean((estimates - truth) ** 2))
