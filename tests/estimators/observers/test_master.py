"""The asymptotic observer, its rate estimators and the cascade, on models that exist only in the tests."""

import numpy as np
import pytest

from softgauge import Frame, InputError, Model, Sensor, sqrt
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.simulation import Scenario, Simulator
from tests.estimators.observers.tanks import column_of, fermenter, on_rows, series_tank, tank_rows
from tests.estimators.reactor import errors, rms


def relative_error(results, rows, name):
    return rms((errors(results, rows, name) / [row.truth[name] for row in rows])[-100:])


def test_asymptotic_follows_unseen_changes_of_the_kinetics():
    rows = tank_rows(700, upset=True)
    ours, blind = (on_rows(Sensor(series_tank(), kind), rows) for kind in ("asymptotic", "open_loop"))
    for name in "ab":
        assert rms(errors(ours, rows, name)[300:]) < 2
        assert rms(errors(blind, rows, name)[300:]) > 40
    for name in ("first", "second", "cooling"):
        assert relative_error(ours, rows, name) < 0.02
    assert {"k1", "k2"}.isdisjoint(ours[-1].estimates)


@pytest.mark.parametrize("observer", ["luenberger", "sliding", "ekf", {"time_constant": "2 min"}], ids=str)
def test_cascade_finds_the_parameters(observer):
    rows = tank_rows(700, upset=True)
    results = on_rows(Sensor(series_tank(), {"kind": "cascade", "observer": observer}), rows)
    for name in ("a", "b", "k1", "k2", "first", "second", "cooling"):  # cooling has no drifting parameter
        assert relative_error(results, rows, name) < 0.02, name
    assert results[-1].quality == "good"


def test_asymptotic_uses_no_kinetics():
    rows, estimator = tank_rows(400)[:80], {"kind": "asymptotic", "time_constant": 50}
    absurd = tuned(series_tank(), parameters={"k1": 0.06, "k2": 1e-4, "exchange": 0.02})
    ours, theirs = (on_rows(Sensor(model, estimator), rows)[-1] for model in (series_tank(), absurd))
    assert ours.values == pytest.approx(theirs.values, rel=1e-9)


def test_its_error_fades_at_the_dilution_rate():
    rows = tank_rows(400, noisy=False)[:200]
    wrong = errors(on_rows(Sensor(tuned(series_tank(), states={"a": 500}), "asymptotic"), rows), rows, "a")
    assert wrong == pytest.approx(wrong[0] * np.exp(-0.004 * 5 * np.arange(200)), rel=1e-4)


@pytest.mark.parametrize("kind", ["asymptotic", "cascade"])
def test_dependent_reactions(kind):
    rows = tank_rows(500, upset=True, side_reaction=True)
    results = on_rows(Sensor(series_tank(side_reaction=True), kind), rows)
    for name in ("a", "b", "consumed"):
        assert relative_error(results, rows, name) < 0.03
    assert {"first", "second", "side"}.isdisjoint(results[-1].estimates)


def test_a_spare_measurement_is_used_and_shows_a_wrong_balance():
    rows = [row._replace(signals=row.signals | {"b": row.truth["b"]}) for row in tank_rows(400)]
    sensor = Sensor(series_tank(("temperature", "jacket", "c", "b")), "asymptotic")
    results = on_rows(sensor.twin(), rows)
    assert rms(errors(results, rows, "a")[200:]) < 2
    assert results[-1].quality == "good"
    biased = [row._replace(signals=row.signals | {"b": 1.2 * row.truth["b"]}) for row in rows]
    assert "model_mismatch" in on_rows(sensor.twin(), biased)[-1].rules


def test_an_instrument_in_another_unit_stands_in_for_a_dead_one():
    model = series_tank()
    model.measure(model.states["temperature"].symbol, name="spare", unit="degF", noise=0.05)
    rows = [
        row._replace(signals=row.signals | {"spare": 1.8 * row.truth["temperature"] - 459.67})
        for row in tank_rows(400)
    ]
    results = on_rows(
        Sensor(model, "asymptotic"), rows, lambda index, name: name != "temperature" or index < 180
    )
    assert results[179].quality == "good"
    assert np.std([each.innovations["temperature"] for each in results[50:180]]) == pytest.approx(1, abs=0.2)
    assert rms(errors(results, rows, "a")[200:]) < 1


def test_rates_answer_like_a_second_order_lag():
    model = Model("heated")
    x = model.state("x", "K", initial=0, initial_sd=1)
    model.derivative(x, model.rate("heat", "K/s", 1.0))
    model.measure(x, noise=1)
    sensor, times = Sensor(model, {"kind": "asymptotic", "time_constant": 40, "damping": 1}), np.arange(300.0)
    heat = column_of([sensor.step(Frame(time, {"x": 0.1 * time})) for time in times], "heat")
    assert heat == pytest.approx(0.1 * (1 - (1 + times / 40) * np.exp(-times / 40)), abs=1e-3)


@pytest.mark.parametrize(("kind", "lost"), [("asymptotic", ["growth"]), ("cascade", ["fastest", "growth"])])
def test_a_rate_without_biomass_is_withheld_until_the_biomass_is_back(kind, lost):
    scenario = Scenario(
        "", 70000, inputs=lambda time: {"feed": 0.1 if 3000 < time < 14000 else 10}, noisy=True
    )
    rows = list(Simulator(fermenter(), scenario).run())
    results = on_rows(Sensor(fermenter(), kind), rows)
    starved = results[14000 // 60].estimates
    assert [name for name, each in starved.items() if each.quality == "bad"] == lost
    assert starved["x"].value == pytest.approx(rows[14000 // 60].truth["x"], abs=0.05)
    assert results[-1].estimates["growth"].value == pytest.approx(5e-4, rel=0.03)


def test_a_parameter_at_its_limit_is_not_good():
    scenario = Scenario("", 3000, hidden=lambda time, _: {"k2": 0.0 if time > 500 else 0.0027})
    last = on_rows(Sensor(series_tank(), "cascade"), Simulator(series_tank(), scenario).run())[-1]
    assert "k2 has run into its limit" in last.reasons
    assert (last.estimates["k2"].quality, last.estimates["k1"].quality) == ("bad", "uncertain")


def test_balances_that_do_not_close_are_not_good():
    rows = [row._replace(signals=row.signals | {"c": row.signals["c"] + 700}) for row in tank_rows(400)]
    last = on_rows(Sensor(series_tank(), "asymptotic"), rows)[-1]
    assert "the balances put b outside its bounds" in last.reasons


def test_smoothing():
    rows, estimator = tank_rows(400), {"kind": "asymptotic", "smoothing": "30 s", "unsmoothed": ["b"]}
    raw, smooth = (on_rows(Sensor(series_tank(), each), rows) for each in ("asymptotic", estimator))
    expected = [raw[0].values[0]]
    for value in column_of(raw, "a")[1:]:
        expected.append(value + (expected[-1] - value) * np.exp(-5 / 30))
    assert column_of(smooth, "a") == pytest.approx(expected)
    for name in ("b", "first"):
        assert column_of(smooth, name) == pytest.approx(column_of(raw, name))


def toy(balance, other=lambda y, x: -x):
    model = Model("toy")
    x, y = model.state("x", "1", initial=1), model.state("y", "1", initial=1)
    rate = model.rate("r", "1/s", x)
    model.derivative(x, balance(model, x, rate))
    model.derivative(y, rate + other(x, y))
    model.measure(y, noise=0.01)
    return model


def without_rates():
    model = with_fixed_parameters(Model("plain"))
    model.derivative(x := model.state("x", "1", initial=1), -x)
    model.measure(x, noise=0.1)
    return model


@pytest.mark.parametrize("kind", ["asymptotic", "cascade"])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (without_rates, "declares no rate"),
        (
            lambda: series_tank(("temperature", "jacket")),
            "3 independent rates.*reveal only 2; measure a as well",
        ),
        (lambda: toy(lambda m, x, r: 1 - sqrt(r)), "linear in the rates, but are not in 'r'"),
        (lambda: toy(lambda m, x, r: 0.5 * x - r), "an error in x would grow"),
        (
            lambda: toy(lambda m, x, r: m.parameter("feed", "1/s", 2, sd=1, drift=0.1) - x - r),
            "cannot reveal feed.*x off by 1 ",
        ),
    ],
)
def test_says_why_it_cannot_apply(kind, build, message):
    with pytest.raises(InputError, match=f"estimator: {kind} cannot be used: .*{message}"):
        Sensor(build(), kind)


@pytest.mark.parametrize(
    ("observer", "message"),
    [
        ("mhe", r"estimator\.observer: unknown classical observer 'mhe'"),
        ({"kind": "sliding", "follow": ["a"]}, r"estimator\.observer\.follow: unknown measured state 'a'"),
    ],
)
def test_the_last_stage_is_checked_in_its_place(observer, message):
    with pytest.raises(InputError, match=message):
        Sensor(series_tank(), {"kind": "cascade", "observer": observer})
