import asyncio
import logging
import threading
from contextlib import suppress
from itertools import pairwise

import pytest

from softgauge.config.analysers import AnalyserSettings
from softgauge.runtime.analyser import AnalyserWatch
from softgauge.runtime.installation import Analyser
from softgauge.runtime.service import _phases
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import Slot
from softgauge_estimators.readings import Quality, Reading
from tests.service.runtime.support import SENSOR, START, config, rigged, sensor
from tests.support import until


async def ticks(rig, count, each_step):
    steps = []
    rig.runner.listeners.append(lambda step: (steps.append(step), each_step(len(steps))))
    task = asyncio.create_task(rig.runner.run())
    while len(steps) < count:  # noqa: ASYNC110
        await asyncio.sleep(0)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
    return steps[:count]


async def test_steps_stay_on_their_grid_however_long_they_take(tmp_path):
    async with rigged(tmp_path, config('period = "0.1 s"')) as rig:

        def work(number):
            rig.clock.seconds += 0.037

        steps = await ticks(rig, 2000, work)
        assert steps[-1].time == pytest.approx(START + 199.9, abs=1e-6)
        assert rig.runner.schedule.missed_ticks == 0


async def test_an_overrun_is_counted_and_its_time_is_integrated(tmp_path):
    async with rigged(tmp_path) as rig:

        def work(number):
            rig.clock.seconds += 20 if number == 2 else 0

        steps = await ticks(rig, 5, work)
        assert [step.time - START for step in steps] == [0, 6, 24, 30, 36]
        assert [step.result.time for step in steps] == [step.time for step in steps]
        assert 'softgauge_missed_ticks_total{sensor="r1"} 2.0' in (await rig.http.get("/metrics")).text


@pytest.mark.parametrize("jump", [-86400, 86400 * 365])
async def test_setting_the_system_clock_moves_published_times_only(tmp_path, rig, jump):
    await rig.sample(1110, ago=60)
    before = rig.runner.view()
    rig.clock.wall_at_zero += jump
    rig.clock.follow_wall()
    await rig.step()
    after = rig.runner.view()
    assert (after.result.time - before.result.time, after.time - before.time) == (6, 6 + jump)
    assert after.result.quality is Quality.GOOD
    assert (await rig.sample(1105, ago=30)).json()["status"] == "applied"
    await rig.runner.save()
    await rig.service.storage.prune({"r1": rig.clock()})
    assert len((await rig.get("/history"))["time"]) == 101


async def test_a_restart_with_the_clock_set_back_still_resumes(tmp_path):
    async with rigged(tmp_path) as rig:
        await rig.step(50)
        await rig.runner.save()
    async with rigged(tmp_path, wall=START - 1e6) as rig:
        await rig.step()
        assert rig.runner.view().time == pytest.approx(START - 1e6 + 6, abs=0.1)
        assert (await rig.get())["quality"] == "good"


async def test_nothing_stays_good_when_stepping_stops(rig):
    rig.clock.seconds += 19.5
    state = await rig.get()
    assert (state["quality"], state["rules"]) == ("bad", ["stalled"])
    assert {each["quality"] for each in [*state["estimates"].values(), *state["signals"].values()]} == {"bad"}
    assert (await rig.http.get("/api/v1/overview")).json()["sensors"][0]["headline"]["value"] is None
    metrics = (await rig.http.get("/metrics")).text
    assert "softgauge_estimate{" not in metrics and 'softgauge_sensor_quality{sensor="r1"} 0' in metrics
    await rig.step()
    assert await rig.value() == pytest.approx(1105, rel=0.1)


async def test_a_throwing_sensor_goes_bad_alone_and_comes_back(tmp_path):
    async with rigged(tmp_path, config(tables=sensor("r2"))) as rig:
        await rig.step(20)
        rig.runner.sensor.step = lambda frame: 1 / 0
        await rig.step(3)
        first, second = (await rig.http.get("/api/v1/sensors")).json()
        assert (first["quality"], second["quality"]) == ("bad", "good")
        assert "division by zero" in first["reasons"][0]
        del rig.runner.sensor.step
        await rig.step(20)
        assert (await rig.get())["quality"] == "good"


async def test_a_slow_sensor_delays_no_other_and_its_late_result_is_not_good(tmp_path):
    async with rigged(tmp_path, config("estimator = { kind = 'mhe', horizon = 3 }", sensor("r2"))) as rig:
        await rig.step(15)
        assert (await rig.get())["quality"] == "good"
        release, step, slow = threading.Event(), rig.runner.sensor.step, rig.service.runners.pop("r1")
        slow.sensor.step = lambda frame: release.wait() and step(frame)
        held = asyncio.create_task(slow.step(rig.clock() + 1))
        await asyncio.sleep(0)
        await rig.step(10)
        assert rig.service.runners["r2"].view().result.quality is Quality.GOOD
        told = []
        slow.listeners.append(told.append)
        release.set()
        await held
        assert told[0].result.rules == ("stalled",)


async def test_sensors_are_spread_over_their_period(tmp_path):
    others = "".join(sensor(f"s{n}", keys="period = 1") for n in range(3))
    async with rigged(tmp_path, config("period = 1", others)) as rig:
        assert [phase for _, phase in _phases(list(rig.service.runners.values()))] == [0, 0.25, 0.5, 0.75]


async def test_the_plc_is_told_of_a_clean_stop(tmp_path):
    write = '[sensors.r1.write.quality]\nsource = "plc"\nsignal = "c_a"\nfield = "quality"\n'
    async with rigged(tmp_path, config(tables=write)) as rig:
        await rig.step(20)
        rig.clock.sleep_until = lambda stamp: asyncio.Event().wait()
        async with rig.service.running():
            await until(lambda: rig.plant.remotes["c_a"].quality == 2)
        assert rig.plant.remotes["c_a"].quality == 0
        assert (await rig.get())["quality"] == "bad"


async def test_the_log_has_one_line_for_each_change_and_few_for_a_flicker(rig, caplog):
    caplog.set_level(logging.INFO)
    rig.plant.break_wire("temperature")
    await rig.step(30)
    assert [each.message for each in caplog.records] == [
        "sensor r1: uncertain: running without temperature (broken wire)"
    ]
    for number in range(400):
        rig.plant.break_wire("temperature", bool(number % 2))
        await rig.step()
    rig.plant.break_wire("temperature", False)
    await rig.step(10)
    assert len(caplog.records) < 100
    assert caplog.records[-1].message.startswith("sensor r1: good")
    times = [each["id"] for each in await rig.get("/events")]
    assert all(newer > older for newer, older in pairwise(times))


class Tags:
    def __init__(self, rig, **keys):
        self.rig, self.value, self.trigger = (
            rig,
            Slot("value"),
            Slot("trigger") if "trigger" in keys else None,
        )
        settings = AnalyserSettings(source="lab", delay=120, sd=0.005, **keys)
        conditioner = Conditioner(Conditioning(unit="mol/L", fault_codes=[-1]), "mol/m^3")
        analyser = Analyser("c_a", settings, conditioner, self.value, self.trigger)
        self.watch = AnalyserWatch(analyser, rig.runner, rig.service.operations["r1"])

    async def show(self, value, trigger=0, steps=1):
        await self.rig.step(steps)
        self.value.reading = Reading(value, self.rig.clock())
        if self.trigger:
            self.trigger.reading = Reading(trigger, self.rig.clock())
        await self.watch.look(longest_gap=60)


async def test_a_changed_tag_is_a_sample_drawn_its_delay_ago(rig):
    tags = Tags(rig)
    for value in (1.2, 1.2, 1.1, 1.1):
        await tags.show(value)
    (entry,) = await rig.runner.recorder.samples(10)
    assert (entry.value, entry.sd, entry.status) == (pytest.approx(1100), pytest.approx(5), "applied")
    assert entry.taken_at == rig.clock() - 126
    await tags.show(1.15, steps=20)
    assert len(await rig.get("/samples")) == 1
    assert "time is unknown" in (await rig.get("/events"))[0]["text"]


async def test_a_trigger_announces_equal_results_and_the_value_is_read_after_it(rig):
    tags = Tags(rig, trigger={}, trigger_on="rise")
    for value, trigger in [(9, 0), (9, 1), (1.1, 1), (1.1, 0), (1.1, 1), (1.1, 0)]:
        await tags.show(value, trigger)
    assert [each["value"] for each in (await rig.http.get(f"{SENSOR}/samples")).json()] == pytest.approx(
        [1100] * 2
    )


async def test_the_last_result_is_not_news_when_it_is_back_after_a_fault_code(rig):
    tags = Tags(rig)
    for value in (1.2, 1.1, -1, 1.1, 1.12):
        await tags.show(value)
    assert [each["value"] for each in await rig.get("/samples")] == pytest.approx([1120, 1100])


async def test_a_counter_cleared_by_a_restart_of_the_plc_does_not_announce_the_retained_result(rig):
    tags = Tags(rig, trigger={})
    await tags.show(1.1, 41)
    tags.trigger.reading = Reading.bad(rig.clock(), "the connection was lost")
    await tags.watch.look(longest_gap=60)
    for value, count in [(1.1, 0), (1.1, 0), (1.12, 1), (1.12, 1)]:
        await tags.show(value, count)
    assert [each["value"] for each in await rig.get("/samples")] == pytest.approx([1120])
    assert "restarts" in (await rig.get("/events", kinds="sample_refused"))[0]["text"]
