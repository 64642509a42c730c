"""What holds under any combination of faults."""

import contextlib
import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from softgauge import InputError, Reading, Sensor
from softgauge_estimators.native import jit
from softgauge_estimators.sensor.blocks import Rows
from tests.estimators.sensor.random_faults import gauge, mixer, story

SEEDS = range(12)
CASES = [
    *(("ekf", seed) for seed in SEEDS),
    *((kind, 1) for kind in ("ukf", "mhe", "luenberger", "open_loop")),
]


def drive(sensor, frames, reports, between=lambda sensor: sensor):
    """`reports` are pairs of a time and a sample, which is entered after the first step that is as late."""
    waiting, results = sorted(reports), []
    for frame in frames:
        results.append(sensor.step(frame))
        while waiting and waiting[0][0] <= frame.time:
            with contextlib.suppress(InputError):  # it may have restarted since
                sensor.add_sample(waiting.pop(0)[1])
        sensor = between(sensor)
    return results, sensor


def late(samples, seed):
    delays = np.random.default_rng(seed).choice([0, 3, 60, 140], len(samples))
    return [(each.taken_at + delay, each) for each, delay in zip(samples, delays, strict=True)]


@pytest.mark.parametrize(("estimator", "seed"), CASES)
def test_nothing_good_is_out_of_bounds_and_no_reading_for_long_is_bad(estimator, seed):
    frames, samples = story(seed)
    last_used = frames[0].time
    for result in drive(gauge(estimator), frames, late(samples, seed))[0]:
        rested = {"no_data", "input_lost", "diverged"} & set(result.rules)
        last_used = result.time if result.innovations or rested else last_used
        assert result.quality == "bad" or result.time - last_used <= 20 + 2  # and the dead time
        assert (result.quality == "good") == (not result.reasons)
        if result.quality == "good":
            assert all(
                0 <= each.value < math.inf for each in result.estimates.values() if each.quality == "good"
            )
            assert estimator not in ("ekf", "ukf", "mhe") or all(0 < sd < math.inf for sd in result.sds[:3])


@pytest.mark.parametrize(("estimator", "seed"), CASES)
def test_a_restore_at_any_step_changes_nothing(estimator, seed):
    frames, samples = story(seed)
    chance = np.random.default_rng(seed).random

    def restored(sensor):
        if chance() > 0.1:
            return sensor
        other = sensor.twin()
        other.restore(sensor.save())
        return other

    expected, unbroken = drive(gauge(estimator), frames, late(samples, seed))
    found, resumed = drive(gauge(estimator), frames, late(samples, seed), restored)
    assert found == expected
    assert resumed.samples == unbroken.samples


@pytest.mark.parametrize(("estimator", "seed"), CASES)
def test_a_late_sample_equals_one_on_time(estimator, seed):
    frames, samples = story(seed)
    results, _ = drive(gauge(estimator), frames, [])
    restarts = [each.time for each in results if "diverged" in each.rules]
    # A restart ends the past that a sample can go back to.
    samples = [each for each in samples if each.taken_at > max(restarts, default=0) + 1]
    expected, on_time = drive(gauge(estimator), frames, [(each.taken_at, each) for each in samples])
    found, delayed = drive(gauge(estimator), frames, late(samples, seed))
    assert found[-1] == expected[-1]
    assert sorted(delayed.samples) == sorted(on_time.samples)


@pytest.mark.parametrize(("estimator", "seed"), CASES)
def test_blocks_equal_single_steps(estimator, seed):
    frames, samples = story(seed)
    reports = sorted(late(samples, seed))
    expected, _ = drive(gauge(estimator), frames, reports)
    sensor, rows, blocks, done = gauge(estimator), Rows.of(frames), [], 0
    for time, sample in [*reports, (math.inf, None)]:
        end = min(int(np.searchsorted(rows.times, time)) + 1, len(frames))
        blocks.append(sensor.advance(rows.part(slice(done, end))))
        done = end
        with contextlib.suppress(InputError):
            sample and sensor.add_sample(sample)
    for name in ("values", "sds"):
        found = np.concatenate([getattr(each, name) for each in blocks])
        np.testing.assert_array_equal(found, [getattr(each, name) for each in expected])
    remarks = [block.remarks[index] for block in blocks for index in block.remark_ids]
    assert remarks == [(each.reasons, each.rules, each.alerts) for each in expected]
    assert [code for block in blocks for code in block.qualities] == [each.quality.code for each in expected]


def test_the_interpreter_equals_the_machine_code():
    with jit.compiling("off"):
        interpreted = Sensor(mixer(), quality={"give_up_after": 20})
        expected = [drive(interpreted.twin(), *_scripted(seed))[0] for seed in SEEDS[:5]]
    assert [drive(gauge(), *_scripted(seed))[0] for seed in SEEDS[:5]] == expected
    assert (
        gauge()._compiled()[0].fold.compilation.code and not interpreted._compiled()[0].fold.compilation.code
    )


def _scripted(seed):
    frames, samples = story(seed)
    return frames, late(samples, seed)


def test_the_stories_reach_the_rules_that_they_are_meant_to_try():
    results = [each for seed in SEEDS for each in drive(gauge(), *_scripted(seed))[0]]
    assert {rule for each in results for rule in each.rules} >= {
        *("input_held", "input_lost", "measurement_dropped", "coasting", "measurements_lost"),
        *("false_readings", "model_mismatch", "lab_mismatch", "warming_up"),
    }


def test_a_result_is_an_ordinary_value():
    result = gauge().step(story(0)[0][0]._replace(readings={"feed": 1, "a": 5, "b": Reading.bad(0, "off")}))
    assert pickle.loads(pickle.dumps(result)) == copy.deepcopy(result) == result
    assert replace(result, time=9).signals["b"].reason == "off"
