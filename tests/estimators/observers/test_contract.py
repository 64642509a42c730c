"""What every estimator has to do, with no setting typed in, on a model that none of them has seen."""

from functools import cache

import numpy as np
import pytest

from softgauge import Frame, InputError, Model, Sample, Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.observers import ESTIMATORS
from tests.estimators.observers.tanks import column_of, on_rows, series_tank, tank_rows
from tests.estimators.reactor import errors, rms

pytestmark = pytest.mark.parametrize("kind", ESTIMATORS)
MEASURED = ("temperature", "jacket", "c")


@cache
def _built(kind):
    signals = {name: {"stale_after": 120} for name in ("dilution", "coolant", *MEASURED)}
    return Sensor(tuned(series_tank(), states={"a": 500, "b": 260}), kind, signals=signals)


def wrongly_started(kind):
    return _built(kind).twin()


def assert_converged(results, rows, limit=4):
    for name in "ab":
        wrong = errors(results, rows, name)
        assert abs(wrong[0]) > 50
        assert rms(wrong[-40:]) < limit
        good = np.array([each.quality == "good" for each in results])
        sds = np.nan_to_num([each.sds["ab".index(name)] for each in results])
        assert np.all(np.abs(wrong[good]) < np.maximum(15, 3 * sds[good]))
    assert all(each.quality != "bad" for each in results)


def test_converges_from_a_wrong_start(kind):
    rows = tank_rows(400)
    results = on_rows(wrongly_started(kind), rows)
    assert_converged(results, rows)
    assert results[0].rules == ("warming_up",)
    assert all(each.quality == "good" for each in results[-40:])
    assert (results[-1].estimates["a"].sd is not None) == (kind in ("ekf", "ukf", "mhe"))


def test_missing_measurements(kind):
    """A third of the temperatures are lost, the analyser reports every eighth step, and all pause once."""
    rows, lost = tank_rows(400), np.random.default_rng(0).random((400, 2)) < 0.33

    def keep(index, name):
        if name not in MEASURED or not index:
            return True
        if 195 < index < 210:
            return False
        return index % 8 == 0 if name == "c" else not lost[index, MEASURED.index(name)]

    assert_converged(on_rows(wrongly_started(kind), rows, keep), rows, limit=6)


def test_uneven_steps(kind):
    picked = np.cumsum([0, *np.random.default_rng(0).choice([1, 1, 2, 4, 9], size=150)])
    rows = [tank_rows(700)[index] for index in sorted({*picked, 200})]  # the flow steps at row 200
    assert_converged(on_rows(wrongly_started(kind), rows), rows)


def test_comes_back_after_a_long_gap(kind):
    rows = tank_rows(700)
    rows = [*rows[:150], *(row._replace(time=row.time + 86400) for row in rows[300:])]
    results = on_rows(wrongly_started(kind), rows)
    assert results[150].quality != "good"
    assert_converged(results, rows)


def test_keeps_to_the_bounds(kind):
    """Both amounts are truly zero, so noise pushes the estimates against their bounds all the time."""
    model = Model("empty")
    a, b = (model.state(n, "mol", initial=0.2, initial_sd=0.2, drift=0.003, bounds=(0, 1)) for n in "ab")
    reaction = model.rate("reaction", "mol/s", 0.1 * a)
    model.derivative(a, -0.05 * a - reaction)
    model.derivative(b, -0.05 * b + reaction)
    model.measure(b, noise=0.01)
    sensor, noise = Sensor(model, kind), np.random.default_rng(0).normal(0, 0.01, 250)
    results = [sensor.step(Frame(time, {"b": reading})) for time, reading in enumerate(noise)]
    for name in "ab":
        values = column_of(results, name)
        assert np.all((values >= 0) & (values <= 1))
        assert values[-50:].mean() < 0.02


def test_a_restored_sensor_gives_identical_output(kind):
    rows, first, second = tank_rows(400)[:70], wrongly_started(kind), wrongly_started(kind)

    def keep(index, name):
        return name != "c" or index % 4 == 0

    on_rows(first, rows[:38], keep)
    second.restore(first.save())
    for ours, theirs in zip(on_rows(first, rows[38:], keep), on_rows(second, rows[38:], keep), strict=True):
        np.testing.assert_array_equal([ours.values, ours.sds], [theirs.values, theirs.sds])
        assert (ours.reasons, ours.innovations) == (theirs.reasons, theirs.innovations)


def test_a_late_sample_ends_like_one_on_time(kind):
    """Going back in time works only if a step never changes the memory that it is given."""
    rows, prompt, late = tank_rows(400)[:60], wrongly_started(kind), wrongly_started(kind)
    estimate = on_rows(prompt, rows[:31])[-1].estimates["a"].value
    sample = Sample("a", estimate - 20, rows[30].time, sd=1)
    on_rows(late, rows[:45])
    for sensor, rest in ((prompt, rows[31:]), (late, rows[45:])):
        sensor.add_sample(sample)
        on_rows(sensor, rest[:-1])
    without = on_rows(wrongly_started(kind), rows)[-1]
    ours, theirs = (on_rows(sensor, rows[-1:])[0] for sensor in (prompt, late))
    np.testing.assert_array_equal(ours.values, theirs.values)
    assert ours.values[0] < without.values[0] - 1


def test_publishes_no_parameter_that_it_does_not_track(kind):
    last = on_rows(Sensor(tuned(series_tank(), parameters={"k1": 0.007}), kind), tank_rows(400))[-1]
    assert ("k1" in last.estimates) == (kind in ("ekf", "ukf", "mhe", "geometric", "cascade"))
    assert "k1" not in last.estimates or last.estimates["k1"].value == pytest.approx(0.006, rel=0.04)


def test_the_smallest_model(kind):
    """One state, measured; no input, no parameter, no bound."""
    model = Model("cooling")
    x = model.state("x", "K", initial=10)
    model.derivative(x, -model.rate("loss", "K/s", 0.02 * x))
    model.measure(x, noise=0.01)
    sensor = Sensor(model, kind)
    last = [sensor.step(Frame(time, {"x": 10 * np.exp(-0.02 * time)})) for time in range(60)][-1]
    assert last.values[0] == pytest.approx(10 * np.exp(-0.02 * 59), rel=1e-3)
    assert last.values[1] == pytest.approx(0.02 * last.values[0], rel=0.2)


def test_a_wild_reading_never_leads_to_a_wrong_good_estimate(kind):
    """It outlasts the spike check. A Kalman filter may not recover, but then it has to say so."""
    rows = list(tank_rows(700))
    for index in range(200, 204):
        rows[index] = rows[index]._replace(signals=rows[index].signals | {"temperature": 850.0})
    results = on_rows(wrongly_started(kind), rows)
    wrong, good = errors(results, rows, "a"), np.array([each.quality == "good" for each in results])
    assert np.all(np.abs(wrong[200:][good[200:]]) < 15)
    assert good[-1] or (kind in ("ekf", "ukf", "mhe") and "model_mismatch" in results[-1].rules)


def test_an_unknown_setting_is_refused(kind):
    with pytest.raises(InputError, match="estimator: unknown key 'gian'"):
        Sensor(series_tank(), {"kind": kind, "gian": 2})
