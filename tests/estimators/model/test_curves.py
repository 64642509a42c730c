import math

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge import InputError, curve
from softgauge_estimators.model.expressions import Expr

LOGARITHM = curve(math.log, 1, 20)


@given(st.floats(1, 20))
def test_it_matches_the_function_and_its_slope(x):
    symbol = ca.SX.sym("x")
    formula = LOGARITHM(Expr(symbol)).sx
    value, slope = ca.Function("f", [symbol], [formula, ca.jacobian(formula, symbol)])(x)
    assert [LOGARITHM(x), float(value)] == pytest.approx([math.log(x)] * 2, abs=1e-5)
    assert float(slope) == pytest.approx(1 / x, rel=0.01)


def test_it_goes_on_in_a_straight_line():
    assert [LOGARITHM(-1), LOGARITHM(40)] == pytest.approx([-2, math.log(20) + 1], abs=0.01)
    assert curve(lambda x: 3, 0, 1)(7) == pytest.approx(3)


@pytest.mark.parametrize(
    ("function", "high", "message"),
    [(abs, 1, "not smooth"), (lambda x: math.nan, 1, "not finite"), (abs, -1, "from low to high")],
)
def test_what_cannot_be_a_curve(function, high, message):
    with pytest.raises(InputError, match=message):
        curve(function, -1, high)
