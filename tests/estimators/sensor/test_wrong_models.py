"""A sensor whose model is wrong in a way that nobody declared."""

import math
import warnings

import numpy as np
import pytest

from benchmarks.campaign import outcome
from benchmarks.wrong_models import CASES, Trial, drawn, model_of, simulated
from softgauge import Frame, Model, Quality, Reading, Sample, Sensor, log, sqrt
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.sensor.laboratory.record import Score, records
from tests.estimators.reactor import errors, quiet_rows, run, sensor


def reactor(parameters=None, **changes):
    table, truth = simulated("cstr", 0)
    table = table | {name: change(table[name]) for name, change in changes.items()}
    return Trial(tuned(model_of("cstr"), parameters=parameters or {}), table, "c_a", truth, "")


@pytest.mark.parametrize(
    "trial",
    [
        pytest.param(lambda: reactor({"reaction_enthalpy": -100_000}), id="enthalpy"),
        pytest.param(lambda: reactor({"feed_concentration": 2000}), id="feed strength"),
        pytest.param(lambda: reactor(coolant_flow=lambda flow: 1.2 * flow), id="gain"),
        pytest.param(
            lambda: reactor(coolant_temperature=lambda t: t + np.linspace(0, 3, len(t))), id="drift"
        ),
        pytest.param(lambda: reactor(temperature=lambda t: 273.15 + 1.2 * (t - 273.15)), id="range"),
    ],
)
def test_samples_make_the_band_true_and_the_value_better(trial):
    helped, alone = outcome(trial()), outcome(trial(), sampled=False)
    assert helped.wrong_and_good < 0.05 < alone.wrong_and_good
    assert helped.rmse < alone.rmse / 2
    assert helped.good > 0.8


@pytest.mark.parametrize("estimator", ["ukf", "luenberger", "asymptotic"])
def test_every_estimator_learns_from_samples(estimator):
    trial = reactor({"feed_concentration": 2000})
    short = trial._replace(
        table={name: each[:3900] for name, each in trial.table.items()}, truth=trial.truth[:3900]
    )
    helped = outcome(short, estimator=estimator)
    assert helped.wrong_and_good < 0.05
    assert helped.sd < 60


def test_a_healthy_sensor_pays_little_for_it():
    """Release 0.1.0 had an RMS error of 4.3 and a median sd of 4.4 here."""
    healthy = outcome(reactor())
    assert healthy.good >= 0.99
    assert healthy.rmse < 1.5 * 4.3
    assert healthy.sd < 2 * 4.4


@pytest.mark.parametrize("name", ["sump", "asm1"])
def test_an_upset_beyond_the_declared_drift_needs_no_samples(name):
    if not CASES.is_dir():
        pytest.skip("the cases are not beside SOFTGAUGE_DATA")
    found = outcome(drawn(name, "none", 1), sampled=False)
    assert found.wrong_and_good < 0.1
    assert found.good > 0.8


def still(**declared):
    model = Model("still", warm_up=1)
    model.derivative(model.state("x", "1", initial=100, initial_sd=1, drift=0, **declared), 0)
    return Sensor(model)


def sampled(gauge, values, start=0, sd=1.0):
    """A sample every ten steps. The result after the last one."""
    for number, value in enumerate(values):
        for time in range(start + 10 * number, start + 10 * number + 10):
            gauge.step(Frame(time, {}))
        gauge.add_sample(Sample("x", value, time, sd))
    return gauge.step(Frame(time + 0.5, {}))


def test_one_wild_sample_is_held_and_two_that_agree_are_used():
    gauge = still()
    result = sampled(gauge, [100, 160])
    assert (result.quality, result.values[0]) == ("good", pytest.approx(100))
    assert result.sds[0] > 60 / 3
    assert sampled(still(), [100, 1000]).sds[0] < 2
    result = sampled(gauge, [162], start=20)
    assert result.reasons == ("the laboratory contradicts the estimate of x",)
    assert [each.status for each in gauge.samples] == ["applied"] * 3
    assert result.values[0] == pytest.approx(161, abs=2)
    assert sampled(gauge, [161], start=30).quality == "good"
    for record in gauge.samples[2:]:
        gauge.withdraw_sample(record.id)
    assert [each.status for each in gauge.samples] == ["applied", "held", "withdrawn", "withdrawn"]
    assert gauge.step(Frame(50, {})).values[0] == pytest.approx(100)


def test_wild_samples_that_disagree_are_held_but_not_ignored():
    gauge = still()
    result = sampled(gauge, [160, 40])
    assert (result.rules, result.values[0]) == (("lab_mismatch",), 100)
    assert [each.status for each in gauge.samples] == ["held"] * 2


def test_between_samples_the_band_grows_at_the_learned_rate():
    gauge = still()
    walk = 100 + np.cumsum(np.random.default_rng(0).normal(0, 3, 40))
    sampled(gauge, walk, sd=0.3)
    sds = [gauge.step(Frame(time, {})).sds[0] for time in range(400, 440)]
    assert 3 < sds[10] < 9
    assert (sds[-1] ** 2 - sds[0] ** 2) / (sds[13] ** 2 - sds[0] ** 2) == pytest.approx(3)


@pytest.mark.parametrize(
    "declared", [{"sd": 1.0, "relative": True}, {"sd": 10.0}, {"sd": 10.0, "bounds": (8, 30)}]
)
def test_samples_keep_a_fixed_parameter_on_its_side_and_in_its_bounds(declared):
    model = Model("lag")
    lag = model.parameter("lag", "s", 10.0, **declared)
    model.derivative(model.state("y", "1", initial=1, drift=1e-3), (1 - model.states["y"].symbol) / lag)
    model.output("x", "1", 100 + lag)
    model.output("used_lag", "s", lag)
    result = sampled(Sensor(model), [90] * 12, sd=0.1).estimates
    assert declared.get("bounds", (0,))[0] < result["used_lag"].value < 10
    assert result["x"].value == pytest.approx(90, abs=0.5)


def test_a_unit_slip_that_a_parameter_absorbs_is_never_good():
    model = Model("heater")
    x = model.state("x", "K", initial=20, drift=0.01)
    efficiency = model.parameter("efficiency", "1", 0.58, sd=0.2, drift=0.02, relative=True)
    model.derivative(x, efficiency * 0.3 - 0.1 * x)
    model.measure(x, noise=0.05)
    found = Sensor(model).run({"x": np.random.default_rng(0).normal(21, 0.05, 5000)})
    assert found["efficiency"][-1] == pytest.approx(7, rel=0.1)
    assert "good" not in found["quality"]
    assert found["reasons"][-1] == "implausible: efficiency is far beyond what its sd and drift allow"


def test_a_value_or_band_that_is_absurd_beside_its_span():
    assert sampled(still(span=(0, 10)), [100]).reasons == ("implausible: x is far outside its span",)
    assert still(span=(99.9, 100.1)).step(Frame(0, {})).reasons[0].endswith("x is far wider than its span")


def test_a_measurement_whose_formula_has_no_value_is_dropped_with_the_cause():
    model = Model("pipe", warm_up=1)
    x = model.state("x", "1", initial=1, drift=0.1)
    model.derivative(x, 0)
    model.measure(x, noise=0.1)
    model.measure(sqrt(x - model.input("u", "1")), name="root", unit="1", noise=0.1)
    found = Sensor(model).run({"x": np.ones(9), "root": np.ones(9), "u": [0, 0, 0, 5, 5, 0, 0, 0, 0]})
    assert found["reasons"][3].startswith("running without root (the model gives no number for it: ")
    assert list(found["quality"][2:6]) == ["good", "uncertain", "uncertain", "good"]


def test_an_output_with_no_value_is_bad_alone_and_says_why():
    model = Model("pipe", warm_up=1)
    model.derivative(x := model.state("x", "1", initial=1), 0)
    model.output("head", "1", log(x - model.input("u", "1")))
    found = Sensor(model).run({"u": [0, 0, 5, 5, 0]})
    assert np.isnan(found["head"]).tolist() == [False, False, True, True, False]
    assert list(found["alerts"][[1, 4]]) == ["", ""]
    assert found["alerts"][2].startswith("head has no value: log of a negative number")
    assert set(found["quality"][1:]) == {"good"}


def test_a_measurement_that_stays_uncertain_times_out():
    def doubted(index, signals):
        names = ("temperature", "jacket_temperature") if index >= 50 else ()
        return signals | {name: Reading(signals[name], 6.0 * index, Quality.UNCERTAIN) for name in names}

    results = run(sensor(), quiet_rows(120), doubted)
    assert (results[99].rules, results[100].rules) == (("coasting",), ("measurements_lost",))


def test_a_drifting_instrument_does_not_keep_a_sensor_alive():
    model = Model("room")
    model.derivative(x := model.state("x", "K", initial=300, drift=0.02), 0)
    for name in "abc":
        model.measure(x, name=name, noise=0.1)
    table = {name: np.random.default_rng(row).normal(300, 0.1, 600) for row, name in enumerate("abc")}
    table["b"][50:] += np.linspace(0, 6, 550)
    table["a"][500:] = table["c"][500:] = math.nan
    found = Sensor(model).run(table)
    assert found["reasons"][499] == "running without b (drifting)"
    assert found["reasons"][-1].startswith("no measurement for too long")


@pytest.mark.parametrize("mismatch", [2, 4, 15])
def test_a_lenient_mismatch_limit_keeps_the_doubt_after_a_gross_one(mismatch):
    data = quiet_rows(1300)
    results = run(
        sensor(quality={"mismatch": mismatch}),
        data,
        lambda i, s: s | {"coolant_flow": 0.0} if 200 <= i < 500 else s,
    )
    distance = np.abs(errors(results, data)) / [each.sds[0] for each in results]
    assert distance[[each.quality == "good" for each in results]].max() < 3


def test_a_spike_on_a_slow_analyser_costs_nothing():
    model = Model("slow")
    model.derivative(x := model.state("x", "1", initial=5, drift=1e-3), 0)
    model.measure(x, noise=0.1)
    readings = [None if step % 60 else 5.0 + 9 * (step == 300) + 1e-3 * step % 0.07 for step in range(600)]
    found = Sensor(model, signals={"x": {"stale_after": 70}}).run({"x": readings})
    assert set(found["quality"][20:]) == {"good"}
    assert found["x"].max() < 5.1


def test_a_dead_time_line_does_not_replay_what_came_before_a_gap():
    model = Model("pipe")
    x = model.state("x", "1", initial=1, drift=0.01)
    model.derivative(x, model.input("u", "1", delay=5) - x)
    model.measure(x, noise=0.01)
    model.measure(x, name="far", noise=0.01, delay=8)
    times = np.r_[0:50, 500:550]
    levels = np.where(times < 100, 1.0, 4.0)
    found = Sensor(model).run({"time": times, "u": levels, "x": levels, "far": levels})
    assert found["x"][52:] == pytest.approx(4, abs=0.05)
    assert not any("match" in each for each in found["reasons"])


@pytest.mark.parametrize(("spacing", "jitter"), [(1, 0.3), (1, 0.45), (0.8, 0), (1.3, 0)])
def test_a_dead_time_is_kept_by_the_clock_whatever_the_steps(spacing, jitter):
    model = Model("pipe")
    model.derivative(model.state("x", "1", initial=0), 0)
    model.output("arrived", "s", model.input("sent", "s", delay=60))
    times = spacing * np.arange(600) + np.random.default_rng(0).uniform(-jitter, jitter, 600)
    found = Sensor(model).run({"time": times, "sent": times})
    assert (times - found["arrived"])[100:] == pytest.approx(60, abs=2)


def test_a_slow_analyser_that_disagreed_and_then_died_is_given_up_in_time():
    model = Model("slow")
    model.derivative(
        x := model.state("x", "1", initial=5, initial_sd=0.01, drift=1e-5, from_reading=False), 0
    )
    model.measure(x, noise=0.1)
    readings = [
        None if step % 10 or step > 1000 else 5 + 50 * (step > 100) + 1e-3 * step for step in range(1100)
    ]
    assert Sensor(model, signals={"x": {"stale_after": 25}}).run({"x": readings})["quality"][-1] == "bad"


def test_a_sample_drawn_during_a_gap_is_held():
    gauge = still()
    gauge.run({"time": np.r_[0:20, 500:520]}, [(Sample("x", 101, 200), 510)])
    assert gauge.samples[0][2:4] == ("held", "there was no estimate at that time")
    assert not gauge.validation()


def test_an_unsampled_batch_is_doubted_as_the_last_one_deserved():
    model = Model("kettle", batch=True, warm_up=1)
    model.derivative(model.state("x", "kg", initial=100, initial_sd=0.1, drift=0), -0.1)
    gauge, truth = Sensor(model), 100 - 0.15 * np.arange(200)
    gauge.run({"time": np.arange(200)}, [Sample("x", truth[time], time, 0.1) for time in range(20, 200, 20)])
    gauge.start_batch()
    found = gauge.run({"time": np.arange(200, 400)})
    assert (np.abs(found["x"] - truth) < 3 * found["x_sd"]).all()
    assert found["x_sd"][1] < 1


def test_running_if_on_a_learned_parameter_lets_go_again():
    model = Model("pump")
    x = model.state("x", "1", initial=1, drift=1e-3)
    power = model.parameter("power", "1", 1.0, sd=1.0, drift=0.1)
    model.derivative(x, power - x)
    model.measure(x, noise=0.05)
    model.running_if(power > 0.5, "the pump has stopped")
    found = Sensor(model).run({"x": 0.6 + 0.4 * np.cos(np.arange(300) * 2 * np.pi / 250)})
    assert (found["reasons"][125], found["quality"][-1]) == ("the pump has stopped", "good")


@pytest.mark.parametrize("taken_at", [10, 39])
def test_a_sample_that_breaks_the_model_is_held_with_the_cause_and_costs_nothing_else(taken_at):
    model = Model("edge")
    x = model.state("x", "1", initial=100, initial_sd=10, drift=0)
    model.derivative(x, 0)
    model.derivative(model.state("y", "1", initial=0), 1e-3 * log(x - 90))
    gauge = Sensor(model)
    expected = gauge.twin().run({"time": np.arange(41)})["y"][-1]
    gauge.run({"time": np.arange(40)})
    gauge.add_sample(Sample("x", 85, taken_at, 0.1, confirmed=True))
    result, (record,) = gauge.step(Frame(40, {})), gauge.samples
    assert record.status == "held"
    assert "breaks the model" in record.reason and "y" in record.reason
    assert (result.quality, result.values[1]) == ("good", expected)


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "mhe", "luenberger", "asymptotic"])
def test_an_overflow_prints_no_warning(estimator):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(sensor(estimator), quiet_rows(30), lambda index, s: s | {"feed_flow": 1e300} if index > 10 else s)
    assert caught == []


def test_the_record_scores_each_sample_before_it_was_known():
    gauge = still()
    sampled(gauge, [101, 99, 102, 300])
    record = gauge.validation()["x"]
    before = [100, 100.5, 100]  # the mean of the prior and the samples so far, which all have an sd of 1
    assert [each.estimate for each in record.scores[:3]] == pytest.approx(before)
    assert (record.count, record.held, record.in_band) == (3, 1, 1)
    assert (record.bias, record.rmse) == pytest.approx((-0.5, math.sqrt((1 + 1.5**2 + 4) / 3)))
    assert (record.last_value_bias, record.last_value_rmse) == pytest.approx((-0.5, math.sqrt(6.5)))


@pytest.mark.parametrize(
    ("misses", "signals"),
    [
        ([0.5, -1, 1.5, -0.3], ()),
        ([0, -1, 3.2], ("beyond_3_sd",)),
        ([-2, 2.1, -1, 2.1], ("2_of_3_beyond_2_sd",)),
        ([0.3, 0.2] * 4 + [0.3], ("9_on_one_side",)),
        ([-0.9, -0.6, -0.3, 0.1, 0.3, 0.6, 0.9], ("7_in_a_trend",)),
        ([1.9] * 5, ("ewma",)),
    ],
)
def test_control_chart_signals(misses, signals):
    scores = [Score(str(time), "x", time, 0.0, 0.6, miss, 0.8) for time, miss in enumerate(misses)]
    assert records(scores)["x"].signals == signals
