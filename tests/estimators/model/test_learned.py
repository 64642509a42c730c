"""Splines, learned functions and correlated parameter errors."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from softgauge import Frame, InputError, Model, Sensor
from softgauge_estimators.model.splines import spline, spline_weights
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.model.unit_check import unit_warnings

POINTS = [300.0, 310.0, 335.0, 340.0, 400.0]


def test_a_spline_is_the_natural_one_and_is_level_beyond_its_points():
    values, x = np.random.default_rng(0).normal(size=5), np.linspace(250, 450, 41)
    expected = CubicSpline(POINTS, values, bc_type="natural")(np.clip(x, 300, 400))
    assert spline_weights(POINTS, x) @ values == pytest.approx(expected, abs=1e-10)
    assert [spline([POINTS], values.tolist())(each) for each in x] == pytest.approx(expected, abs=1e-10)
    assert np.isnan(spline_weights(POINTS, [np.nan])).all()


def test_a_spline_of_two_arguments_has_a_row_for_each_point_of_the_first():
    table = np.random.default_rng(1).normal(size=(5, 3))
    rows = CubicSpline([0, 1, 3], table, axis=1, bc_type="natural")(2.2)
    expected = CubicSpline(POINTS, rows, bc_type="natural")(322)
    assert spline([POINTS, [0, 1, 3]], table.ravel().tolist())(322, 2.2) == pytest.approx(expected)


def following(**keys):
    model = Model("following", estimator="ekf")
    load = model.input("load", "kg", nominal=1)
    target = model.learned("target", "m", 2, **{"of": {load: [0, 1, 4]}, "sd": 0.5, "relative": True} | keys)
    x = model.state("x", "m", initial=2)
    model.derivative(x, 0.1 * (target - x))
    return model


def test_a_learned_function_takes_its_numbers_and_its_range_from_a_table():
    table = {"points": {"load": [0, 1, 4]}, "values": [1, 3, 5], "sd": [0.1, 0.01, 0.1]}
    model = tuned(following(), functions={"target": table | {"range": {"load": [0.5, 3]}}})
    sensor = Sensor(model)
    inside, outside = (sensor.step(Frame(time, {"load": load})) for time, load in ((0, 1), (1, 4)))
    assert (inside.estimates["target"].value, inside.estimates["target"].sd) == pytest.approx((3, 0.03))
    assert "outside_range" not in inside.rules and not unit_warnings(model)
    assert "outside the model's range: target is known only for load from 0.5 to 3" in outside.reasons


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"points": {"load": [0, 2, 4]}}, "learned at other points"),
        ({"values": [1, 2]}, "values must be 3 numbers"),
        ({"values": [1, 0, 2]}, "cannot be zero"),
        ({"range": {"lod": [0, 1]}}, "for load"),
        ({"value": 1}, "did you mean 'values'"),
        (3, "must be a table"),
    ],
)
def test_mistakes_in_the_table_of_a_function(table, words):
    with pytest.raises(InputError, match=f"functions.target: .*{words}"):
        tuned(following(), functions={"target": table})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"of": {}}, "one to three"),
        ({"of": {"load": (0, 1)}}, "cannot be a function of"),
        ({"sd": 0}, "sd of"),
    ],
)
def test_mistakes_in_declaring_a_function(keys, words):
    with pytest.raises(InputError, match=words):
        following(**keys)


def summed():
    model = Model("sum")
    model.derivative(model.state("x", "1", initial=0), model.input("u", "1/s", accuracy=0.3))
    a, b, c = (model.parameter(name, "1", 1, sd=sd) for name, sd in zip("abc", (3, 4, 1), strict=True))
    model.correlate(a, b, -0.9)
    model.output("total", "1", a + b + 0 * c)
    return model


@pytest.mark.parametrize(
    ("changes", "coefficient"), [({}, -0.9), ({"b": {"a": 0.5}}, 0.5), ({"a": {"c": 0.5}}, 0.0)]
)
def test_correlated_errors_reach_the_band(changes, coefficient):
    result = Sensor(tuned(summed(), correlations=changes)).step(Frame(0, {"u": 0}))
    assert result.estimates["total"].sd == pytest.approx(np.sqrt(9 + 16 + 2 * 12 * coefficient))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a": {"b": 1}}, "between -1 and 1"),
        ({"a": {"d": 0.1}}, "unknown parameter 'd'"),
        ({"a": 0.5}, "must be a table"),
        ({"a": {"b": 0.1}, "b": {"a": 0.2}}, "given twice"),
        ({"c": {"a": 0.9, "b": 0.9}}, "among a, b, c contradict"),
    ],
)
def test_mistakes_in_correlations(changes, words):
    with pytest.raises(InputError, match=words):
        System(tuned(summed(), correlations=changes))
