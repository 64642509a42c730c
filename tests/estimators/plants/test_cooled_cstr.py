"""The reactor of Fernández Romero (2022): its published rest points, its dead times and its EKF."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from softgauge import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.plants.cooled_cstr import PLANT, build
from softgauge_estimators.simulation import Scenario, schedule
from tests.estimators.plants.runs import at_rest, estimate, named, simulate

NAMES = ("c_a", "temperature", "coolant_outlet_temperature")
FIXED = {"drift": False}


@pytest.mark.parametrize(
    ("cooling", "expected"),
    [
        ("jacket", (42.30, 360.96, 355.16)),
        ("recirculating_jacket", (42.30, 360.96, 355.16)),
        ("coil", (55.50, 356.43, 356.41)),
    ],
)
def test_published_steady_states(cooling, expected):
    found = [at_rest(build(cooling))[name] for name in NAMES]
    assert found[0] == pytest.approx(expected[0], abs=0.1)
    assert found[1:] == pytest.approx(expected[1:], abs=0.03)


@pytest.mark.parametrize(("flow", "c_a", "temperature"), [(7e-4, 9.5, 387.8), (2e-3, 74, 351.5)])
def test_published_steady_states_at_other_flows(flow, c_a, temperature):
    found = at_rest(build(), valve_command=100 * flow / (0.140 / 60))
    assert found["c_a"] == pytest.approx(c_a, abs=0.3)
    assert found["temperature"] == pytest.approx(temperature, abs=0.2)


def test_poles():
    system = System(with_fixed_parameters(build()))
    point = system.nominal_state, system.nominal_inputs, system.nominal_parameters
    poles = np.sort(np.linalg.eigvals(system.kernel(ca.jacobian(system.f, system.x)).parts(*point)[0]))
    assert poles == pytest.approx([-1.414, -1 / 3, -0.0977, -0.0281], rel=0.01)


def test_valve_steps():
    run = named("cooled_cstr", "valve_steps")
    assert [run.at(time)["temperature"] for time in (598.8, 1198.8)] == pytest.approx(
        [358.48, 363.71], abs=0.02
    )


def test_dead_times():
    run = named("cooled_cstr", "valve_steps")
    moved = np.abs(np.diff(run.truth["coolant_flow"])) > 1e-9
    assert run.time[moved.argmax()] == pytest.approx(60 + 2.4)
    for name, steps in (("temperature", 2), ("coolant_outlet_temperature", 1)):
        assert run.signals[name][steps:] == pytest.approx(run.truth[name][:-steps], abs=1e-12)


@pytest.mark.parametrize(("scenario", "valve"), [("coolant_step", 82.57), ("setpoint_step", 55.50)])
def test_where_the_valve_ends(scenario, valve):
    assert named("cooled_cstr", scenario).signals["valve_command"][-1] == pytest.approx(valve, abs=0.02)


def test_warmer_coolant_without_control():
    heat = simulate("cooled_cstr", replace(PLANT.scenario("coolant_step"), loop=None)).truth["temperature"]
    assert heat[-1] - heat[0] == pytest.approx(7.2, abs=0.05)


@pytest.mark.parametrize("scenario", ["valve_steps", "feed_upset"])
def test_ekf(scenario):
    found = estimate(build(), named("cooled_cstr", scenario))
    assert found.rmse("c_a", after=120) < 0.3
    assert found.rmse("feed_concentration", after=120) < 9
    assert found.good_share() >= 0.99


def test_ekf_on_one_thermometer():
    model, run = tuned(build(), parameters={"ua": FIXED}), named("cooled_cstr", "feed_upset")
    assert estimate(model, run, without=["coolant_outlet_temperature"]).rmse("c_a", after=120) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "steps", "upset"),
    [("ekf", 0.12, 1.13), ({"kind": "open_loop", "follow": ["temperature"]}, 0.15, 1.71)],
)
def test_without_learning_the_feed_upset_is_missed(estimator, steps, upset):
    model = with_fixed_parameters(build())
    for scenario, expected in (("valve_steps", steps), ("feed_upset", upset)):
        found = estimate(model, named("cooled_cstr", scenario), estimator).rmse("c_a", after=120)
        assert found == pytest.approx(expected, rel=0.3)


def test_a_thermometer_that_reads_high_lowers_the_estimate():
    run = simulate("cooled_cstr", Scenario("", 900))
    run.signals["temperature"] += 1
    found = estimate(build(), run)
    assert found.error("c_a")[-1] / run.truth["c_a"][-1] == pytest.approx(-0.053, abs=0.003)


def test_the_coil_is_followed_through_a_closed_valve():
    inputs = schedule((100, {"valve_command": 0}), (130, {"valve_command": 70}))
    run = simulate("cooled_cstr", Scenario("", 600, inputs, noisy=True, options={"cooling": "coil"}))
    assert estimate(build("coil"), run).rmse("c_a", after=300) < 0.3


def test_an_unknown_kind_of_cooling():
    with pytest.raises(InputError, match="did you mean 'coil'"):
        build("coils")
