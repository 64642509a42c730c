"""A start at rest, and an input that is corrected online, on a tank with level = (inflow + offset) / k."""

import numpy as np
import pytest

from softgauge import Frame, Model, Sensor
from softgauge_estimators.model.steady_state import first_belief
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned


def tank(k=0.1):
    model = Model("tank", starts_at_rest=True)
    inflow = model.correct(model.input("inflow", "m/s", nominal=1, accuracy=0.01), sd=0.2)
    level = model.state("level", "m", initial=1, initial_sd=0.5)
    model.derivative(level, inflow - k * level)
    model.measure(2 * level, name="head", unit="m", noise=1)
    return model


def start(model, reading):
    system = System(model)
    return first_belief(system, np.array([1.5]), system.nominal_parameters, np.array([reading]))


def test_without_a_reading_it_is_the_steady_state_with_its_uncertainty():
    x, covariance, sensitivity = start(tank(), np.nan)
    assert x == pytest.approx([15, 0])
    assert covariance == pytest.approx(np.array([[0.25 + 4, 0.4], [0.4, 0.04]]), rel=1e-4)
    assert sensitivity[:, 0] == pytest.approx([0.1, 0], rel=1e-4)


def test_a_reading_moves_the_parameter_as_least_squares_would():
    offset = 20 * 0.04 * 6 / (400 * 0.04 + 1)
    assert start(tank(), 36).x == pytest.approx([15 + 10 * offset, offset], abs=1e-3)


def test_a_given_start_or_no_rest_point_leaves_the_initial_values():
    assert start(tuned(tank(), states={"level": 3}), 36).x == pytest.approx([3, 0])
    assert start(tank(k=0), 36).x == pytest.approx([1, 0])


def test_the_corrected_input_is_published_under_its_own_name():
    sensor = Sensor(tank())
    for time in range(300):
        result = sensor.step(Frame(time, {"inflow": 1, "head": 26}))
    assert result.estimates["inflow"].value == pytest.approx(1.3, abs=0.01)
    assert result.signals["inflow"].value == 1
