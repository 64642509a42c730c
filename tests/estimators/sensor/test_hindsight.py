from dataclasses import replace

import numpy as np
import pytest

from softgauge import Frame, Model, Sample, Sensor
from softgauge_estimators.plants.cstr import COOLANT_FLOW, FEED_FLOW, UA
from softgauge_estimators.simulation import schedule
from tests.estimators.reactor import PLANT, errors, quiet_rows, run, sensor

BURST = range(250, 262)  # across the turn of a page of the journal


def shifted(steps=BURST, **offsets):
    def change(index, signals):
        return signals | {name: signals[name] + by for name, by in offsets.items() if index in steps}

    return change


def undone(results):
    return {each.reasons[0] for each in results if "false_readings" in each.rules}


@pytest.mark.parametrize(
    ("estimator", "offsets"),
    [
        ("ekf", {"temperature": 5}),
        ("ekf", {"coolant_temperature": -30}),
        ("ekf", {"temperature": 10, "jacket_temperature": 10}),
        ("mhe", {"temperature": 5}),
    ],
)
def test_false_readings_leave_no_trace_in_a_good_estimate(estimator, offsets):
    data = quiet_rows(450)
    clean, faulty = run(sensor(estimator), data), run(sensor(estimator), data, shifted(**offsets))
    harm, good = np.abs(errors(faulty, data) - errors(clean, data)), [r.quality == "good" for r in faulty]
    assert undone(faulty) == {f"undoing false readings of {', '.join(offsets)}"}
    assert harm.max() > 30
    assert harm[good].max() < clean[-1].estimates["c_a"].sd
    assert good[-1]


def test_a_false_input_is_undone_though_a_real_upset_comes_with_it():
    fouling = replace(
        PLANT.scenario("steady"), hidden=lambda time, _: {"ua": UA * (0.8 if time >= 1500 else 1)}
    )
    data = list(PLANT.simulator(replace(fouling, noisy=True, duration=3000), 0).run())
    clean, faulty = run(sensor(), data), run(sensor(), data, shifted(range(250, 256), feed_flow=9999))
    harm, good = np.abs(errors(faulty, data) - errors(clean, data)), [r.quality == "good" for r in faulty]
    assert "model_mismatch" in clean[270].rules
    assert undone(faulty) == {"undoing false readings of feed_flow"}
    assert harm[good].max() < clean[-1].estimates["c_a"].sd
    assert good[-1]


def test_what_is_too_long_to_undo_is_not_good_until_it_has_washed_out():
    data = quiet_rows(1500)
    results = run(
        sensor(),
        data,
        lambda index, signals: signals | {"coolant_flow": 0.0} if 200 <= index < 500 else signals,
    )
    matching = 1 + max(index for index, each in enumerate(results) if "model_mismatch" in each.rules)
    distance = np.abs(errors(results, data)) / [each.sds[0] for each in results]
    assert distance[matching] > 4
    assert results[matching].rules == ("warming_up",)
    assert distance[[each.quality == "good" for each in results]].max() < 3
    assert results[-1].quality == "good"


def test_a_restart_during_a_gross_mismatch_does_not_shorten_the_doubt():
    data, change = quiet_rows(1200), shifted(range(200, 500), coolant_flow=-COOLANT_FLOW)
    first, second = sensor(), sensor()
    frames = [Frame(row.time, change(index, row.signals)) for index, row in enumerate(data)]
    for frame in frames[:400]:
        first.step(frame)
    second.restore(first.save())
    unbroken, resumed = ([each.step(frame).rules for frame in frames[400:]] for each in (first, second))
    assert ("warming_up",) in unbroken and unbroken[-1] == ()
    assert resumed == unbroken


def test_the_repair_is_stored_with_the_checkpoint():
    data, first, second = quiet_rows(300), sensor(), sensor()
    frames = [Frame(row.time, shifted(temperature=5)(index, row.signals)) for index, row in enumerate(data)]
    for frame in frames:
        result = first.step(frame)
        parts = first.save()
        if "false_readings" in result.rules:
            break
    second.restore(parts)
    assert (later := frames[frames.index(frame) + 1 :])
    assert [second.step(each).values for each in later] == [first.step(each).values for each in later]


def test_a_real_pulse_of_an_input_stands_even_while_the_model_does_not_match():
    pulse = schedule((1500, {"feed_flow": 1.8 * FEED_FLOW}), (1620, {"feed_flow": FEED_FLOW}))
    scenario = replace(PLANT.scenario("steady"), inputs=pulse, noisy=True, duration=2400)
    data, noise = list(PLANT.simulator(scenario, 0).run()), np.random.default_rng(0).normal
    results = run(
        sensor(), data, lambda _, signals: signals | {"temperature": noise(signals["temperature"], 0.2)}
    )
    assert "model_mismatch" in results[280].rules
    assert not undone(results)


def test_a_harmless_pulse_does_not_use_up_the_trials():
    pulse = schedule((1800, {"feed_flow": 1.1 * FEED_FLOW}), (1860, {"feed_flow": FEED_FLOW}))
    scenario = replace(PLANT.scenario("steady"), inputs=pulse, noisy=True, duration=2400)
    data = list(PLANT.simulator(scenario, 0).run())
    results = run(sensor(), data, shifted(range(330, 370), coolant_temperature=-30))
    assert undone(results) == {"undoing false readings of coolant_temperature"}


def test_a_real_input_is_not_struck_along_with_false_measurements():
    model = Model("vessel")
    mass = model.state("mass", "kg", initial=10, initial_sd=0.05, drift=1e-4)
    pressure = model.state("pressure", "bar", initial=1, initial_sd=0.1, drift=1e-3)
    model.derivative(mass, model.input("dose", "kg/s", nominal=0, noise=1e-3))
    model.derivative(pressure, 0)
    for name in "ab":
        model.measure(pressure, name=name, unit="bar", noise=0.01)
    gauge, noise = Sensor(model), np.random.default_rng(0).normal
    results = []
    for time in range(300):
        dose, false = noise(3 * (100 <= time < 110), 1e-3), 1 + (100 <= time < 112)
        results.append(
            gauge.step(Frame(time, {"dose": dose, "a": noise(false, 0.01), "b": noise(false, 0.01)}))
        )
    assert undone(results) == {"undoing false readings of a, b"}
    assert results[-1].values[0] == pytest.approx(40, abs=0.1)


def test_false_readings_are_undone_while_a_long_redo_is_catching_up():
    data, gauge, results = quiet_rows(1000), sensor("mhe"), []
    for index, row in enumerate(data):
        if index == 845:
            gauge.add_sample(Sample("c_a", data[20].truth["c_a"], data[20].time))
        signals = shifted(range(850, 862), coolant_temperature=-30)(index, row.signals)
        results.append(gauge.step(Frame(row.time, signals)))
        if "false_readings" in results[-1].rules:
            assert gauge.samples[0].status == "pending"
    harm = np.abs(errors(results, data))[845:]
    assert undone(results) == {"undoing false readings of coolant_temperature"}
    assert harm.max() > 30 > harm[[each.quality == "good" for each in results[845:]]].max()
    assert (gauge.samples[0].status, results[-1].quality) == ("applied", "good")


@pytest.mark.parametrize("restored", [False, True])
def test_a_restart_from_false_readings_is_repeated_when_they_end(restored):
    model = Model("heater")
    x = model.state("x", "K", initial=10, initial_sd=100, drift=1e-3)
    model.derivative(x, model.parameter("gain", "K/s", 0.1, sd=0.002, drift=1e-4) - 0.01 * x)
    model.measure(x, noise=0.01)
    gauge, noise = Sensor(model), np.random.default_rng(0).normal
    results = []
    for time in range(500):
        results.append(gauge.step(Frame(time, {"x": noise(10 + 5 * (100 <= time < 160), 0.01)})))
        if restored and time == 150:
            gauge.restore(gauge.save())
    reasons = [each.reasons[0] for each in results if "diverged" in each.rules]
    assert "run away" in reasons[0]
    assert "restarted from false readings" in reasons[-1]
    assert (results[-1].quality, results[-1].values[1]) == ("good", pytest.approx(0.1, rel=0.02))


@pytest.mark.parametrize("until", [62, 400], ids=["undone", "followed"])
@pytest.mark.parametrize("batch", [True, False])
def test_a_batch_stays_uncertain_after_a_gross_mismatch(batch, until):
    model = Model("tank", batch=batch)
    level = model.state("level", "m", initial=1, initial_sd=0.1, drift=1e-3)
    model.derivative(level, 0)
    model.measure(level, noise=0.01)
    gauge, noise = Sensor(model), np.random.default_rng(0).normal
    for time in range(400):
        result = gauge.step(Frame(time, {"level": noise(1 + 2 * (50 < time < until), 0.01)}))
    assert result.reasons == (("the model does not match the earlier part of this batch",) if batch else ())
    if batch:
        gauge.start_batch()
        assert [gauge.step(Frame(400 + t, {"level": noise(1, 0.01)})) for t in range(20)][
            -1
        ].quality == "good"
