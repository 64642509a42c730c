"""The analysis against textbook cases, published figures and what a running sensor does."""

from functools import cache

import numpy as np
import pytest

from softgauge import Frame, Model, Sensor
from softgauge_estimators.analysis.study import study
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.observers import build_observer
from softgauge_estimators.plants import load_plant
from softgauge_estimators.simulation import Scenario, Simulator
from tests.estimators.observers.tanks import pendulum_upright, series_tank


def studied(model, measurements=None, **options):
    system = System(model, measurements)

    def build(kind):
        return build_observer(system, kind, model.period)

    return study(system, model.period, build, system.nominal_inputs[None], **options)


@cache
def reactor():
    return studied(load_plant("cstr").build())


def test_the_reactor_at_rest():
    found = reactor()
    assert (found.stability, found.values["c_a"]) == ("stable", pytest.approx(1105.28, abs=0.5))
    assert [60 * each.rate for each in found.modes] == pytest.approx([-0.0104, -0.0443, -1.639], rel=0.03)
    assert found.observability[:3] == (5, 5, 5)
    assert ["k0", "activation_energy"] in found.parameters.alike
    assert found.parameters.together[:2] == ["k0", "ua"]
    rise, jacket = 3.5713e6 / 90712, 3.72887e6 * 0.24069 / 2.4069 / 90712
    assert found.invariants == [
        (pytest.approx({"c_a": 1, "temperature": rise, "jacket_temperature": jacket}), True)
    ]


def test_the_error_budget_has_the_published_biases_and_the_sd_of_a_running_sensor():
    budget = reactor().variables[0].budget
    effects = {each.source: each.effect for each in budget.shares}
    assert effects["coolant_temperature"] == pytest.approx(8.6, abs=0.1)
    assert effects["feed_temperature"] == pytest.approx(3.9, abs=0.1)
    assert 2 * effects["coolant_flow"] == pytest.approx(-4.0, abs=0.1)
    assert sum(each.share for each in budget.shares) == pytest.approx(1)
    sensor, signals = (
        Sensor(load_plant("cstr").build()),
        load_plant("cstr").simulator("steady").step().signals,
    )
    last = [sensor.step(Frame(time, signals)) for time in np.arange(0, reactor().duration, 6)][-1]
    assert budget.sd == pytest.approx(last.estimates["c_a"].sd, rel=1e-3)


def test_sensitivities_are_what_the_simulated_plant_does():
    model, moved = load_plant("cstr").build(), reactor().variables[0].sensitivities
    for name in ("k0", "ua", "feed_concentration"):
        changed = tuned(model, parameters={name: model.parameters[name].value * 1.0001})
        before, after = (Simulator(each, Scenario("", 0)).step().truth["c_a"] for each in (model, changed))
        assert moved[name] == pytest.approx(100 * (after - before), rel=0.01)


def test_the_best_further_instrument_gives_the_sd_that_is_promised():
    model, wired = series_tank(("temperature", "jacket", "c", "b")), ["temperature", "jacket"]
    found = studied(model, wired, variables=["b"])
    singles = [each for each in found.variables[0].additions if len(each.instruments) == 1]
    assert [each.instruments for each in singles][:2] == [["b"], ["c"]]
    really = studied(model, [*wired, "c"], variables=["b"]).variables[0].budget.sd
    assert singles[1].sd == pytest.approx(really, rel=0.1)
    assert really < 0.5 * found.variables[0].budget.sd
    assert "measure a as well" in {each.estimator: each.refusal for each in found.estimators}["asymptotic"]


def two_tanks(second_drains):
    """The second tank is downstream of the only instrument."""
    model = Model("tanks")
    first, second = model.state("first", "m", initial=1), model.state("second", "m", initial=1)
    model.derivative(first, 0.1 * (1 - first))
    model.derivative(second, 0.1 * (first - 1) + second_drains * (1 - second))
    model.measure(first, noise=0.01)
    return studied(model)


def test_unobservable_but_detectable_and_neither():
    for drains, stability, undetectable in (
        (0.05, "stable", []),
        (0, "marginal", ["second"]),
        (-0.05, "unstable", ["second"]),
    ):
        found = two_tanks(drains)
        assert found.observability == (2, 1, 1, None, ["second"])
        assert (found.stability, found.undetectable) == (stability, undetectable)


def test_an_unstable_plant_can_be_observable():
    found = studied(pendulum_upright())
    assert (found.stability, found.modes[0].rate) == ("unstable", pytest.approx(2))
    assert (found.observability.rank, found.undetectable) == (2, [])


def test_what_shows_only_while_the_inputs_move():
    model = Model("lag")
    x, u = model.state("x", "1", initial=1), model.input("u", "1", nominal=1)
    model.derivative(x, model.parameter("speed", "1/s", 0.1, drift=1e-4, relative=True) * (u - x))
    model.measure(x, noise=1e-4)
    found = studied(model)
    assert (found.observability.rank, found.observability_with_steps.rank) == (1, 2)
    assert (found.undetectable, found.undetectable_while_learning) == ([], ["speed"])


def test_a_symmetry_of_the_nonlinear_model_lowers_the_rank_on_any_run():
    """Only the product of a hidden amount and its gain reaches the instrument."""
    model = Model("product")
    hidden, y = model.state("hidden", "1", initial=1), model.state("y", "1", initial=1)
    gain = model.parameter("gain", "1/s", 0.1, drift=1e-4, relative=True)
    model.derivative(hidden, 0.05 * (model.input("u", "1", nominal=1) - y) * hidden)
    model.derivative(y, gain * hidden - 0.1 * y)
    model.measure(y, noise=1e-3)
    assert studied(model).observability_with_steps[:2] == (3, 2)


def test_a_batch_is_followed_from_its_start():
    model = Model("decay", batch=True)
    x = model.state("x", "mol", initial=2, initial_sd=0.1, drift=0)
    model.derivative(x, -model.parameter("k", "1/s", 0.01, sd=0.001) * x)
    model.measure(x, noise=0.01)
    found = studied(with_fixed_parameters(model), duration=100)
    assert (found.at_rest, found.stability, found.values["x"]) == (False, None, pytest.approx(2 / np.e))
    assert found.variables[0].sensitivities == {"k": pytest.approx(-0.02 / np.e, rel=1e-3)}
    assert found.parameters.together == ["k"]
