"""Models that exist only in these tests, as a user would write them, and runs on them."""

from functools import cache

import numpy as np

from softgauge import Frame, Model, exp
from softgauge_estimators.simulation import Scenario, Simulator


def series_tank(measured=("temperature", "jacket", "c"), side_reaction=False):
    """A -> B -> C in a jacketed tank. The side reaction, A -> C, is the sum of the other two."""
    model = Model("series", period="5 s")
    dilution = model.input("dilution", "1/s", nominal=0.004, noise=1e-5, accuracy=2e-5)
    coolant = model.input("coolant", "K", nominal=300, noise=0.02, accuracy=0.1)
    amount = {"initial_sd": 80, "drift": 0.05, "bounds": (0, None)}
    a, b, c = (
        model.state(n, "mol/m^3", initial=v, **amount) for n, v in zip("abc", (390, 360, 250), strict=True)
    )
    t = model.state("temperature", "K", initial=322, initial_sd=3, drift=0.002)
    jacket = model.state("jacket", "K", initial=306, initial_sd=3, drift=0.002)
    learned = {"sd": 0.2, "drift": 5e-4, "relative": True}
    k1, k2 = model.parameter("k1", "1/s", 0.006, **learned), model.parameter("k2", "1/s", 0.0027, **learned)
    first = model.rate("first", "mol/m^3/s", k1 * exp(2000 * (1 / 320 - 1 / t)) * a)
    second = model.rate("second", "mol/m^3/s", k2 * exp(2500 * (1 / 320 - 1 / t)) * b)
    side = model.rate("side", "mol/m^3/s", 5e-4 * a) if side_reaction else 0
    cooling = model.rate("cooling", "K/s", model.parameter("exchange", "1/s", 0.005) * (t - jacket))
    model.derivative(a, dilution * (1000 - a) - first - side)
    model.derivative(b, -dilution * b + first - second)
    model.derivative(c, -dilution * c + second + side)
    model.derivative(t, dilution * (315 - t) + 0.036 * first + 0.02 * second + 0.056 * side - cooling)
    model.derivative(jacket, 0.05 * (coolant - jacket) + 4 * cooling)
    model.output("consumed", "mol/m^3/s", first + side)
    for state in (a, b, c, t, jacket):
        if state.name in measured:
            model.measure(state, noise=0.03 if state.name in ("temperature", "jacket") else 0.5)
    return model


@cache
def tank_rows(steps, upset=False, noisy=True, side_reaction=False):
    """The flow steps up at 1000 s. With `upset`, kinetics and heat transfer change unseen at 1500 s."""
    scenario = Scenario(
        "",
        5 * (steps - 1),
        inputs=lambda time: {"dilution": 0.005 if time >= 1000 else 0.004},
        hidden=lambda time, _: (
            {"k1": 0.0042, "k2": 0.0035, "exchange": 0.004} if upset and time >= 1500 else {}
        ),
        noisy=noisy,
    )
    return tuple(Simulator(series_tank(side_reaction=side_reaction), scenario, seed=1).run())


def fermenter():
    """Biomass on a measured substrate. With no feed the biomass washes out."""
    model = Model("fermenter", period=60)
    feed = model.input("feed", "g/L", nominal=10)
    x = model.state("x", "g/L", initial=4.5, initial_sd=1, bounds=(0, None))
    s = model.state("s", "g/L", initial=1, initial_sd=1, bounds=(0, None))
    fastest = model.parameter("fastest", "1/s", 1e-3, drift=1e-4, relative=True)
    growth = model.rate("growth", "1/s", fastest * s / (1 + s))
    model.derivative(x, (growth - 5e-4) * x)
    model.derivative(s, 5e-4 * (feed - s) - 2 * growth * x)
    model.measure(s, noise=0.01)
    return model


def pendulum_upright():
    """Unstable, with only its position measured."""
    model = Model("pendulum", period=0.01)
    angle = model.state("angle", "1", initial=0, initial_sd=0.1, drift=1e-4)
    speed = model.state("speed", "1/s", initial=0, initial_sd=0.5, drift=1e-3)
    model.derivative(angle, speed)
    model.derivative(speed, 4 * angle + model.input("torque", "1/s^2"))
    model.measure(angle, noise=1e-3)
    return model


def column_of(results, name):
    return np.array([each.values[[v.name for v in each.variables].index(name)] for each in results])


def on_rows(sensor, rows, keep=lambda index, name: True):
    frames = (
        Frame(row.time, {name: value for name, value in row.signals.items() if keep(index, name)})
        for index, row in enumerate(rows)
    )
    return [sensor.step(frame) for frame in frames]
