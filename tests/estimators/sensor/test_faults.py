import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge import Frame, Model, Reading, Sensor
from tests.estimators.reactor import errors, quiet_rows, rows, run, sensor


def meter(**rules):
    """A sensor whose one signal has a noise of 1, and is only checked."""
    model = Model("meter")
    model.derivative(model.state("x", "1", initial=0), 0 * model.input("t", "1", noise=1.0))
    model.output("y", "1", model.inputs["t"].symbol)
    return Sensor(model, signals={"t": rules})


def replaced(name, values):
    return lambda index, signals: signals | {name: values.get(index, signals[name])}


@pytest.mark.parametrize(
    ("value", "reason"),
    [(330.0, "spike"), (0.0, "out of range"), (math.nan, "not a number"), (math.inf, "not a number")],
)
def test_a_faulty_reading_is_named_and_has_no_effect(value, reason):
    data = quiet_rows(400)
    faulty = run(sensor(), data, replaced("temperature", {300: value, 301: value}))
    absent = run(sensor(), data, replaced("temperature", {300: None, 301: None}))
    assert faulty[301].signals["temperature"][2:] == ("bad", reason)
    assert faulty[-1].values == absent[-1].values
    assert faulty[-1].quality == "good"


@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
@pytest.mark.parametrize("flow", [0.03, 9999.0])
def test_a_glitch_of_an_input_is_not_put_down_to_spikes(estimator, flow):
    data = quiet_rows(400)
    results = run(sensor(estimator), data, replaced("feed_flow", {300: flow}))
    harm = np.abs(errors(results, data) - errors(run(sensor(estimator), data), data))
    assert harm[301] > 50
    assert harm[[each.quality == "good" for each in results]].max() < 5
    assert results[-1].quality == "good"


def test_a_true_spike_leaves_the_estimate_good_even_as_an_input_steps():
    data = rows("upsets_noisy")[1800:2010]
    results = run(sensor(), data, replaced("temperature", {201: 330.0, 202: 290.0}))
    assert data[200].signals["feed_flow"] < 0.6 * data[199].signals["feed_flow"]
    assert [each.signals["temperature"].reason for each in results[201:204]] == ["spike", "spike", None]
    assert {each.quality for each in results[200:]} == {"good"}


def test_a_reading_from_the_future_goes_stale():
    gauge, reading = meter(), Reading(1.0, 1.7e9)
    verdicts = [gauge.step(Frame(time, {"t": reading})).signals["t"] for time in range(4)]
    assert [each.reason for each in verdicts] == [None, None, None, "stale"]
    assert verdicts[-1].time == 0


def test_a_jump_that_lasts_is_followed_but_not_as_good():
    data = quiet_rows(400)
    results = run(sensor(), data, replaced("temperature", dict.fromkeys(range(300, 400), 314.0)))
    assert "temperature" in results[302].innovations
    assert results[302].rules == ("model_mismatch",)


@pytest.mark.parametrize("name", ["temperature", "coolant_temperature"])
def test_a_frozen_signal_is_found_and_forgiven(name):
    data = quiet_rows(300)
    results = run(sensor(), data, replaced(name, dict.fromkeys(range(100, 140), data[100].signals[name])))
    frozen = [index for index, each in enumerate(results) if each.signals[name].reason == "frozen"]
    assert frozen == list(range(120, 140))
    assert (results[130].quality, results[-1].quality) == ("uncertain", "good")


QUANTISED = meter()
LIMITED = meter(limits=(0, 9), frozen_after=2)


@given(st.integers(0, 10_000), st.floats(0.01, 1.5), st.floats(0, 0.2))
def test_a_quiet_quantised_signal_is_not_frozen(seed, noise, slope):
    """In units of one quantum: any noise, on a ramp that levels off anywhere between two steps."""
    random = np.random.default_rng(seed)
    values = np.round(100 + slope * np.minimum(np.arange(1500), 500) + noise * random.normal(size=1500))
    assert set(QUANTISED.twin().run({"t": values})["reasons"][20:]) == {""}


@given(st.lists(st.sampled_from([-1.0, 0.0, 1.0, 1.1, 2.0, 3.0, 9.0, 10.0, math.inf, None]), max_size=60))
def test_the_short_cut_for_a_plain_number_judges_as_for_a_reading(values):
    plain, whole = LIMITED.twin(), LIMITED.twin()
    for time, value in enumerate([1.0, *values]):
        reading = None if value is None else Reading(value, float(time))
        assert plain.step(Frame(time, {"t": value})) == whole.step(Frame(time, {"t": reading}))


def test_a_flow_that_stops_is_not_frozen():
    results = run(sensor(), quiet_rows(200), replaced("feed_flow", dict.fromkeys(range(100, 200), 0.0)))
    assert results[-1].signals["feed_flow"].quality == "good"
    assert "outside_range" in results[-1].rules


def test_the_drifting_one_of_three_thermometers_is_named_and_taken_back():
    model = Model("room")
    x = model.state("x", "K", initial=300, drift=0.02)
    model.derivative(x, 0)
    for name in "abc":
        model.measure(x, name=name, noise=0.1, accuracy=0.05)
    gauge, random, results = Sensor(model), np.random.default_rng(0), []
    for time in range(1500):
        readings = {name: 300 + 0.1 * random.normal() for name in "abc"}
        readings["b"] += min(2, time / 300) * (time < 1200)
        results.append(gauge.step(Frame(time, readings)))
    assert results[1100].reasons == ("running without b (drifting)",)
    assert results[1100].values[0] == pytest.approx(300, abs=0.15)
    assert {name for each in results for name, r in each.signals.items() if r.quality != "good"} == {"b"}
    assert results[-1].quality == "good"


JUNK = st.one_of(st.none(), st.floats(), st.floats(200, 600), st.just(Reading.bad(0, "off")))
REACTOR = sensor()


@given(
    st.dictionaries(st.tuples(st.integers(0, 59), st.sampled_from(list(REACTOR.signals))), JUNK, max_size=40)
)
def test_any_readings_give_a_result_and_only_numbers_are_usable(junk):
    def change(index, signals):
        return {name: junk.get((index, name), value) for name, value in signals.items()}

    for result in run(REACTOR.twin(), quiet_rows(60), change):
        assert (result.quality == "good") == (not result.reasons)
        for estimate in result.estimates.values():
            assert (estimate.value is None) == (estimate.quality == "bad")


def test_a_gap_in_the_data_keeps_what_was_learned():
    data = rows("upsets_noisy")[:9500]
    data = data[:8500] + data[9000:]
    results = run(sensor(), data)
    assert results[8500].rules == ("warming_up",)
    assert results[8500].sds[0] > 2 * results[8499].sds[0]
    assert abs(errors(results, data, "ua")[8500:]).max() < 0.05 * data[-1].truth["ua"]
    assert all(
        abs(error) < 2 * each.sds[0]
        for error, each in zip(errors(results, data)[8500:], results[8500:], strict=True)
    )
