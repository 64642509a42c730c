import json
from collections import deque
from math import exp, isnan

import numpy as np
import pytest

from softgauge_estimators.advisor import Situation
from softgauge_estimators.control.advisors import build_advisors
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Frame, Quality, Reading
from softgauge_estimators.sensor.sensor import Sensor
from tests.estimators.control.toy import PI, two_lags

TABLE = {"controlled": "water", "manipulated": "power", "setpoint": 100, **PI}
FIT = {"input": "power", "output": "water", "time_constant": 40, "dead_time": 3, "excitation": 2}


class Bench:
    def __init__(self, table=None, fit=None):
        controllers, identifiers = {"advice": table} if table else {}, {"fit": fit} if fit else {}
        (self.advisor,) = build_advisors(two_lags(), 1.0, controllers, identifiers, "sensors.tank")
        self.memory = None

    def step(self, estimate, quality=Quality.GOOD, dt=1.0, **signals):
        readings = {
            name: Reading.bad(0, "broken") if v is None else Reading(v, 0) for name, v in signals.items()
        }
        advice = self.advisor.step(
            self.memory, Situation(0.0, dt, quality, {"water": estimate}, readings, {})
        )
        self.memory = json.loads(json.dumps(advice.memory, allow_nan=False))
        return advice

    def move(self, *arguments, **signals):
        return self.step(*arguments, **signals).values[0]


def test_advice_that_nobody_follows_stays_beside_the_actuator():
    bench = Bench(TABLE)
    assert all(50 <= bench.move(90, power=50) < 52.5 for _ in range(500))
    assert bench.move(90, power=20) == pytest.approx(20.25)


def test_a_slow_and_coarse_plc_does_not_change_the_law():
    bench, on_the_way = Bench(TABLE), deque([50.0] * 3)
    for _ in range(101):
        on_the_way.append(bench.move(98, power=round(on_the_way.popleft() * 2) / 2))
    assert on_the_way[-1] == pytest.approx(50 + 100 * 0.5 * 2 / 20)


def test_a_mode_signal_decides_whether_the_plc_follows():
    bench = Bench(TABLE | {"following": "remote", "setpoint": "wanted"})
    assert bench.advisor.signals == {"remote": "1", "wanted": "K"}
    assert [bench.move(90, power=50, wanted=100, remote=0) for _ in range(3)] == [50, 50.25, 50.25]
    assert [bench.move(90, power=50, wanted=100, remote=1) for _ in range(2)] == [50.5, 50.75]
    lost = bench.step(90, power=50, wanted=None, remote=1)
    assert lost[1:] == ([50.75], Quality.UNCERTAIN, ("advice is holding: wanted is not good",))


def test_it_holds_while_the_estimate_is_not_good_and_resumes_from_the_fallback():
    bench, power = Bench(TABLE), 50.0
    for _ in range(5):
        power = bench.move(90, power=power)
    for wild in (0, 500):
        assert bench.step(wild, Quality.UNCERTAIN, power=power)[1:3] == ([power], Quality.UNCERTAIN)
    assert bench.move(500, Quality.UNCERTAIN, power=80) == 80
    assert bench.step(95, power=80)[1:3] == ([80], Quality.GOOD)


def test_without_the_actuator_there_is_no_advice():
    advice = Bench(TABLE).step(90, power=None)
    assert advice.quality is Quality.BAD
    assert isnan(advice.values[0])


def test_a_long_silence_is_not_integrated():
    bench = Bench(TABLE)
    bench.step(90, power=50)
    assert [bench.move(70, dt=3600, power=50), bench.move(70, power=50)] == [50, 50.75]


def test_memory_from_other_settings_is_dropped():
    old, new = Bench(TABLE), Bench({**TABLE, "reset_time": None})
    old.step(90, power=50)
    new.memory = old.memory
    assert new.move(90, power=50) == 50


@pytest.mark.parametrize(("feedback", "move"), [("estimated", 55), ("measured", 45)])
def test_feedback_picks_the_estimate_or_the_reading(feedback, move):
    bench = Bench(TABLE | {"feedback": feedback})
    bench.step(100, power=50, water=100)
    assert bench.move(90, power=50, water=110) == move


def test_every_wrong_table_is_reported_with_its_place():
    controllers = {
        "water": TABLE,
        "a": TABLE | {"controlled": "watr"},
        "b": TABLE | {"manipulated": "load"},
        "c": TABLE | {"setpoint": "3 bar"},
        "d": TABLE | {"setpoint": None},
        "e": TABLE | {"feedforward": {"lode": {"gain": 1}}},
        "f": TABLE | {"setpoint": -5},
        "g": TABLE | {"setpoint": "water"},
    }
    with pytest.raises(InputError) as error:
        build_advisors(two_lags(), 1.0, controllers, {"h": FIT | {"input": "powr"}}, "s")
    places = ["water", "a.controlled", "b.limits", "c.setpoint", "d.setpoint", "e", "f.setpoint", "g"]
    expected = [*(f"s.controllers.{place}" for place in places), "s.identifiers.h.input"]
    assert [line.split(":")[0] for line in str(error.value).splitlines()] == expected


def test_a_sensor_publishes_the_advice_and_resumes_it_from_a_checkpoint():
    def sensor():
        model = two_lags()
        return Sensor(
            model, advisors=build_advisors(model, 1.0, {"advice": TABLE | {"setpoint": 104}}, {}, "s")
        )

    def frame(time, power):
        return Frame(time, {"power": power, "load": 0.0, "water": 100 + 0.1 * (-1) ** time})

    first, second, advice = sensor(), sensor(), []
    for time in range(14):
        advice.append(first.step(frame(time, advice[-1].value if advice else 50)).estimates["advice"])
    assert advice[0] == (50, None, "%", Quality.UNCERTAIN)
    second.restore(first.save())
    carried_on, resumed = (
        each.step(frame(14, advice[-1].value)).estimates["advice"] for each in (first, second)
    )
    assert resumed.value == carried_on.value > advice[-1].value > 50
    assert carried_on.quality is Quality.GOOD


def test_a_misspelt_key_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'following'"):
        Bench(TABLE | {"folowing": "remote"})


def follow(bench, powers, gains, loads, noise=0.05):
    water, random = gains[0] * powers[0], np.random.default_rng(0)
    for acting, power, gain, load in zip([powers[0]] * 3 + list(powers), powers, gains, loads, strict=False):
        yield bench.step(0.0, power=power, water=water + noise * random.standard_normal())
        water += (1 - exp(-1 / 30)) * (gain * acting + load - water)


def test_the_online_fit_follows_a_changing_process_and_rests_without_excitation():
    powers = np.repeat([50.0, 55, 45, 50, 50, 55, 45, 55, 50, 50], 400)
    gains = np.repeat([2.0, 3.0], [1600, 2400])
    bench = Bench(fit=FIT)
    advice = list(follow(bench, powers, gains, np.repeat([0, 20], [3600, 400])))
    assert [variable[:2] for variable in bench.advisor.variables] == [
        ("fit_gain", "K/%"),
        ("fit_time_constant", "s"),
    ]
    assert {each.quality for each in advice[:400]} == {Quality.BAD}
    assert advice[420].quality is not Quality.GOOD
    assert advice[1599].values == pytest.approx((2, 30), rel=0.03)
    assert advice[-1].values == pytest.approx((3, 30), rel=0.05)
    assert advice[-1][1:] == advice[3599][1:] == (advice[-1].values, Quality.GOOD, ())


def test_a_fit_of_noise_is_never_good():
    powers = np.repeat([50.0, 55, 45, 55], 300)
    advice = follow(Bench(fit=FIT), powers, np.zeros(1200), np.zeros(1200))
    assert Quality.GOOD not in {each.quality for each in advice}
