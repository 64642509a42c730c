import csv
import json
from math import exp

import numpy as np
import pytest

from tests.support import ROOT

CONTROLLERS = ROOT / "examples/control/cooled_cstr.toml"
CONCENTRATION = ROOT / "examples/control/concentration.toml"
TANK = """
from softgauge_estimators.model.language import Model

model = Model("tank", period=1)
power = model.input("power", "%", nominal=50, span=(0, 100))
room = model.input("room", "degC", nominal=20, noise=0.5)
water = model.state("water", "degC", initial=45)
model.derivative(water, (room + model.parameter("gain", "K/%", 0.5) * power - water) / 50)
model.measure(water, noise=0.1)
"""
CONFIG = """
version = 1
[sensors.tank]
model = "tank.py:model"
period = "2 s"
parameters.gain = 0.4
signals.room.value = "68 degF"
signals.water.noise = 0.3

[sensors.tank.controllers.heating]
controlled = "water"
manipulated = "power"
setpoint = "40 degC"
gain = 5
reset_time = 50
"""


@pytest.fixture
def tank(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    (tmp_path / "tank.toml").write_text(CONFIG)
    return tmp_path / "tank.toml"


@pytest.fixture
def simulate(softgauge, tmp_path):
    """The columns of the file, and the scores if there are any."""

    def run(*arguments):
        scored = ["--json"] if "--controller" in arguments else []
        result = softgauge("simulate", *arguments, *scored, "--out", tmp_path / "out.csv")
        assert result.code == 0, result.err
        with (tmp_path / "out.csv").open() as file:
            header, *rows = csv.reader(file)
        cells = dict(zip(header, zip(*rows, strict=True), strict=True))
        columns = {
            name: np.array(each if name == "controller" else [float(cell or "nan") for cell in each])
            for name, each in cells.items()
        }
        scores = json.loads(result.out)["scores"] if scored else []
        return columns, {each["controller"]: each for each in scores}

    return run


def test_a_plant_is_logged_with_its_truth_and_a_seed_repeats_it(simulate):
    arguments = ("cstr", "--scenario", "upsets_noisy", "--duration", "1 h")
    first, again, other = (simulate(*arguments, "--seed", seed)[0] for seed in (1, 1, 2))
    assert first["time"] == pytest.approx(np.arange(0, 3601, 6))
    assert "c_a" not in first
    assert first["true_c_a"] == pytest.approx(1105.28, abs=0.01)
    assert np.std(first["temperature"] - first["true_temperature"]) == pytest.approx(0.05, rel=0.1)
    assert list(first["temperature"]) == list(again["temperature"]) != list(other["temperature"])


def test_a_users_model_takes_the_configuration_and_the_changes(simulate, tank):
    changes = ("--change", "power+=10@100", "--change", "gain*=0.5@10min", "--change", "room=300 K@1500")
    run, _ = simulate(tank, "--duration", 2400, *changes)
    water = dict(zip(run["time"], run["true_water"], strict=True))
    assert [water[time] for time in (100, 150, 1500, 2400)] == pytest.approx(
        [40, 44 - 4 * exp(-1), 32, 38.85]
    )
    assert np.std(run["water"] - run["true_water"]) == pytest.approx(0.3, rel=0.1)
    assert np.ptp(run["room"][:100]) == 0


def test_a_users_controller_follows_a_set_point_change(simulate, tank):
    arguments = (
        "--controller",
        "heating",
        "--change",
        "setpoint+=9 degF@100",
        "--duration",
        600,
        "--no-noise",
    )
    run, scores = simulate(tank, *arguments)
    assert run["water_setpoint"][[49, 50]] == pytest.approx([40, 45])
    assert run["estimated_water"][-1] == pytest.approx(45, abs=0.01)
    # The integral of a PI's error follows from where the actuator has to end: 5 K need 12.5 % more.
    # The estimate is a little behind, since the sensor reads each move back one period later.
    assert scores["heating"]["iae"] == pytest.approx(12.5 * 50 / 5, rel=0.02)
    assert scores["heating"]["settling"] == pytest.approx(25 * np.log(50), rel=0.1)


def test_controllers_are_compared_in_one_file_table_and_plot(simulate, softgauge, tmp_path):
    both = ("--controller", f"{CONTROLLERS}:pi", "--controller", f"{CONTROLLERS}:lqr")
    arguments = ("cooled_cstr", "--scenario", "coolant_step", *both)
    run, scores = simulate(*arguments)
    assert list(run["controller"][[0, 1000, 1001, -1]]) == ["pi", "pi", "lqr", "lqr"]
    assert (scores["pi"]["iae"], scores["lqr"]["iae"]) == pytest.approx((669, 700), rel=0.01)
    assert scores["pi"]["held"] == 0 < scores["lqr"]["held"]  # only one waits for the estimator to warm up
    printed = softgauge("simulate", *arguments, "--duration", 200, "--plot", tmp_path / "plot.svg").out
    assert [line.split()[0] for line in printed.splitlines()] == ["controller", "pi", "lqr"]
    assert "valve_command" in (tmp_path / "plot.svg").read_text("utf-8")


def test_a_file_of_controllers_as_windows_saves_it(simulate, tmp_path):
    (path := tmp_path / "LOOPS.TOML").write_text(CONTROLLERS.read_text("utf-8"), "utf-16")
    assert list(simulate("cooled_cstr", "--controller", f"{path}:pi", "--duration", 10)[1]) == ["pi"]


def test_a_loop_on_an_estimate_rejects_an_upset_that_nobody_measures(simulate):
    arguments = (CONCENTRATION, "--scenario", "feed_upset", "--duration", 1190)
    controlled, _ = simulate(*arguments, "--controller", "valve")
    usual, _ = simulate(*arguments)
    assert controlled["true_c_a"][-100:] == pytest.approx(45, abs=0.3)
    assert usual["true_c_a"][-1] - usual["true_c_a"][490] > 1.5


def test_a_controller_takes_over_an_input_that_the_scenario_would_step(simulate):
    run, scores = simulate("cooled_cstr", "--controller", f"{CONTROLLERS}:lqr", "--duration", 200)
    assert np.ptp(run["valve_command"]) < 0.1
    assert scores["lqr"]["peak"] < 0.02


def test_the_configured_parameters_reach_a_scenario_with_its_own_options(simulate, tmp_path):
    config = tmp_path / "plant.toml"
    config.write_text('version = 1\n[sensors.r]\nmodel = "cooled_cstr"\nparameters.feed_concentration = 800')
    run, _ = simulate(config, "--scenario", "coil_steps", "--duration", 10)
    assert run["true_feed_concentration"][0] == 800
    assert run["true_temperature"][0] - run["true_coolant_outlet_temperature"][0] < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cstr", "say what to do"),
        ("cstrr --out x.csv", "did you mean 'cstr'"),
        ("cstr --out x.csv --scenario upset", "did you mean 'upsets'"),
        ("cstr --out x.csv --serve", "--out cannot be used with --serve"),
        ("cstr --serve --speed 0", "speed must be more than zero"),
        ("cstr --out x.csv --speed 5", "--speed needs --serve"),
        ("cstr --out x.csv --json", "--json needs --controller"),
        ("cstr --out nowhere/x.csv", "no folder"),
        ("cstr --out x.csv --duration 5kg", "--duration"),
        ("cstr --out x.csv --change ua", "NAME=VALUE@TIME"),
        ("cstr --out x.csv --change c_a=5", "unknown input, parameter or set point 'c_a'"),
        ("cstr --out x.csv --change ua=5bar", "--change ua=5bar: cannot convert"),
        ("cstr --out x.csv --change ua=5@1d", "the run ends before that"),
        ("cstr --out x.csv --change feed_flow=-1", "outside"),
        ("cstr --controller none.toml", "cannot read none.toml"),
        ("cstr --controller tank.toml", "[controllers.NAME] tables only"),
        ("tank.toml --out x.csv", "--duration is needed"),
        ("tank.toml --duration 9 --out tank.toml", "it is the input"),
        ("tank.toml --duration 9 --out tank.py", "it is the input"),
        ("tank.toml --duration 9 --controller heatin", "did you mean 'heating'"),
        ("tank.toml --duration 9 --controller heating --estimator efk", "unknown estimator"),
        ("cooled_cstr --controller CONTROLLERS --together", "move the same input"),
    ],
)
def test_mistakes_are_named_and_leave_no_file(softgauge, tank, monkeypatch, arguments, message):
    monkeypatch.chdir(tank.parent)
    result = softgauge(
        "simulate", *(CONTROLLERS if word == "CONTROLLERS" else word for word in arguments.split())
    )
    assert result.code == 2
    assert message in result.err
    assert not (tank.parent / "x.csv").exists()


def test_a_controller_that_makes_the_plant_run_away_does_not_end_the_comparison(simulate, tank):
    tank.with_suffix(".py").write_text(TANK.replace("- water)", "- water + (water - 40) ** 3 / 100)"))
    tank.write_text(
        CONFIG
        + CONFIG[CONFIG.index("[sensors.tank.con") :].replace("heating", "wrong").replace("= 5\n", "= -5\n")
    )
    both = ("--controller", "heating", "--controller", "wrong", "--feedback", "measured")
    _, scores = simulate(tank, *both, "--duration", 900, "--change", "room+=1@50")
    assert scores["heating"]["peak"] < 1
    assert scores["wrong"]["iae"] is None
    assert "ran away" in scores["wrong"]["failure"]


@pytest.mark.slow
def test_the_gasifiers_three_loops_reach_their_set_points_on_estimates(simulate):
    loops = ("--controller", ROOT / "examples/control/gasifier.toml", "--together")
    run, _ = simulate("gasifier", "--scenario", "closed_loop_noisy", *loops)
    assert run["true_temperature"][-100:] == pytest.approx(1100, abs=1)
    assert run["true_fluidization_number"][-100:] == pytest.approx(7, abs=0.02)
    assert run["true_y_h2_dry"][-100:] == pytest.approx(0.22, abs=0.001)
