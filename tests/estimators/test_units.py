import subprocess
import sys
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge import InputError, define_unit
from softgauge_estimators.units import conversion, quantity
from softgauge_estimators.units.definitions import DEFINITIONS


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


@pytest.fixture(scope="module")
def pint_registry():
    import pint

    return pint.UnitRegistry()


def by_pint(registry, source, target):
    make = registry.Quantity
    step = (make(1.0, source) - make(0.0, source)).to((make(1.0, target) - make(0.0, target)).units)
    return step.magnitude, make(0.0, source).to(target).magnitude


@pytest.mark.parametrize(
    "family",
    [
        "s,min,h,d,ms,hours",
        "K,degC,degF,°C,celsius,degree_Reaumur",
        "m^3/s,m^3/h,L/min,mL/s,l/h,m³/d,liter per second",
        "kg/s,t/h,g/min,kg/h",
        "Pa,bar,mbar,kPa,atm,MPa,N/mm^2",
        "mol/m^3,mol/L,mmol/L,kmol/m**3,µmol/L",
        "W/K,kW/degC,kJ/(h K),kcal/h/K,J/s/delta_degC",
        "J/(m^3 K),kJ/L/K,kWh/(m^3*K)",
        "1,%,ppm,g/kg,percent",
    ],
)
def test_usual_conversions_equal_pints_to_the_last_bit(pint_registry, family):
    """A checkpoint holds converted values, and must still fit."""
    for source, target in permutations(family.split(","), 2):
        assert conversion(source, target) == by_pint(pint_registry, source, target), (source, target)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("gallon/min", "m^3/h"),
        ("psi", "bar"),
        ("Btu/(lb degF)", "kJ/(kg K)"),
        ("rpm", "1/s"),
        ("degR", "degC"),
        ("mS/cm", "S/m"),
        ("cP", "Pa s"),
        ("J/kg K", "K kJ/kg"),
        ("m^(1/2)", "cm^0.5"),
        ("cd", "kcd"),
    ],
)
def test_other_units_come_from_pint(pint_registry, source, target):
    assert conversion(source, target) == pytest.approx(by_pint(pint_registry, source, target), rel=1e-14)


def test_no_listed_word_hides_another_meaning_of_pints(pint_registry):
    for word in [*DEFINITIONS]:
        if word.isalpha() and word in pint_registry and word not in ("pH", "NL", "bbl"):
            roots = f"{pint_registry.Quantity(1.0, word).to_root_units().units:D}".replace(
                "dimensionless", "1"
            )
            assert conversion(word, roots) == pytest.approx(by_pint(pint_registry, word, roots)), word


def test_usual_units_do_not_load_pint():
    code = (
        "import sys; from softgauge_estimators.plants import PLANTS, load_plant;"
        "from softgauge_estimators.units import quantity; [load_plant(each).build() for each in PLANTS];"
        "quantity('3 m3/h', 'L/s'); assert 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("12 wt%", "kg/kg", 0.12),
        ("12 mol%", "1", 0.12),
        ("12 mol%", "%", 12),
        ("22.414 Nm3/h", "kmol/h", 1),
        ("60 Nm³/h", "NL/min", 1000),
        ("2 barg", "kPa", 301.325),
        ("2 bar(g)", "bar abs", 3.01325),
        ("1.01325 bar", "psig", 0),
        ("14.5038 psig", "barg", 1),
        ("2 barg/min", "bar/h", 120),
        ("3 mgN/L", "gN/m^3", 3),
        ("3 mgN/L", "g/m3", 3),
        ("300 gCOD/m^3", "kgCOD/m3", 0.3),
        ("4 NTU", "NTU", 4),
        ("65 °Bx", "degBrix", 65),
        ("2 g/10min", "g/h", 12),
        ("2 g/10 min", "g/10min", 2),
        ("7 1", "pH", 7),
        ("2 k$/t", "$/kg", 2),
        ("12 mol %", "mol/mol", 0.12),
    ],
)
def test_plant_units(text, unit, expected):
    assert quantity(text, unit) == pytest.approx(expected, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("wt%", "mol%", "one counts mass and the other moles"),
        ("wt%", "mol/mol", "one counts mass and the other moles"),
        ("mgN/L", "gCOD/m^3", "one counts N and the other COD"),
        ("Nm3/h", "m^3/h", "different things"),
        ("NTU", "1", "different things"),
        ("dBm", "mW", "different things"),
        ("degC", "delta_degC", "one is a difference"),
        *((each, "m", "unknown unit") for each in ("m/", "(m", "m)", "10min", "m^", "m/0s", "m/10florps")),
        ("km^999/m^998", "m", "too far apart"),
        pytest.param("(" * 2000 + "m", "m", "unknown unit", id="nested"),
        (3, "m", "a unit is text"),
    ],
)
def test_units_that_do_not_convert(source, target, message):
    with pytest.raises(InputError, match=message):
        conversion(source, target)


def test_a_unit_of_ones_own():
    for _ in range(2):  # a model file may be loaded again
        define_unit("bbl", "158.987 L")
        define_unit("CFU")
    assert quantity("24 bbl/d", "L/h") == pytest.approx(158.987)
    assert quantity("5 CFU/100mL", "CFU/L") == pytest.approx(50)
    with pytest.raises(InputError, match="different things"):
        quantity("5 CFU", "1")
    for name, size in [("bbl", "119 L"), ("kg", "2 g"), ("stone", "2 stone")]:
        with pytest.raises(InputError, match="already has another meaning"):
            define_unit(name, size)
    with pytest.raises(InputError, match="a number above zero and a unit"):
        define_unit("drum", "L")
