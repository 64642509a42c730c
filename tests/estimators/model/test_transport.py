"""Dead times that follow a flow, against plug flow traced by the volume that has passed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softgauge import Frame, InputError, Model, Sensor
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.system import System

PIPE_VOLUME, TANK_VOLUME = 6.0, 10.0
TIME = np.arange(0, 400.0)
FLOW = np.array([0.4, 0.15, 0.0, 0.6, 0.25])[(TIME // 80).astype(int)]
PASSED = np.r_[0, np.cumsum(FLOW[:-1])]
FEED = 1.0 + (TIME >= 30) - 1.5 * (TIME >= 150) + (TIME >= 300)
NO_PARAMETERS = np.zeros(0)


def tank_by_scipy(feed):
    """The concentration of a stirred tank, as a function of the volume that has passed."""
    solution = solve_ivp(
        lambda volume, c: (feed(volume) - c) / TANK_VOLUME,
        (0, PASSED[-1]),
        [1.0],
        max_step=0.05,
        dense_output=True,
    )
    return lambda volume: solution.sol(np.maximum(volume, 0))[0]


def feed_at(volume):
    return FEED[np.searchsorted(PASSED, max(volume, 0), side="right") - 1]


@pytest.fixture(scope="module")
def first_tank():
    return tank_by_scipy(feed_at)


def plant(where, time_unit="s", **options):
    model = Model("pipe", time_unit=time_unit)
    flow = model.input("flow", f"L/{time_unit}", nominal=0.4)
    transit = PIPE_VOLUME / flow
    feed = model.input("feed", "g/L", nominal=1, delay=transit if where == "input" else 0)
    tank = model.state("tank", "g/L", initial=1, drift=1e-4)
    model.derivative(tank, flow * (feed - tank) / TANK_VOLUME)
    model.measure(tank, noise=0.01, delay=transit if where == "measurement" else 0)
    if where == "between":
        second = model.state("second", "g/L", initial=1)
        model.derivative(second, flow * (model.delayed(tank, transit, **options) - second) / TANK_VOLUME)
        model.measure(second, noise=0.01)
    return model


def last_measurement(model, flows=FLOW):
    system = System(model)
    integrator = Integrator(system)
    measured = system.kernel(system.h)
    x, readings = system.nominal_state, []
    for inputs in np.c_[flows, FEED]:
        readings.append(measured(x, inputs, NO_PARAMETERS)[-1])
        x = integrator.advance(x, inputs, NO_PARAMETERS, 1)
    return np.array(readings)


@pytest.mark.parametrize("where", ["input", "measurement"])
def test_a_pipe_before_or_after_a_tank(where, first_tank):
    assert last_measurement(plant(where)) == pytest.approx(first_tank(PASSED - PIPE_VOLUME), abs=0.025)


def test_the_formula_is_in_the_models_time_unit():
    assert last_measurement(plant("input", "min"), 60 * FLOW) == pytest.approx(
        last_measurement(plant("input"))
    )


def test_a_pipe_between_tanks_and_more_cells(first_tank):
    expected = tank_by_scipy(lambda volume: first_tank(volume - PIPE_VOLUME))(PASSED)
    errors = [np.abs(last_measurement(plant("between", cells=n)) - expected).max() for n in (1, 4)]
    assert errors[1] < min(1e-3, errors[0] / 5)


def test_a_flow_that_reads_below_zero_stands_still():
    flows = np.where(FLOW == 0, -0.01, FLOW)
    assert np.ptp(last_measurement(plant("measurement"), flows)[161:240]) == 0


@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_a_sensor_gives_the_present_value_through_a_stop(estimator, first_tank):
    sensor = Sensor(plant("measurement"), estimator)
    readings = first_tank(PASSED - PIPE_VOLUME) + np.random.default_rng(0).normal(0, 0.01, len(TIME))
    results = [
        sensor.step(Frame(time, {"flow": flow, "feed": feed, "tank": reading}))
        for time, flow, feed, reading in zip(TIME, FLOW, FEED, readings, strict=True)
    ]
    assert [each.name for each in sensor.variables] == ["tank"]
    assert {each.quality for each in results[100:]} == {"good"}
    assert [each.estimates["tank"].value for each in results[30:]] == pytest.approx(
        first_tank(PASSED[30:]), abs=0.01
    )


def test_a_delayed_input_keeps_its_bounds_and_can_be_corrected():
    model = Model("dosing")
    flow = model.input("flow", "L/s", nominal=0.4)
    feed = model.input("feed", "g/L", nominal=2, bounds=(0.5, 2), delay=PIPE_VOLUME / flow)
    model.correct(feed, sd=0.1)
    sensor = Sensor(model, "open_loop")
    results = [sensor.step(Frame(t, {"flow": 0.4, "feed": 2 if t < 10 else 0.5})) for t in range(50)]
    arrived = np.array([each.estimates["feed"].value for each in results])
    assert (arrived.min(), arrived.max()) == (0.5, 2)
    assert np.argmax(arrived < 1.25) == pytest.approx(25, abs=1)


def test_a_start_at_rest_fills_the_pipe():
    model = plant("between")
    model.starts_at_rest = True
    result = Sensor(model).step(Frame(0, {"flow": 0.4, "feed": 3, "tank": 3, "second": 3}))
    assert result.estimates["second"].value == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, x: model.delayed(x, "3 kg"), "delay of x: cannot convert"),
        (lambda model, x: model.delayed(x, -1), "must be zero or more"),
        (lambda model, x: model.delayed(x, 1 / x, cells=0), "a whole number from 1"),
        (lambda model, x: model.running_if(model.delayed(x, 1 / x) > 0, "off"), "whose delay is a formula"),
        (
            lambda model, x: model.parameter("k", "1", 2 * x),
            "value of 'k' must be a number, not a formula of x",
        ),
    ],
)
def test_mistakes(call, message):
    model = Model("m")
    with pytest.raises(InputError, match=message):
        call(model, model.input("x", "1"))
