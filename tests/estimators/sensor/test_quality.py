import math
import re

import numpy as np
import pytest

from softgauge import Frame, InputError, Model, Quality, Reading, Sensor, log
from softgauge_estimators.advisor import Advice, Advisor
from softgauge_estimators.sensor.quality import RULES
from softgauge_estimators.variables import Variable
from tests.estimators.reactor import errors, quiet_rows, rows, run, sensor
from tests.support import ROOT


def broken(names, start, end):
    def change(index, signals):
        lost = {name: Reading.bad(index * 6.0, "broken wire") for name in names if start <= index < end}
        return signals | lost

    return change


def story(results):
    """The quality and leading rule, each time they change."""
    states = [(each.quality, *each.rules[:1]) for each in results]
    return [state for index, state in enumerate(states) if not index or state != states[index - 1]]


WARM, GOOD = ("uncertain", "warming_up"), ("good",)


def test_a_lost_input_is_held_then_given_up_and_recovers():
    data = quiet_rows(400)
    results = run(sensor(), data, broken(["coolant_flow"], 100, 300))
    assert story(results) == [WARM, GOOD, ("uncertain", "input_held"), ("bad", "input_lost"), WARM, GOOD]
    assert results[100].reasons == ("input coolant_flow (broken wire) is held at its last value",)
    assert results[299].estimates["c_a"] == (None, None, "mol/m^3", "bad")
    assert abs(errors(results, data)[-1]) < 2 * results[-1].sds[0]


def test_without_measurements_it_coasts_and_grows_less_sure():
    results = run(sensor(), quiet_rows(700), broken(["temperature", "jacket_temperature"], 500, 600))
    assert story(results) == [WARM, GOOD, ("uncertain", "coasting"), ("bad", "measurements_lost"), WARM, GOOD]
    assert results[540].estimates["k0"].sd > results[499].estimates["k0"].sd


def test_one_lost_measurement_is_dropped_and_the_rest_go_on():
    results = run(sensor(), quiet_rows(300), broken(["jacket_temperature"], 100, 200))
    assert story(results) == [WARM, GOOD, ("uncertain", "measurement_dropped"), GOOD]
    assert list(results[150].innovations) == ["temperature"]


def test_an_old_reading_is_used_once_and_goes_stale_within_three_periods():
    data, gauge = quiet_rows(50), sensor()
    run(gauge, data)
    old = {name: Reading(value, data[-1].time) for name, value in data[-1].signals.items()}
    results = [gauge.step(Frame(data[-1].time + 6 * step, old)) for step in (1, 2, 3)]
    assert [each.quality for each in results] == ["good", "good", "uncertain"]
    assert not any(each.innovations for each in results)
    assert {reading.reason for reading in results[-1].signals.values()} == {"stale"}


def test_nothing_is_published_before_the_first_readings():
    result = sensor().step(Frame(0, {"temperature": 310.0}))
    assert result.quality == "bad"
    assert "waiting for feed_flow (no reading yet)" in result.reasons
    assert all(estimate.value is None for estimate in result.estimates.values())


def test_an_uncertain_input_is_used_but_passes_its_doubt_on():
    def doubtful(index, signals):
        return signals | {
            "feed_flow": Reading(signals["feed_flow"], index * 6.0, Quality.UNCERTAIN, "saturated")
        }

    assert run(sensor(), quiet_rows(30), doubtful)[-1].reasons == (
        "input feed_flow (saturated) is uncertain",
    )


def test_an_sd_over_its_limit():
    results = run(sensor(quality={"max_sd": {"c_a": 30}}), quiet_rows(500))
    assert story(results) == [("uncertain", "uncertainty"), GOOD]
    assert all((each.sds[0] > 30) == (each.quality != "good") for each in results)


def test_an_estimator_without_sd_warms_up_for_as_long_as_the_model_needs():
    data = rows("steady", duration=24000)
    results = run(sensor("open_loop"), data)
    good = np.array([each.quality == "good" for each in results])
    assert good[-1]
    assert np.abs(errors(results, data))[good].max() < 15
    assert "k0" not in results[0].estimates


def tank():
    model = Model("tank")
    feed = model.input("feed", "1", nominal=1)
    level = model.state("level", "m", initial=1, drift=0.1)
    model.derivative(level, 0.1 * (log(feed + 2) - level))
    model.measure(level, noise=0.1)
    model.running_if(feed != 0, "the pump is off")
    model.valid_if(feed < 2, "the feed is above 2")
    model.alert_if(level > 1.05, "high level")
    return model


def drive(gauge, feeds):
    return [gauge.step(Frame(time, {"feed": feed, "level": 1.1})) for time, feed in enumerate(feeds)]


def test_the_conditions_of_a_model():
    results = drive(Sensor(tank()), [1] * 20 + [2] * 5 + [1] * 5 + [0] * 20 + [1] * 20)
    assert story(results) == [
        WARM,
        GOOD,
        ("uncertain", "outside_range"),
        GOOD,
        ("bad", "shut_down"),
        WARM,
        GOOD,
    ]
    assert (results[15].alerts, results[40].reasons) == (("high level",), ("the pump is off",))


def test_a_diverged_sensor_restarts_itself():
    results = drive(Sensor(tank()), [1] * 20 + [-5] + [1] * 40)
    assert story(results)[-3:] == [("bad", "diverged"), WARM, GOOD]
    assert "the derivative of level is not a number" in results[21].reasons[0]


def test_a_failing_advisor_costs_only_its_own_advice():
    class Inverse(Advisor):
        variables = (Variable("inverse", "1", "advice"),)

        def step(self, memory, situation):
            return Advice(None, [1 / (situation.signals["feed"].value - 1.5)])

    results = drive(Sensor(tank(), advisors=[Inverse()]), [1] * 20 + [1.5, 1])
    assert [each.estimates["inverse"][::3] for each in results[-2:]] == [(None, "bad"), (-2, "good")]
    assert results[-2].estimates["level"].quality == "good"
    assert results[0].estimates["inverse"].quality == "uncertain"


def test_dead_times_are_lined_up():
    model = Model("pipe")
    x = model.state("x", "1", initial=0, initial_sd=0.01, drift=1e-4)
    model.derivative(x, model.input("u", "1", delay=3))
    model.measure(x, noise=0.01, delay=2)
    gauge = Sensor(model)
    results = [gauge.step(Frame(t, {"u": float(t >= 10), "x": max(0.0, t - 15)})) for t in range(30)]
    assert results[-1].values[0] == pytest.approx(14)
    assert max(abs(each.innovations.get("x", 0)) for each in results) < 1e-6


@pytest.mark.parametrize("time", [0, -6, math.nan])
def test_time_must_move_forward(time):
    gauge = sensor()
    run(gauge, quiet_rows(1))
    with pytest.raises(InputError, match="time must move forward"):
        gauge.step(Frame(time, {}))


def test_wrong_wiring_is_listed_at_once():
    with pytest.raises(InputError) as caught:
        Sensor(tank(), signals={"levle": {}})
    assert "did you mean 'level'" in str(caught.value)
    assert "signals.feed: is needed" in str(caught.value)
    with pytest.raises(InputError, match="at least one of the measurements"):
        Sensor(tank(), signals={"feed": {}})


def test_the_manual_has_every_rule():
    table = re.findall(
        r"^\| `(\w+)` \| (bad|uncertain) \|", (ROOT / "docs/quality.md").read_text(), re.MULTILINE
    )
    assert dict(table).items() >= {rule: quality for rule, (quality, _) in RULES.items()}.items()


def blender():
    """Three flows that move together, and a lagged sum of them."""
    model = Model("blender", warm_up=5)
    a, b, c = (model.input(name, "1", nominal=1, delay=2 * (name == "b")) for name in "abc")
    total = model.state("total", "1", initial=3, initial_sd=0.01, drift=1e-3)
    model.derivative(total, (a + 2 * b + c - total) / 3)
    for signal, formula in ((a, c), (b, (a + c) / 2), (c, a)):
        model.fall_back(signal, formula, sd=0.1)
    return Sensor(model)


def test_a_lost_input_with_a_fallback_degrades_the_estimate_and_most_of_them_stop_it():
    gauge = blender()

    def after(start, **lost):
        return [
            gauge.step(Frame(t, dict.fromkeys("abc", t / 100) | lost)) for t in range(start, start + 200)
        ][-1]

    whole, without_b, back = after(0), after(200, b=math.nan), after(400)
    assert (whole.quality, back.quality) == ("good", "good")
    assert without_b.reasons == ("input b (not a number) is estimated from the others",)
    assert without_b.values[0] == pytest.approx(4 * 3.99, abs=0.2)
    assert without_b.sds[0] == pytest.approx(2 * 0.1, rel=0.01)
    assert back.sds[0] == pytest.approx(whole.sds[0], rel=0.01)
    assert after(600, a=math.nan, b=math.nan).rules[0] == "input_lost"
