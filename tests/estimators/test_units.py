import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge import InputError
from softgauge_estimators.units import conversion, quantity


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("22 degC", "K", 295.15),
        ("212 degF", "degC", 100),
        ("3.6 m3/h", "m^3/s", 1e-3),
        ("50 %", "1", 0.5),
        ("1.5 min", "s", 90),
        ("2 bar", "kPa", 200),
        ("36 $/h", "$/s", 0.01),
        ("7", "kg", 7),
    ],
)
def test_quantities(text, unit, expected):
    assert quantity(text, unit) == pytest.approx(expected)


def test_a_difference_has_no_offset():
    assert quantity("9 degF", "K", difference=True) == pytest.approx(5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("3 kg", "different things"),
        ("3 florps", "'florps'"),
        ("warm", "not a number"),
        (True, "not a number"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        quantity(given, "K")


@given(st.floats(-200, 2000), st.permutations(["K", "degC", "degF"]))
def test_there_and_back(value, units):
    assert conversion(units[1], units[0])(conversion(*units[:2])(value)) == pytest.approx(value, abs=1e-8)
