"""The carbonization batch of Andrade (2020): its optimum, its tracking law, its estimators and its advice."""

from dataclasses import replace

import numpy as np
import pytest

from softgauge_estimators.batch.plan import plan_batch
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants.htc import PLANT, build
from softgauge_estimators.simulation import Simulator
from tests.estimators.plants.runs import estimate, lost_utility, named, record, simulate

slow = pytest.mark.slow


def planned(**parameters):
    return plan_batch(tuned(build(), parameters=parameters))


def test_the_nominal_plan():
    plan = planned()
    stop, steam = plan.at(plan.stop.time), plan.columns["steam_flow"]
    assert plan.stop.time == pytest.approx(13476, abs=60)
    headline = [steam.max(), 3000 - stop["biomass"], stop["char_mass"], plan.stop.value]
    assert headline == pytest.approx([6.147, 1456.5, 647.3, 0.3392], rel=5e-3)
    assert [*headline, plan.stop.time / 60] == pytest.approx([6.1, 1440, 640, 0.336, 222], rel=0.03)
    used = np.trapezoid(steam[plan.times <= plan.stop.time], plan.times[plan.times <= plan.stop.time])
    others = [
        plan.at(0)["utility_rate"],
        stop["total_mass"],
        used,
        *(plan.at(t)["biomass"] for t in (3600, 7200)),
    ]
    assert others == pytest.approx([-0.5736, 9803, 3390, 2582.0, 2140.4], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "value", "minutes", "published"),
    [
        ("approach_rate", 0.001, 263.6, 269),
        ("approach_rate", 0.0045, 212.4, 216),
        ("charge_price", 0.06, 200.9, 201),
        ("charge_price", 0.14, 247.9, 250),
        ("char_price", 6, 263.8, 264),
        ("char_price", 14, 207.5, 209),
    ],
)
def test_published_sweeps(name, value, minutes, published):
    found = planned(**{name: value}).stop.time / 60
    assert found == pytest.approx(minutes, abs=1)
    assert found == pytest.approx(published, rel=0.03)


def test_dear_steam_starts_with_a_dip():
    plan = planned(steam_price=0.15)
    assert plan.times[plan.columns["utility_rate"].argmin()] == pytest.approx(181, abs=60)
    assert plan.stop.time == pytest.approx(14900, abs=60)


@slow
@pytest.mark.parametrize(
    ("scenario", "time", "char", "utility"),
    [("nominal", 13476, 647.3, 0.3392), ("table_kinetics", 5756, 828.5, 0.9439)],
)
def test_the_simulated_optimum(scenario, time, char, utility):
    run = named("htc", scenario)
    best = run.time[run.truth["utility_rate"].argmax()]
    assert best == pytest.approx(time, abs=60)
    assert (run.at(best)["char_mass"], run.at(best)["utility_rate"]) == pytest.approx(
        (char, utility), rel=5e-3
    )


@slow
@pytest.mark.parametrize(("scenario", "limit"), [("nominal", 0.02), ("noisy", 1), ("charge_error", 1)])
def test_tracking(scenario, limit):
    truth = named("htc", scenario).truth
    assert np.abs(truth["temperature"] - truth["temperature_setpoint"]).max() < limit


@slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("estimator", "worst"),
    [("open_loop", (500, 98, 26.3, 441)), ("ekf", (53, 50, 11, 328)), ("geometric", (176, 98, 26.3, 439))],
)
def test_estimators_on_a_wrong_charge(estimator, worst, seed):
    run = named("htc", "charge_error", seed)
    found = estimate(build(), run, estimator)
    errors = [found.rmse(name, after=1800) for name in ("total_mass", "biomass", "char_mass")]
    late = found.values["stop_advised"].argmax() - run.truth["utility_rate"].argmax()
    np.testing.assert_array_less([*errors, abs(late)], 1.5 * np.array(worst))
    assert lost_utility(found) < 1e-3


@slow
@pytest.mark.parametrize(("estimator", "worst"), [("open_loop", 0.03), ("ekf", 10)])
def test_estimators_on_the_right_charge(estimator, worst):
    run = named("htc", "noisy")
    found = estimate(build(), run, estimator)
    assert (run.signals["steam_flow"] < 0).any() and found.good_share() >= 0.99
    assert found.rmse("char_mass", after=1800) < 1.5 * worst


@slow
def test_wrong_kinetics_are_not_passed_off_as_a_wrong_charge():
    found = estimate(build(), named("htc", "table_kinetics"))
    good = np.array([each.quality == "good" for each in found.results])
    assert np.abs(found.error("char_mass")).max() > 250
    assert not good[1200:].any()


@slow
def test_a_batch_says_little_about_its_biomass():
    model = build()
    model = tuned(
        model, inputs={name: {"accuracy": 0} for name in model.inputs}, parameters={"k0": {"sd": 0}}
    )
    found = estimate(tuned(model, measurements={"temperature": {"accuracy": 0}}), named("htc", "nominal"))
    assert 3000 * found.sds["charge_biomass_error"][[0, -1]] == pytest.approx([87, 61], abs=3)
    assert found.values["recommended_steam_flow"] == pytest.approx(found.run.truth["steam_flow"], abs=0.1)


@slow
def test_neither_the_early_minimum_nor_a_top_up_triggers_the_stop():
    def inputs(time):
        return {"water_in_flow": 0.5 if 12500 <= time < 12900 else 0.0}

    model = tuned(build(), parameters={"steam_price": 0.15})
    run = record(Simulator(model, replace(PLANT.scenario("noisy"), inputs=inputs)).run())
    utility = run.truth["utility_rate"]
    assert utility[180] < utility[0] and utility[12900] < utility[12500]
    found = estimate(model, run, without=["temperature_setpoint"])
    assert lost_utility(found) < 1e-3
    assert (np.diff(found.values["stop_advised"]) >= 0).all()


@slow
def test_the_stop_follows_a_batch_that_is_held_hotter_than_its_recipe():
    hotter = tuned(build(), parameters={"target_temperature": 488})
    scenario = PLANT.scenario("noisy")
    run = simulate("htc", replace(scenario, duration=13000, loop=lambda model: scenario.loop(hotter)))
    assert lost_utility(estimate(build(), run, without=["temperature_setpoint"])) < 1e-3
