"""Lookup tables against SciPy's interpolation and against the surface that they were read from."""

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from softgauge import InputError, lookup
from softgauge_estimators.model.expressions import Expr

OPENING = np.array([0, 10, 30, 35, 70, 100.0])
FLOW = np.array([0, 0, 2, 9, 10, 25.0])
X, Y = np.array([1, 1.5, 2.2, 3, 4]), np.array([0, 0.3, 0.5, 1])


def with_slopes(table, count):
    x = ca.SX.sym("x", count)
    value = table(*map(Expr, ca.vertsplit(x))).sx
    function = ca.Function("f", [x], [ca.vertcat(value, ca.gradient(value, x))])
    return lambda *point: function(point).full()[:, 0]


@pytest.mark.parametrize("direction", [1, -1])
def test_one_axis_matches_scipy_and_goes_on_straight(direction):
    table = with_slopes(lookup(OPENING[::direction], FLOW[::direction]), 1)
    spline = PchipInterpolator(OPENING, FLOW)
    for x in np.linspace(-20, 120, 141):
        end = np.clip(x, 0, 100)
        assert table(x) == pytest.approx(
            [spline(end) + (x - end) * spline(end, 1), float(spline(end, 1))], abs=1e-12
        )
    assert np.isnan(table(np.nan)[0])


def test_two_axes_follow_the_surface_with_continuous_slopes():
    def surface(x, y):
        return np.sqrt(x) * np.exp(y)

    table = with_slopes(lookup(X, Y, surface(X[:, None], Y)), 2)
    for x, y in np.random.default_rng(0).uniform([1, 0], [4, 1], (50, 2)):
        assert table(x, y)[0] == pytest.approx(surface(x, y), rel=1e-2)
    for x in X:
        for y in Y:
            assert table(x, y)[0] == pytest.approx(surface(x, y))
            assert table(x - 1e-9, y - 1e-9) == pytest.approx(table(x + 1e-9, y + 1e-9), abs=1e-6)


def test_numbers_give_a_number_also_beyond_a_corner():
    assert lookup([1, 2], [10, 20], [[10, 20], [20, 40]])(3, -5) == pytest.approx(-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lookup([1, 2]), r"lookup\(x, values\)"),
        (lambda: lookup([1, 2, 2], [1, 2, 3]), "only rise or only fall"),
        (lambda: lookup([1, 2], [1, None]), "missing or infinite"),
        (lambda: lookup([1, 2], [1, 2], [[1, 2], [3]]), "rows of equal length"),
        (lambda: lookup(X, Y, np.ones((4, 5))), "5 rows of 4 values, not 4 rows of 5"),
        (lambda: lookup([1, 2], [1, 2])(1, 2), "a value for each axis: 1, not 2"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()
