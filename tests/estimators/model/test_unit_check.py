"""Unit slips are reported with their units and factor, and right models are left alone."""

import pytest

import softgauge
from softgauge import Model
from softgauge_estimators.loading import load_model
from softgauge_estimators.model.unit_check import unit_warnings
from softgauge_estimators.plants import PLANTS, load_plant
from tests.support import ROOT

UNITS = {
    "duty": "kW",
    "capacity": "J/K",
    "flow": "kg/s",
    "mass": "kg",
    "inlet": "degC",
    "k": "1/h",
    "energy": "kJ/mol",
    "gas": "J/(mol K)",
    "valve": "%",
    "a": "1",
}


def warnings(line, time_unit="s"):
    model = Model("heater", time_unit=time_unit)
    names = {name: model.parameter(name, unit, 1) for name, unit in UNITS.items()}
    names |= {"t": model.state("t", "K", initial=300), "model": model}
    exec(line, {name: getattr(softgauge, name) for name in softgauge.__all__} | names)
    return unit_warnings(model)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "model.derivative(t, duty / capacity)",
            "the derivative of 't' comes out in kW K/J, but must be in K/s: multiply it by 1000",
        ),
        ("model.derivative(t, duty / capacity - 0.1 * t)", "multiply it by 1000"),
        ("model.derivative(t, duty / capacity - flow * t / mass)", "which differ by a factor of 1000"),
        ("model.derivative(t, -k * t)", 'divide it by 3600, or give the model time_unit="h"'),
        ("model.derivative(t, t + flow)", "adds K (t) and kg/s (flow), which measure different things"),
        ("model.derivative(t, flow * t)", "in kg K/s, but must be in K/s: they measure different things"),
        ("model.output('o', 'kg/s', flow * valve)", "output 'o' comes out in kg %/s"),
        ("model.derivative(t, model.output('o', 'K/s', -k * t))", "output 'o' comes out in K/h"),
        ("model.rate('r', '1/s', k * exp(-energy / (8.314 * t)))", "the law of rate 'r' comes out in 1/h"),
        ("model.rate('r', '1/h', k * exp(-energy / (gas * t)))", "takes exp of kJ/J"),
        ("model.output('o', 'K', minimum(t, mass))", "compares kg (mass) and K (t)"),
        ("model.output('o', 'K', where(a > 0, t, mass))", "chooses between K (t) and kg (mass)"),
        ("model.output('o', 'K', sqrt(t**2 + mass**2))", "adds K^2"),
        ("model.output('o', '1', root(lambda x: x * t - (t + flow), 1))", "output 'o' adds K"),
        ("model.measure(t, noise=1, delay=a / k)", "the delay of t comes out in h, but must be in s"),
        ("model.measure(t * a, name='m', unit='bar', noise=1)", "measurement 'm' comes out in K"),
        ("model.alert_if(flow > mass, 'much')", "the condition for 'much' compares"),
        ("model.state('s', 'g', initial=mass)", "the initial value of 's'"),
        ("[model.output(f'o{i}', 'g', mass) for i in range(9)]", "output 'o0' (like 8 more) comes out"),
    ],
)
def test_a_slip_is_reported_once(line, expected):
    (warning,) = warnings(line)
    assert expected in warning


@pytest.mark.parametrize(
    "line",
    [
        "model.derivative(t, 1000 * duty / capacity + flow * (inlet + 273.15 - t) / mass)",
        "model.derivative(t, -k * t / 3600)",
        "model.derivative(t, sum(flow * t / mass for _ in range(3000)))",
        "model.derivative(t, (model.delayed(t, mass / flow) - t) * flow / mass)",
        "model.output('o', 'bar', exp(11.68 - 3816 / (t - 46)))",
        "model.output('o', 'bar', a * exp(2.303 * (a - 1700 / t)))",
        "model.output('o', '1/h', k * a ** (t - 293) * 1.07 ** (t - 293))",
        "model.output('o', 'kW', duty * flow**0.8)",
        "model.output('o', '%', 100 * a)",
        "model.output('o', 'kg/s', flow * (valve > 5) * lookup([0, 100], [0, 1])(valve))",
        "model.output('o', 'pH', -log10(mass))",
        "model.measure(t, unit='degF', noise=1)",
    ],
)
def test_no_false_alarm(line):
    assert warnings(line) == []


def test_the_time_unit_counts():
    assert warnings("model.derivative(t, -k * t)", "h") == []


@pytest.mark.parametrize("name", [*PLANTS, "tclab.py:model", "yeast.py:model"])
def test_plants_and_examples_give_no_warning(name):
    assert unit_warnings(load_model(name, ROOT / "examples")) == []
    if name in PLANTS and (truth := load_plant(name).truth):
        assert unit_warnings(truth()) == []


def test_check_prints_the_warning(tmp_path, softgauge):
    (tmp_path / "tank.py").write_text(
        "from softgauge import Model\nmodel = Model('tank')\n"
        "model.derivative(model.state('volume', 'L', initial=1), model.input('flow', 'L/min'))\n"
    )
    (tmp_path / "site.toml").write_text(
        'version = 1\n[sensors.t]\nmodel = "tank.py:model"\nsignals = { flow = { value = 1 } }\n'
    )
    outcome = softgauge("check", tmp_path / "site.toml")
    assert outcome.code == 0
    assert "sensors.t.model: the derivative of 'volume' comes out in L/min" in outcome.out + outcome.err
