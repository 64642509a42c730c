"""Seeded noisy runs with disturbances that no named scenario has: steps, drifts and a start off nominal."""

import math
from dataclasses import replace

import numpy as np

from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants import cooled_cstr, digester, htc, load_plant
from softgauge_estimators.plants.gasifier.model import FLOWS
from softgauge_estimators.simulation import Scenario, schedule
from tests.estimators.plants.runs import simulate


def steps(random, duration, ranges, count=2):
    """Each input starts somewhere in its range and jumps within it at times of its own."""
    return schedule(
        *(
            (time, {name: random.uniform(*limits)})
            for name, limits in ranges.items()
            for time in (0, *random.uniform(0.1, 0.9, count) * duration)
        )
    )


def drifts(random, duration, ranges):
    """Each parameter moves between two values in its range: in a step, along a ramp, or to and fro."""

    def course(limits):
        first, second = random.uniform(*limits, 2)
        start, length = random.uniform(0.15, 0.6, 2) * duration
        shape = (
            lambda time: time >= start,
            lambda time: min(max((time - start) / length, 0), 1),
            lambda time: math.sin(math.pi * time / (2 * length)) ** 2,
        )[random.integers(3)]
        return lambda time: first + (second - first) * shape(time)

    courses = {name: course(limits) for name, limits in ranges.items()}
    return lambda time, truth: {name: at(time) for name, at in courses.items()}


def around(value, share):
    return value * (1 - share), value * (1 + share)


def off_rest(random, plant, scenario, names, share):
    """The same scenario, with these states scaled by one factor away from the rest point."""
    simulator, factor = load_plant(plant).simulator(scenario), random.uniform(1 - share, 1 + share)
    truth = simulator.step().truth
    start = {name: truth[name] * (factor if name in names else 1) for name in simulator.model.states}
    return replace(
        scenario, initial={n: min(v, simulator.model.states[n].bounds[1]) for n, v in start.items()}
    )


def _cooled_cstr(random):
    duration, closed = 2400, random.random() < 0.5
    moved = {"temperature_setpoint": (356, 367)} if closed else {"valve_command": (52, 78)}
    inputs = steps(
        random, duration, moved | {"coolant_temperature": (305, 316), "feed_temperature": (311, 319)}
    )
    hidden = drifts(random, duration, {"feed_concentration": around(930, 0.07), "ua": around(4.88e4, 0.25)})
    loop = cooled_cstr.TemperatureLoop if closed else None
    return off_rest(
        random, "cooled_cstr", Scenario("", duration, inputs, hidden, True, loop=loop), ["c_a"], 0.2
    )


def _column(random):
    duration = 7200
    ranges = {"reflux_ratio": (0.2, 2), "vapor_flow": (0.7, 1.1), "feed_flow": (1.5, 1.9)}
    hidden = {"feed_composition": (0.3, 0.5), "tray_weir_coefficient": around(3, 0.05)}
    scenario = Scenario(
        "", duration, steps(random, duration, ranges, 1), drifts(random, duration, hidden), True
    )
    fractions = [name for name in load_plant("column").build().states if name.startswith("x_")]
    return off_rest(random, "column", scenario, fractions, 0.1)


def _gasifier(random):
    duration = 3000
    ranges = {name: around(flow, 0.1) for name, flow in FLOWS.items()}
    ranges |= {"air_temperature": (440, 530), "steam_temperature": (440, 530)}
    hidden = {"k_steam": around(90, 0.25), "k_shift": around(130, 0.3), "k_boudouard": around(3, 0.2)}
    hidden["heat_loss"] = around(1624, 0.12)
    scenario = Scenario("", duration, steps(random, duration, ranges), drifts(random, duration, hidden), True)
    return off_rest(random, "gasifier", scenario, ["c_char"], 0.2)


def _digester(random):
    duration = 60 * digester.DAY
    inputs = steps(random, duration, {"dilution_rate": (0.2, 0.6), "s1_in": (4.5, 10), "s2_in": (40, 100)})
    hidden = drifts(random, duration, {"mu1_max": around(1.2, 0.2), "mu2_max": (0.5, 0.85)})
    return off_rest(random, "digester", Scenario("", duration, inputs, hidden, True), ["x1", "x2"], 0.4)


def _htc(random):
    errors = {name: random.uniform(-0.05, 0.05) for name in ("charge_mass_error", "charge_biomass_error")}
    recipe = {"approach_rate": random.uniform(0.0015, 0.0035), "target_temperature": random.uniform(470, 480)}
    return replace(
        load_plant("htc").scenario("noisy"),
        duration=16000,
        hidden=schedule((0, errors)),
        initial={"temperature": random.uniform(285, 303)},
        loop=lambda model: htc.TrackingLoop(tuned(model, parameters=recipe)),
    )


DRAWS = {
    "cooled_cstr": _cooled_cstr,
    "column": _column,
    "gasifier": _gasifier,
    "digester": _digester,
    "htc": _htc,
}


def drawn_scenario(plant, seed):
    return DRAWS[plant](np.random.default_rng(seed))


def drawn_run(plant, seed):
    return simulate(plant, drawn_scenario(plant, seed), seed)
