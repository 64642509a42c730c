"""Four estimators on the column, from a wrong start and with a wrong model."""

import copy
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest

from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants.column import PLANT, build
from softgauge_estimators.plants.column.equilibrium import METHANOL_WATER, Mixture
from softgauge_estimators.simulation import Scenario
from tests.estimators.plants.runs import estimate, named, simulate

pytestmark = pytest.mark.slow
PROFILE = [name for name in build().states if name.startswith("x_")]
HOLDUPS = [name.replace("x_", "holdup_") for name in PROFILE]
ESTIMATORS = {
    "model": ("open_loop", ()),
    "geo1": ("geometric", ["temperature_tray_3"]),
    "geo2": ("geometric", ()),
    "ekf": ("ekf", ()),
}


class Ideal(Mixture):
    def interactions(self, temperature):
        return 1, 1


class Wrong(Mixture):
    def interactions(self, temperature):
        return tuple(1.25 * each for each in super().interactions(temperature))


def frozen(model, *, flows_follow):
    """The holdups stay. The flows over the weirs stay too, or are those of the holdups at rest."""
    model = copy.copy(model)
    model.derivatives = model.derivatives | dict.fromkeys(HOLDUPS, Expr(ca.SX(0)))
    holdups = [model.states[name].symbol.sx for name in HOLDUPS]
    at_rest = [model.states[name].initial.sx for name in HOLDUPS]
    for name, holdup in zip(PROFILE, holdups, strict=True) if flows_follow else ():
        (gain,) = ca.substitute([model.derivatives[name].sx * holdup], holdups, at_rest)
        model.derivatives[name] = Expr(gain / holdup)
    return model


@cache
def case(name):
    """The model, tuned as the published EKF and started from the truth, and the run."""
    run = named("column", name if name in PLANT.scenarios else "reflux_step")
    if name == "+20 % noisy":
        run = simulate("column", replace(PLANT.scenario("reflux_step"), noisy=True))
    mixture = {"ideal": Ideal, "wrong_vle": Wrong}.get(name, Mixture)(**dict(METHANOL_WATER))
    model = build(thermometers=[10, 3], mixture=mixture)
    if name.startswith("frozen"):
        model = frozen(model, flows_follow=name == "frozen_holdups")
    factor = 1 + int(name[1:3]) / 100 if name.startswith("+") else 1
    states = {each: {"initial": factor * run.truth[each][0], "initial_sd": 0.05} for each in PROFILE}
    states |= {each: {"initial": run.truth[each][0], "initial_sd": 0} for each in HOLDUPS}
    learned = {"feed_composition_offset": {"sd": 0.05, "drift": 0.01}, "reflux_factor": {"drift": False}}
    return tuned(model, states=states, parameters=learned), run


def errors(found):
    names = (["x_distillate"], ["x_bottoms"], PROFILE)
    return [found.rmse(*each, after=1800) for each in names]


def estimated(name, estimator):
    return estimate(*case(name), *ESTIMATORS[estimator], rules={"spike": 0})


EXPECTED = {
    "+10 %": [(0, 0.0043, 0.0013), (0, 0.0043, 0.0013), (0, 0.0035, 0.0011), (0, 0.0030, 0.0009)],
    "+20 %": [(0, 0.0086, 0.0027), (0, 0.0085, 0.0026), (0, 0.0070, 0.0022), (0, 0.0063, 0.0019)],
    "+20 % noisy": [None, None, (0.0012, 0.0071, 0.0025), (0.0001, 0.0033, 0.0020)],
    "wrong_reflux": [(0.019, 0.031, 0.053), (0, 0.028, 0.036), (0, 0.011, 0.033), (0.011, 0.081, 0.042)],
    "feed_oscillation": [(0.0039, 0, 0.019), (0.0006, 0, 0.020), (0.0006, 0, 0.020), (0.0005, 0, 0.011)],
    "feed_step": [(0.31, 0.079, 0.33), (0, 0.079, 0.30), (0, 0.0003, 0.14), (0, 0.0001, 0.0001)],
    "ideal": [(0.018, 0.004, 0.028), (0.012, 0.006, 0.022), (0.012, 0.14, 0.083), (0.018, 0.34, 0.16)],
    "wrong_vle": [(0.012, 0.002, 0.015), (0.008, 0.003, 0.012), (0.008, 0.091, 0.053), (0.013, 0.20, 0.095)],
    "frozen_weirs": [(0.088, 0.095, 0.21), (0, 0.095, 0.18), (0, 0.051, 0.18), (0.055, 0.14, 0.16)],
    "frozen_holdups": [
        (0.0002, 0.0037, 0.0013),
        (0, 0.0031, 0.0010),
        (0, 0.0018, 0.0006),
        (0.0001, 0.20, 0.059),
    ],
}


@pytest.mark.parametrize(
    ("name", "estimator", "expected"),
    [
        pytest.param(name, estimator, expected, id=f"{name}-{estimator}")
        for name, row in EXPECTED.items()
        for estimator, expected in zip(ESTIMATORS, row, strict=True)
        if expected
    ],
)
def test_errors(name, estimator, expected):
    np.testing.assert_array_less(errors(estimated(name, estimator)), 1.5 * np.array(expected) + 0.001)


@pytest.mark.parametrize(
    ("name", "estimator", "names", "band", "minutes"),
    [
        ("+10 %", "geo1", ["x_tray_10"], 0.005, 0.5),
        ("+20 %", "geo2", ["x_tray_10"], 0.005, 0.6),
        ("+10 %", "model", ["x_tray_10"], 0.005, 8),
        ("+20 %", "model", ["x_tray_10"], 0.005, 11),
        ("+10 %", "geo1", PROFILE, 0.01, 23),
    ],
)
def test_time_to_converge(name, estimator, names, band, minutes):
    found = estimated(name, estimator)
    outside = np.abs([found.error(each) for each in names]).max(axis=0) > band
    assert found.run.time[outside].max() / 60 == pytest.approx(minutes, rel=0.1, abs=0.2)


def test_without_integral_action_an_offset_stays():
    plain = {"kind": "geometric", "integral": False, "time_constant": "15 s"}
    assert errors(estimate(*case("wrong_reflux"), plain))[0] == pytest.approx(0.0024, abs=0.001)


def test_a_livelier_feed_follows_the_oscillation():
    model, run = case("feed_oscillation")
    model = tuned(model, parameters={"feed_composition_offset": {"drift": 1e-3**0.5}})
    assert errors(estimate(model, run))[2] < 1.5 * 0.0042 + 0.001


def test_the_default_learns_a_wrong_reflux():
    assert errors(estimate(build(thermometers=[10, 3]), named("column", "wrong_reflux")))[2] < 0.002


@pytest.mark.parametrize("stage", ["tray_10", "tray_8", "tray_6", "tray_5", "tray_3", "tray_1", "reboiler"])
def test_a_drifting_thermometer_is_named(stage):
    run, name = simulate("column", Scenario("", 7200, noisy=True)), f"temperature_{stage}"
    run.signals[name] += 2 * np.clip((run.time - 1200) / 1800, 0, 1)
    last = estimate(build(), run).results[-1]
    assert [each for each, reading in last.signals.items() if reading.quality != "good"] == [name]
