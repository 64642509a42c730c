"""A heated wall round a tank, with data from exact equations that share no code with the product."""

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from softgauge import Frame, Model, Sensor
from softgauge_estimators.calibration.segments import Reference, Run

TRUTH = {"gain": 2.0, "loss": 0.1, "lag": 8.0, "wall.noise": 0.1, "wall.drift": 0.05}


def build(*, delay=0.0, batch=False):
    """Every number is a wrong guess. Only the wall is measured."""
    model = Model("tank", batch=batch)
    power = model.input("power", "kW")
    gain = model.parameter("gain", "K/(s kW)", 1.2, bounds=(0, None))
    loss = model.parameter("loss", "1/s", 0.2, bounds=(0, None))
    lag = model.parameter("lag", "s", 5.0, bounds=(0, None))
    wall = model.state("wall", "K", initial=0.0, initial_sd=1.0, drift=0.02, from_reading=False)
    inside = model.state("inside", "K", initial=0.0, initial_sd=1.0, drift=0.0)
    model.derivative(wall, gain * power - loss * wall)
    model.derivative(inside, (wall - inside) / lag)
    model.measure(wall, noise=0.3, delay=delay)
    return model


def recorded(seed, steps=300, *, start=None, gain=TRUTH["gain"], drift=TRUTH["wall.drift"], colour=0.0):
    """Columns of time, power, wall (with noise whose autocorrelation is `colour`) and the true inside."""
    random, lag = np.random.default_rng(seed), TRUTH["lag"]
    exact = expm(np.array([[-TRUTH["loss"], 0, gain], [1 / lag, -1 / lag, 0], [0, 0, 0]]))[:2]
    power = np.repeat(random.uniform(0, 1, steps), 25)[:steps]
    x, states = random.standard_normal(2) if start is None else np.array(start, float), []
    for held in power:
        states.append(x)
        x = exact @ [*x, held] + [drift * random.standard_normal(), 0]
    wall, inside = np.array(states).T
    noise = lfilter([np.sqrt(1 - colour**2)], [1, -colour], random.standard_normal(steps))
    wall = wall + TRUTH["wall.noise"] * noise
    return {"time": np.arange(steps, dtype=float), "power": power, "wall": wall, "inside": inside}


def laboratory(data, seed=0, every=10, sd=0.2):
    values = data["inside"][5::every]
    noise = sd * np.random.default_rng([seed, 1]).standard_normal(len(values))
    return {"inside": Reference(data["time"][5::every], values + noise)}


def run_of(data, model=None, references=None, name="run"):
    rows = zip(data["time"].tolist(), data["power"].tolist(), data["wall"].tolist(), strict=True)
    frames = [Frame(time, {"power": power, "wall": wall}) for time, power, wall in rows]
    return Run(name, Sensor(model or build()), frames, references or {})


def by_label(calibration):
    return {each.unknown.label: each for each in calibration.fitted}
