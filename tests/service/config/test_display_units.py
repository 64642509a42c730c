"""The unit that each number is shown in, and where its band stops."""

import math

import pytest

from softgauge.config.display import signal_display, variable_bounds, variable_display
from softgauge.config.loading import load_config

VESSEL = """
from softgauge import Model
model = Model("vessel")
heat = model.input("heat", "W")
temperature = model.state("temperature", "K", initial=300)
pressure = model.state("pressure", "Pa", initial=2e5, bounds=(0, 1e6))
loss = model.parameter("loss", "W/K", 1, drift=0.01, relative=True)
rise = model.output("rise", "K", temperature - 290)
model.derivative(temperature, heat - loss * rise)
model.derivative(pressure, 2e5 - pressure)
model.measure(temperature, noise=0.1, unit="degC")
model.measure(pressure, name="pt101", noise=100)
model.measure(rise, noise=0.1)
"""


def configured(tmp_path, text, model="vessel.py:model"):
    (tmp_path / "vessel.py").write_text(VESSEL)
    return load_config(
        tmp_path / "site.toml", f'version = 1\n[sensors.v]\nmodel = "{model}"\n{text}'
    ).sensors["v"]


def shown(config, name, value):
    display = variable_display(config, next(each for each in config.build().variables if each.name == name))
    return display.convert(value), display.unit


@pytest.mark.parametrize(
    ("text", "name", "value", "expected", "unit"),
    [
        ("", "pressure", 2e5, 2e5, "Pa"),
        ('signals.temperature.unit = "degF"', "temperature", 373.15, 212, "degF"),
        ('signals.temperature.column = "TT"', "temperature", 373.15, 100, "degC"),
        ('signals.pt101.unit = "bar"', "pressure", 2e5, 2, "bar"),
        ('signals.pt101.unit = "barg"', "pressure", 201325, 1, "barg"),
        ('signals.pt101 = { unit = "kPa", gauge = true }', "pressure", 201325, 100, "kPa(g)"),
        ('signals.rise = { unit = "degF", difference = true }', "rise", 10, 18, "degF"),
        ('signals.pt101.unit = "bar"\ndisplay_units.pt101 = "kPa"', "pressure", 2e5, 200, "kPa"),
        ('signals.pt101.unit = "bar"\ndisplay_units.pressure = "MPa"', "pressure", 2e5, 0.2, "MPa"),
    ],
)
def test_an_estimate_is_shown_as_its_instrument_reads_unless_a_unit_is_named(
    tmp_path, text, name, value, expected, unit
):
    assert shown(configured(tmp_path, text), name, value) == (pytest.approx(expected), unit)


def test_a_signal_is_shown_in_its_own_unit(tmp_path):
    display = signal_display(configured(tmp_path, 'signals.heat.unit = "kW"'), "heat", "W")
    assert (display.convert(1500), display.unit) == (1.5, "kW")


def test_advice_is_shown_like_what_it_is_a_value_of(tmp_path):
    config = configured(tmp_path, "", "htc")
    assert shown(config, "best_utility", 1) == (3600, "$/h")
    assert shown(config, "recommended_steam_flow", 1) == (pytest.approx(3.6), "t/h")
    assert shown(config, "stop_time", 60) == (60, "s")


def test_a_band_stops_at_the_bounds_and_a_relative_parameter_at_zero(tmp_path):
    model = configured(tmp_path, "").model
    bounds = [variable_bounds(model, name) for name in ("pressure", "loss", "rise")]
    assert bounds == [(0, 1e6), (0, math.inf), (-math.inf, math.inf)]
