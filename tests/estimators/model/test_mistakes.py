"""A user's model file: it works like a built-in plant, and each mistake is named with its line."""

import re

import pytest

from softgauge import Frame, InputError, Sensor
from softgauge_estimators.loading import load_model
from softgauge_estimators.model.tuning import tuned

TANK = """\
import math
import numpy as np
from softgauge import Model, root, where
model = Model("tank", period="2 s")
level = model.state("level", "m", initial=1, bounds=(0, 5))
flow = model.input("flow", "m/s", nominal=0.1)
leak = model.parameter("leak", "1/s", 0.1)
model.measure(level, noise=0.01)
"""
BALANCE = "model.derivative(level, flow - leak * level)\n"


def load(tmp_path, text, reference="tank.py:model", options=None):
    (tmp_path / "tank.py").write_text(text)
    return load_model(reference, tmp_path, options)


def first_estimates(model, level):
    return Sensor(model).step(Frame(0, {"flow": 0.1, "level": level})).estimates


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('model.state("level", "m", initial=1)', "line 9: the name 'level' is declared twice"),
        ('model.state("mass", "kgg", initial=1)', "line 9: unknown unit 'kgg' for 'mass'"),
        ('model.state("mass", "kg", initial=1)', "'mass' of model 'tank' has no derivative"),
        ("outflow = level if level > 0 else 0", "line 9: Python's `if`.* a formula of level"),
        ("outflow = max(level, 0)", "line 9: Python's `if`"),
        ("outflow = math.sqrt(level)", "line 9: level has no value yet"),
        ("model.derivative(flow, 0)", "line 9: flow is not a state"),
        ("model.derivative(level, 0)", "'level' has two derivatives"),
        ('model.output("level_sd", "m", level)', "'level_sd' is reserved"),
        ('model.output("two words", "m", level)', "not a valid name"),
        ('model.output("x", "m", None)', "output 'x' must be a number or a formula"),
        ("model.measure(2 * level, noise=1)", "needs a name and a unit"),
        ('model.measure(level, name="other", noise=0)', "noise of measurement 'other'"),
        ('model.state("m", "kg", initial=-1, bounds=(0, None))', "initial of 'm', -1, is outside"),
        ('model.state("m", "kg", initial="3 m")', "initial of 'm': cannot convert"),
        ('model.output("x", "m", Model("b").input("alien", "m"))', "'alien' belongs to another model"),
        ("outflow = level^2", r"line 9: `\^` is not a power in Python; write \*\*"),
        ("outflow = 1.5^2", r"line 9: `\^` is not a power"),
        ("outflow = 10^-level", r"line 9: `\^` is not a power"),
        ("outflow = level % 2", "line 9: `%` cannot join these operands"),
        ("outflow = level * '2'", "line 9: (`\\*` cannot join|this call cannot take)"),
        ("outflow = leak(level + 1)", "line 9: leak is not a function; is a \\* missing"),
        ("outflow = np.arctan(level)", "line 9: this call cannot take a formula"),
        ("outflow = np.interp(level, [0, 1], [0, 2])", "line 9: .*(lookup|cannot take a formula)"),
        ("import casadi; casadi.exp(level)", "line 9: (this call cannot take a formula|level has no value)"),
        ("undefined", "line 9: NameError"),
        ("def (", "line 9: invalid syntax"),
    ],
)
def test_a_mistake_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, f"{TANK}{line}\n{BALANCE}")
    assert "tank.py" in str(caught.value)
    assert not re.search("Expr|ufunc|SX|Quantities", str(caught.value))


def test_wrong_references(tmp_path):
    with pytest.raises(InputError, match=r"unknown model 'modle' \(did you mean 'model'"):
        load(tmp_path, TANK + BALANCE, "tank.py:modle")
    with pytest.raises(InputError, match=r"no model file .*other\.py"):
        load_model("other.py:model", tmp_path)
    with pytest.raises(InputError, match=r"unknown plant 'cstrr' \(did you mean 'cstr'"):
        load_model("cstrr", tmp_path)


def test_a_function_takes_options(tmp_path):
    text = (
        TANK
        + BALANCE
        + "def build(area=1):\n    model.output('volume', 'm^3', area * level)\n    return model\n"
    )
    assert first_estimates(load(tmp_path, text, "tank.py:build", {"area": 3}), 2)["volume"].value == 6
    with pytest.raises(InputError, match="unknown option 'aera'"):
        load(tmp_path, text, "tank.py:build", {"aera": 3})


def test_numpy_functions_and_an_implicit_equation(tmp_path):
    text = TANK + BALANCE + "model.output('e', '1', np.float64(2) * np.exp(level))\n"
    text += "model.output('r', '1', root(lambda r: r**3 + r - 5 * level, 1.5))\n"
    text += "model.output('none', '1', root(lambda r: r**2 + level, 1.5))\n"
    estimates = first_estimates(load(tmp_path, text), 2)
    assert estimates["e"].value == pytest.approx(14.778112)
    assert estimates["r"].value == pytest.approx(2)
    assert estimates["r"].sd == pytest.approx(estimates["level"].sd * 5 / 13)  # implicit differentiation
    assert (estimates["none"].value, estimates["none"].quality) == (None, "bad")


def test_tuning_copies_and_lists_every_problem(tmp_path):
    model = load(tmp_path, TANK + BALANCE)
    changed = tuned(model, parameters={"leak": {"value": "12 1/min", "drift": 0}}, states={"level": "50 cm"})
    assert (changed.parameters["leak"].value, changed.states["level"].initial) == pytest.approx((0.2, 0.5))
    assert (model.parameters["leak"].value, model.parameters["leak"].drift) == (0.1, None)
    with pytest.raises(InputError) as caught:
        tuned(model, parameters={"leek": 1, "leak": {"sd": -1}}, states={"level": {"intial": 1}})
    assert [line.split(":")[0] for line in str(caught.value).splitlines()] == [
        "parameters",
        "parameters.leak",
        "states.level",
    ]
