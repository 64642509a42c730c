"""Estimators without a covariance must not call a wrong estimate good, nor doubt a right one."""

from dataclasses import replace

import numpy as np
import pytest

from softgauge import Frame, Model, Sensor
from softgauge_estimators.plants import load_plant
from tests.estimators.observers.tanks import column_of, on_rows, series_tank, tank_rows
from tests.estimators.plants.runs import estimate, simulate

KINDS = ["luenberger", "sliding", "geometric", "open_loop"]


def still():
    """The reading of y shows the hidden x only as a product with the activity."""
    model = Model("still")
    activity = model.parameter("activity", "1", 1, sd=0.2, drift=1e-4)
    x = model.state("x", "1", initial=1, initial_sd=0.2, drift=1e-5)
    y = model.state("y", "1", initial=1, initial_sd=0.2, drift=1e-4)
    model.derivative(x, 0.02 * (1 - x))
    model.derivative(y, 0.1 * (activity * x - y))
    model.measure(y, noise=0.01)
    return model


def good(results):
    return np.array([each.quality == "good" for each in results])


def test_a_parameter_error_that_a_hidden_state_absorbs_is_noticed():
    """The activity is 1.3 and x is 1. The estimator matches its readings with a wrong x."""
    estimator = {"kind": "geometric", "innovate": {"y": ["y", "x"]}, "time_constant": 20}
    readings = 1.3 + np.random.default_rng(0).normal(0, 0.01, 1000)
    checked, unchecked = (
        [sensor.step(Frame(time, {"y": each})) for time, each in enumerate(readings)]
        for sensor in (Sensor(still(), estimator), Sensor(still(), estimator | {"cross_check": 0}))
    )
    assert column_of(checked, "x")[-1] == pytest.approx(1.3, abs=0.03)
    assert good(unchecked)[-300:].all() and not good(checked)[-300:].any()
    assert checked[-1].reasons == ("x is not where a Kalman filter puts it",)
    assert [each.values for each in checked] == [each.values for each in unchecked]


@pytest.mark.parametrize("kind", ["sliding", "geometric"])
def test_an_error_that_nothing_declared_explains_is_noticed(kind):
    """Both keep their predictions on the readings, so their own innovations stay small."""
    rows = [row._replace(signals=row.signals | {"coolant": 303.0}) for row in tank_rows(400)]
    assert not good(on_rows(Sensor(series_tank(), kind), rows)).any()


@pytest.mark.parametrize("kind", KINDS)
def test_declared_offsets_raise_no_doubt(kind):
    offsets = {"coolant": 0.1, "dilution": -2e-5}
    rows = [
        row._replace(signals={name: value + offsets.get(name, 0) for name, value in row.signals.items()})
        for row in tank_rows(400)
    ]
    assert not any("estimator" in each.rules for each in on_rows(Sensor(series_tank(), kind), rows)[200:])


def test_a_spike_on_a_followed_state_is_not_good():
    rows = list(tank_rows(400))
    rows[300] = rows[300]._replace(signals=rows[300].signals | {"jacket": 310.0})
    results = on_rows(Sensor(series_tank(), {"kind": "luenberger", "follow": ["jacket"]}), rows)
    assert list(good(results)[[299, 300, -1]]) == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "scenario", "duration", "kinds", "name", "limit"),
    [
        ("cstr", "upsets", 40000, ["sliding"], "c_a", 100),
        ("htc", "charge_error", 3000, ["luenberger", "sliding", "open_loop"], "total_mass", 200),
    ],
)
def test_plants_with_a_wrong_model(plant, scenario, duration, kinds, name, limit):
    built = load_plant(plant)
    run = simulate(plant, replace(built.scenario(scenario), duration=duration, noisy=True))
    for kind in kinds:
        found = estimate(built.build(), run, kind)
        wrong = np.abs(found.error(name)) > limit
        assert wrong.mean() > 0.2 and good(found.results)[wrong].mean() < 0.02


@pytest.mark.slow
def test_an_offset_that_the_estimator_takes_at_face_value_raises_no_doubt():
    """Seven thermometers let the filter do better at the top than the one thermometer there can."""
    column = load_plant("column")
    run = simulate("column", replace(column.scenario("reflux_step"), duration=3600, noisy=True))
    run.signals["temperature_tray_10"] += 0.2
    assert estimate(column.build(), run, "geometric").good_share() >= 0.99


def test_open_loop_expects_the_noise_of_the_present_point():
    model = Model("filling")
    x = model.state("x", "1", initial=1, initial_sd=0.001, drift=0, from_reading=False)
    model.derivative(x, 0.1 * (10 - x))
    model.measure(x, noise=0.02 * x)
    truth = 10 - 9 * np.exp(-0.1 * np.arange(200))
    readings, sensor = truth * np.random.default_rng(0).normal(1, 0.02, 200), Sensor(model, "open_loop")
    assert good([sensor.step(Frame(time, {"x": each})) for time, each in enumerate(readings)])[50:].all()
