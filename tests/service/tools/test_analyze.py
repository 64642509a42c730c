import json

import pytest

from softgauge.config import load_target
from softgauge_estimators.plants import PLANTS
from tests.support import ROOT

CONTROLLERS = ROOT / "examples/control/cooled_cstr.toml"
MODEL = """
from softgauge import Model
model = Model("tank")
inflow = model.input("inflow", "m^3/s", nominal=0.1)
level = model.state("level", "m", initial=1)
model.derivative(level, inflow - 0.1 * level)
{}
"""


def configured(folder, sensor, model=None):
    if model is not None:
        (folder / "tank.py").write_text(MODEL.format(model))
    (folder / "plant.toml").write_text(f"version = 1\n[sensors.one]\n{sensor}\n")
    return folder / "plant.toml"


def test_plain_words_come_before_the_numbers(softgauge):
    code, out, _ = softgauge("analyze", "cstr")
    words, numbers = (" ".join(part.split()) for part in out.split("\n\nsteady state "))
    assert code == 0
    assert "The steady state is stable" in words
    assert "k0 and activation_energy cannot be told apart" in words
    assert "temperature: calibrate it first" in words
    assert "c_a + 39.37 temperature + 4.111 jacket_temperature" in numbers


def test_a_configuration_brings_its_instruments_and_operating_point(softgauge, tmp_path):
    sensor = """model = "cstr"
        signals.temperature = { accuracy = 1 }
        signals.feed_temperature = { value = "22.07 degC" }"""
    outcome = softgauge(
        "analyze",
        configured(tmp_path, sensor),
        "--at",
        "feed_flow=4.815 m^3/h",
        "--variable",
        "conversion",
        "--json",
    )
    found = json.loads(outcome.out)
    assert found["values"]["c_a"] == pytest.approx(873.88, abs=0.5)
    assert {"k0", "ua"} <= set(found["undetectable_while_learning"])
    (conversion,) = found["variables"]
    assert ["jacket_temperature"] in [each["instruments"] for each in conversion["additions"]]
    assert {each["source"]: each["size"] for each in conversion["budget"]["shares"]}["temperature"] == 1
    assert "measure" in {each["estimator"]: each["refusal"] for each in found["estimators"]}["cascade"]


def test_an_estimator_that_cannot_apply_says_why_when_the_configuration_loads(softgauge, tmp_path):
    file = configured(
        tmp_path, 'model = "tank.py:model"\nestimator = "asymptotic"', "model.measure(level, noise=0.01)"
    )
    code, _, err = softgauge("analyze", file)
    assert code == 2
    assert "sensors.one.estimator: asymptotic cannot be used: model 'tank' declares no rate" in err


@pytest.mark.parametrize(
    "lines", ["", "model.clock()\nmodel.measure(level, noise=0.01)"], ids=["no instrument", "never at rest"]
)
def test_unusual_models(softgauge, tmp_path, lines):
    file = configured(tmp_path, 'model = "tank.py:model"', lines)
    assert softgauge("analyze", file).code == 0
    assert json.loads(softgauge("analyze", file, "--json").out)["values"]["level"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--variable", "ca"], "unknown variable 'ca' (did you mean 'c_a'?)"),
        (["--at", "feed_flow"], "--at feed_flow: write it as INPUT=VALUE"),
        (["--at", "feed=1"], "unknown input 'feed'"),
        (["--at", "feed_flow=3 K"], "cannot convert"),
        (["--at", "feed_temperature=22"], "outside the input's bounds"),
        (["--plot", "loop.png"], "--plot needs --controller"),
        (["--controller", "pi", "--duration", "1 h"], "--duration cannot be used with --controller"),
        (["--controller", "pi"], "unknown controller 'pi'"),
        (["--duration", "1 s"], "--duration: must be from 10"),
        (["--duration", "soon"], "--duration: 'soon' is not a number"),
    ],
)
def test_mistakes(softgauge, arguments, message):
    code, _, err = softgauge("analyze", "cstr", *arguments)
    assert (code, message in err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
def test_every_plant(softgauge, plant):
    found = json.loads(softgauge("analyze", plant, "--json").out, parse_constant=pytest.fail)
    assert found["observability"]["rank"] == found["observability"]["unknowns"]
    assert found["variables"][0]["budget"]["sd"] > 0
    refused = {each["estimator"] for each in found["estimators"] if each["refusal"]}
    assert refused == (set() if plant in ("cstr", "gasifier", "digester") else {"asymptotic", "cascade"})


def test_a_model_file_gets_its_trade_off_and_its_drifts_in_words(softgauge, tmp_path):
    (tmp_path / "sludge.py").write_text("from tests.estimators.analysis.test_practice import nitrifier")
    outcome = softgauge("analyze", f"{tmp_path}/sludge.py:nitrifier")
    words = " ".join(outcome.out.split())
    assert "growth and biomass trade off" in words and "can be worked out" not in words
    assert "A default drift is in force for biomass and ammonia" in words
    assert "drift over 1 d in force start from" in words


def test_a_slip_in_the_units_comes_first(softgauge, tmp_path):
    lines = """
heat = model.state("heat", "K", initial=300)
power = model.input("power", "kW", nominal=0)
model.derivative(heat, power / model.parameter("capacity", "J/K", 5000))
"""
    found = softgauge("analyze", configured(tmp_path, 'model = "tank.py:model"', lines)).out.split("\n- ")
    assert found[1].startswith("Warning: the derivative of 'level'")  # its inflow is not per area
    assert found[2].startswith("Warning: the derivative of 'heat'") and "1000" in found[2]


def test_the_states_of_a_delay_are_not_shown(softgauge, tmp_path):
    lines = 'model.measure(level, name="late", noise=0.01, delay=2 / inflow)'
    file = configured(tmp_path, 'model = "tank.py:model"', lines)
    internal = [name for name, each in load_target(file)[1].model.states.items() if each.internal]
    assert softgauge("simulate", file, "--duration", 5, "--out", tmp_path / "run.csv").code == 0
    outcomes = [softgauge("analyze", file), softgauge("analyze", file, "--json"), softgauge("init", file)]
    shown = "".join(each.out for each in outcomes) + (tmp_path / "run.csv").read_text()
    assert [each.code for each in outcomes] == [0, 0, 0]
    assert internal and not any(name in shown for name in internal)


def test_the_margins_and_plots_of_a_file_of_controllers(softgauge, tmp_path):
    arguments = "analyze", "cooled_cstr", "--controller"
    outcome = softgauge(*arguments, CONTROLLERS, "--json")
    loops = {(each["controller"], each["loop"]): each for each in json.loads(outcome.out)["loops"]}
    assert all(each["stable"] for each in loops.values()) and "controllers.dmc: this kind" in outcome.err
    outer = loops["cascade", "temperature, outer"]
    printed = softgauge(*arguments, f"{CONTROLLERS}:cascade", "--plot", tmp_path / "loop.svg").out
    assert f"{outer['gain_margin']:.4g}" in printed and "Linearised at temperature = 360.97" in printed
    assert f"phase margin {outer['phase_margin']:.1f}" in (tmp_path / "loop.svg").read_text("utf-8")


def test_a_slip_is_told_even_if_the_model_runs_away(softgauge, tmp_path):
    lines = 'y = model.state("y", "m", initial=1)\nmodel.derivative(y, 1 + y * y)'
    code, _, err = softgauge("analyze", configured(tmp_path, 'model = "tank.py:model"', lines))
    assert code == 2 and err.startswith("warning: the derivative of 'level'") and "\nerror: " in err


def test_the_modes_of_a_delay_are_not_put_down_to_a_state(softgauge, tmp_path):
    lines = """feed = model.input("feed", "g/L", nominal=1, delay=2 / inflow)
salt = model.state("salt", "g/L", initial=1)
model.derivative(salt, inflow * (feed - salt) / 16)
model.measure(salt, noise=0.01, delay=1 / inflow)"""
    out = softgauge("analyze", configured(tmp_path, 'model = "tank.py:model"', lines)).out
    rows = out.split("slowest modes")[1].split("\n\n")[0].splitlines()[1:]
    assert [row.split()[:2] for row in rows] == [["salt", "-0.00625"], ["level", "-0.1"]]
