import asyncio
import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge.host.timestamps import timestamp
from softgauge.servers.opcua.history import StoredHistory
from softgauge.storage.rows import TIME, RowLayout
from softgauge_estimators.errors import OperationError
from softgauge_estimators.variables import Variable
from tests.service.runtime.support import AUTHORIZED, SENSOR, START, config, rigged


async def run_saving(rig, steps, every=37):
    for done in range(0, steps, every):
        await rig.runner.save()
        await rig.step(min(every, steps - done))


async def first_life(folder, text=None):
    async with rigged(folder, text) as rig:
        await rig.step(100)
        await rig.sample(1150, sd=2, note="kept")
        await rig.step(5)
        await rig.runner.save()
        return rig.runner.sensor.save()


async def start_text(rig):
    return (await rig.get("/events", kinds="start"))[0]["text"]


async def test_a_restart_resumes_and_owns_up_to_the_downtime(tmp_path):
    saved = await first_life(tmp_path)
    sds = []
    for downtime in (0, 7200):
        async with rigged(tmp_path, wall=START + 630 + downtime) as rig:
            assert rig.runner.sensor.save() == saved
            assert "resumed" in await start_text(rig)
            assert [(each["note"], each["status"]) for each in await rig.get("/samples")] == [
                ("kept", "applied")
            ]
            await rig.step()
            sds.append((await rig.get())["estimates"]["c_a"]["sd"])
    assert sds[1] > 2 * sds[0]


async def test_a_running_batch_is_resumed(tmp_path):
    text = config(plant="htc", without=["batch_running"])
    async with rigged(tmp_path, text) as rig:
        await rig.post("/batch", parameters={"char_price": 12})
        await rig.step(10)
        await rig.runner.save()
    async with rigged(tmp_path, text, wall=START + 10) as rig:
        await rig.step()
        assert (await rig.get())["batch"]["parameters"] == {"char_price": 12}
        assert len(await rig.get("/events", kinds="batch_start")) == 1


async def test_only_changed_parts_are_written(rig):
    await rig.step(600)
    await rig.runner.save()
    await rig.step()
    statements, state = [], rig.service.storage.state
    await rig.service.storage.write(
        state, "", lambda: state._connection.set_trace_callback(statements.append)
    )
    await rig.runner.save()
    assert sum("INTO checkpoints" in each for each in statements) == 2 < len(rig.runner.sensor.save())


async def test_a_changed_model_starts_afresh_and_changing_it_back_loses_nothing(tmp_path):
    saved = await first_life(tmp_path)
    async with rigged(
        tmp_path, config("parameters.volume = 3", without=["jacket_temperature"]), START + 700
    ) as rig:
        assert "started afresh, because the checkpoint is of another model" in await start_text(rig)
        await run_saving(rig, 300)
        assert len((await rig.get("/history"))["time"]) == 405 and len(await rig.get("/samples")) == 1
    async with rigged(tmp_path, wall=START + 3000) as rig:
        assert "older checkpoint" in await start_text(rig)
        assert rig.runner.sensor.save() == saved
        jacket = (await rig.get("/history"))["signals"]["jacket_temperature"]
        assert jacket["value"][104] > 0 and (jacket["value"][105], jacket["quality"][105]) == (None, "bad")


@pytest.mark.parametrize("file", ["state", "history"])
@pytest.mark.parametrize("start", [0, 4096])
async def test_a_damaged_file_is_kept_and_the_other_is_used(tmp_path, caplog, file, start):
    await first_life(tmp_path)
    path = tmp_path / "softgauge-state" / f"{file}.db"
    damaged = path.read_bytes()[:start].ljust(path.stat().st_size, b"x")
    path.write_bytes(damaged)
    async with rigged(tmp_path, wall=START + 700) as rig:
        await rig.step(20)
        await rig.runner.save()
        assert ("resumed" in await start_text(rig)) == (file == "history")
        assert len((await rig.get("/history"))["time"]) == (20 if file == "history" else 125)
        assert rig.service.storage.problem is None
    (kept,) = path.parent.glob(f"{file}.damaged-*.db")
    assert kept.read_bytes() == damaged and f"kept as {kept.name}" in caplog.text


async def test_a_second_service_is_refused_the_folder(tmp_path, rig):
    with pytest.raises(OperationError, match="in use by another softgauge"):
        await first_life(tmp_path)
    assert (await rig.sample(1100)).status_code == 201


async def test_a_full_disk_degrades_storage_only(tmp_path, caplog):
    async def allow(pages):
        storage = rig.service.storage
        for file in (storage.state, storage.history):
            await storage.write(
                file,
                "",
                lambda file=file: file._connection.execute(f"PRAGMA max_page_count = {pages}").fetchall(),
            )

    async with rigged(tmp_path) as rig:
        await allow(1)
        await rig.step(200)
        for _ in range(3):
            refused = await rig.sample(1150, sd=2)
            assert refused.status_code == 507 and "disk is full" in refused.json()["detail"]
        await rig.step()
        assert (await rig.get())["quality"] == "good" and await rig.value() == pytest.approx(1150, abs=20)
        metrics = (await rig.http.get("/metrics")).text
        assert (
            "softgauge_storage_up 0.0" in metrics and "softgauge_storage_dropped_steps_total 78.0" in metrics
        )
        assert caplog.text.count("cannot write") == 2
        await allow(1_000_000)
        assert (await rig.sample(1150, sd=2, ago=66)).status_code == 200
        assert rig.service.storage.problem is None
    async with rigged(tmp_path, wall=START + 2000) as rig:
        assert len(await rig.get("/samples")) == len(rig.runner.sensor.samples) == 1


async def test_history_has_every_step_once_and_ranges_include_their_ends(rig):
    await run_saving(rig, 800)
    times = [timestamp(START + 6 * step) for step in range(1, 901)]
    whole = await rig.get("/history")
    assert whole["time"] == times and whole["bucket"] is None
    assert whole["estimates"]["c_a"]["value"][-1] == await rig.value()
    part = await rig.get("/history", start=times[250], end=times[880], variables="c_a")
    assert part["time"] == times[250:881] and list(part["estimates"]) == ["c_a"] and not part["signals"]
    assert (await rig.get("/history", last=60))["time"] == times[-11:]
    assert [line[:27] for line in (await rig.get("/history", format="csv")).splitlines()[1:]] == times
    backward = await StoredHistory({"r1": rig.runner.recorder})("r1", "c_a", START + 1e6, START, 400)
    assert [timestamp(row[0]) for row in backward] == times[:-401:-1]


async def test_downsampling_keeps_a_single_spike_and_a_single_bad_step(rig):
    await run_saving(rig, 500)
    rig.plant.set("coolant_temperature", 290)
    await rig.step()
    rig.plant.set("coolant_temperature", None)
    await run_saving(rig, 700)
    rig.plant.break_wire("feed_flow")
    await rig.step()
    rig.plant.break_wire("feed_flow", False)
    await run_saving(rig, 600)
    whole = await rig.get("/history", points=5000)
    for points in (2, 7, 100):
        few = await rig.get("/history", points=points)
        assert points - 1 <= len(few["time"]) <= points and few["time"] == sorted(few["time"])
        for group, name in (("signals", "coolant_temperature"), ("estimates", "c_a")):
            values, everything = few[group][name]["value"], whole[group][name]["value"]
            assert (min(values), max(values)) == (min(everything), max(everything))
        assert few["signals"]["feed_flow"]["quality"].count("bad") == 2


async def test_history_shows_the_verdict_on_a_reading_and_exports_it_as_it_was_given(tmp_path):
    text = config().replace('signal = "feed_temperature"', 'signal = "feed_temperature"\nlimits = [280, 300]')
    async with rigged(tmp_path, text) as rig:
        await rig.step(20)
        rig.plant.set("feed_temperature", 310)
        await rig.step()
        assert (await rig.get())["signals"]["feed_temperature"]["quality"] == "bad"
        shown = (await rig.get("/history"))["signals"]["feed_temperature"]
        assert shown["quality"][-2:] == ["good", "bad"]
        *_, exported = csv.DictReader((await rig.get("/history", format="csv")).splitlines())
        assert exported["signal.feed_temperature.quality"] == "good"


@given(st.lists(st.one_of(st.floats(-9, 9), st.just(np.nan)), min_size=6, max_size=30), st.integers(1, 5))
def test_peaks_of_parts_are_the_peaks_of_the_whole(values, cut):
    layout = RowLayout([Variable("x", "1", "state")], {})
    rows = np.zeros((len(values), len(layout.columns)))
    rows[:, TIME], rows[:, layout.column("value", "x")] = range(len(values)), values
    merged = layout.peaks(np.concatenate([layout.peaks(rows[:cut]), layout.peaks(rows[cut:])]))
    np.testing.assert_array_equal(merged, layout.peaks(rows))


async def test_old_history_goes_by_age_and_by_size_but_the_audit_trail_stays(tmp_path):
    async with rigged(tmp_path, config(tables='[storage]\nretention = "1 h"\n')) as rig:
        await rig.post("/reset")
        await run_saving(rig, 1500)
        await rig.service.storage.prune({"r1": rig.clock()})
        assert 600 <= len((await rig.get("/history"))["time"]) <= 900
        history = rig.service.storage.history
        await rig.service.storage.write(history, "", lambda: history.prune({"r1": 0}, 100_000))
        left = (await rig.get("/history"))["time"]
        assert 0 < len(left) < 600 and left[-1] == (await rig.get())["time"]
        assert len(await rig.get("/events", kinds="reset")) == 1


async def export(rig, folder):
    (folder / "history.csv").write_text(await rig.get("/history", format="csv"))
    (folder / "samples.csv").write_text(await rig.get("/samples", format="csv"))


def replay(softgauge, folder):
    files = [folder / name for name in ("site.toml", "history.csv", "samples.csv", "out.csv")]
    outcome = softgauge("replay", *files[:2], "--samples", files[2], "--out", files[3])
    assert outcome.code == 0, outcome.err
    return [list(csv.DictReader(files[n].read_text().splitlines())) for n in (1, 3)]


def assert_replayed(softgauge, folder):
    live, replayed = replay(softgauge, folder)
    assert [row["quality"] for row in replayed] == [row["quality"] for row in live]
    for name in replayed[0].keys() - {"time", "quality"}:
        ours, theirs = ([float(row[name] or "nan") for row in rows] for rows in (live, replayed))
        np.testing.assert_allclose(theirs, ours, rtol=1e-9, err_msg=name)


def test_replaying_an_export_reproduces_the_live_estimates(tmp_path, softgauge):
    async def live():
        text = config(
            without=["feed_temperature"], tables='[sensors.r1.signals.feed_temperature]\nvalue = "22 degC"\n'
        )
        async with rigged(tmp_path, text, START + 0.123457) as rig:
            await run_saving(rig, 400)
            await rig.sample(1130, ago=2000, sd=3)
            rig.plant.break_wire("feed_flow")
            await run_saving(rig, 60)
            rig.plant.break_wire("feed_flow", False)
            await rig.step(30)
            await rig.post("/reset")
        async with rigged(tmp_path, text, START + 4000) as rig:
            await run_saving(rig, 50)
            await rig.sample(1090, ago=100)
            await rig.step(9)
        async with rigged(tmp_path, text, START + 5000) as rig:
            await run_saving(rig, 50)
            await export(rig, tmp_path)

    asyncio.run(live())
    assert_replayed(softgauge, tmp_path)


@pytest.mark.parametrize(("value", "method", "path"), [(1130, "DELETE", ""), (1400, "POST", "/confirm")])
def test_a_replay_differs_only_while_a_sample_had_another_status(tmp_path, softgauge, value, method, path):
    async def live():
        async with rigged(tmp_path) as rig:
            await rig.step(100)
            key = (await rig.sample(value, sd=3)).json()["id"]
            await rig.step(10)
            await rig.http.request(method, f"{SENSOR}/samples/{key}{path}", headers=AUTHORIZED)
            await rig.step(10)
            await export(rig, tmp_path)

    asyncio.run(live())
    ours, theirs = ([float(row["c_a"]) for row in rows] for rows in replay(softgauge, tmp_path))
    assert np.flatnonzero(~np.isclose(ours, theirs, rtol=1e-9)).tolist() == list(range(100, 110))


def test_replaying_reproduces_ordered_batches(tmp_path, softgauge):
    async def live():
        async with rigged(tmp_path, config(plant="htc", without=["batch_running"])) as rig:
            await run_saving(rig, 20)
            await rig.post("/batch", parameters={"char_price": 12.5})
            await run_saving(rig, 80)
            await rig.post("/batch", action="end")
            await rig.step(5)
            await export(rig, tmp_path)

    asyncio.run(live())
    assert_replayed(softgauge, tmp_path)
