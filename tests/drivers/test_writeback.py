import asyncio
import math
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from softgauge_drivers.modbus import ModbusSettings, ModbusSource
from softgauge_drivers.source import WriteError
from softgauge_drivers.stall import stall_limit
from softgauge_drivers.writeback import WriteBack
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable
from tests.drivers.modbus.device import Device, connect, running
from tests.drivers.opcua import plc as opcua
from tests.support import until

VARIABLES = [Variable("t", "K", "state"), Variable("c", "mol/m^3", "state")]
GOOD, UNCERTAIN, BAD = Quality.GOOD, Quality.UNCERTAIN, Quality.BAD


def result(value, quality=GOOD, of_c=None):
    qualities = [quality, of_c or quality]
    values = [math.nan if each is BAD else value for each in qualities]
    return Result(0, quality, (), (), (), VARIABLES, values, [0.5, 0.5], qualities, {}, {})


def at(address, type="int16", **keys):
    return {"source": "plc", "table": "holding", "address": address, "type": type, **keys}


class Plc(ModbusSource):
    """Keeps its memory as it was after every write. A write that fails may or may not have arrived."""

    def __init__(self, outcomes=()):
        super().__init__("plc", ModbusSettings(protocol="modbus", url="tcp://127.0.0.1"), Path(), float)
        self.memory, self.history, self.outcomes = {}, [], iter(outcomes)

    async def write(self, tag, value):
        outcome = next(self.outcomes, "done")
        if outcome != "lost":
            self.memory[tag.address] = value
            self.history.append((tag.address, dict(self.memory)))
        await asyncio.sleep(0)
        if outcome != "done":
            raise WriteError("no reply")


def write_back(source, **tables):
    return WriteBack("r101", tables, VARIABLES, {"plc": source})


async def test_writes_values_quality_and_heartbeat_and_goes_bad_on_a_clean_stop():
    async with Device(holding=dict.fromkeys(range(6), 0), coil={0: 0}) as device:
        source = connect(device.url, timeout=60)
        writer = write_back(
            source,
            t=at(0, card="siemens-4-20mA", range=[0, 150], unit="degC", when_bad=32767),
            t_sd=at(1, "float32", unit="degF"),
            c_quality={"source": "plc", "table": "coil", "address": 0},
            quality=at(3),
            heartbeat=at(4),
        )
        async with running(source):
            task = asyncio.create_task(writer.run(60))
            writer.submit(result(310.65))
            await until(lambda: device.holding[4] == 1)
            counts, sd, quality = struct.unpack(">hfh", struct.pack(">4H", *[*device.holding.values()][:4]))
            assert (counts, sd, quality, device.memory[1]["coil"][0]) == (6912, pytest.approx(0.9), 2, 1)
            task.cancel()
            await asyncio.wait([task])
    assert [device.holding[n] for n in (0, 3, 4)] == [32767, 0, 1] and device.memory[1]["coil"][0] == 0


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([GOOD, GOOD, UNCERTAIN, BAD]), max_size=8),
    st.lists(st.sampled_from(["done", "done", "done", "lost", "unconfirmed"]), max_size=40),
)
def test_the_plc_never_sees_good_quality_beside_a_value_that_is_not(qualities, outcomes):
    plc = Plc(outcomes)
    writer = write_back(plc, t=at(0, when_bad=-1), c=at(1), quality=at(2), heartbeat=at(3))

    async def steps():
        for step, quality in enumerate(qualities):
            plc.history.clear()
            await writer.write(result(step, quality))
            for written, memory in plc.history:
                if memory.get(2) == GOOD.code:
                    assert all(memory[n] >= 0 and qualities[int(memory[n])] is GOOD for n in (0, 1))
                    if written in (2, 3):
                        assert memory[0] == memory[1] == step

    asyncio.run(steps())


async def test_without_a_quality_tag_only_good_values_are_written_and_move_the_heartbeat():
    plc = Plc()
    writer = write_back(plc, t=at(0), heartbeat=at(1))
    for step, quality in enumerate([GOOD, UNCERTAIN, BAD]):
        await writer.write(result(300 + step, quality))
    assert plc.memory == {0: 300, 1: 1}


async def test_an_uncertain_value_is_written_under_its_flag():
    plc = Plc()
    writer = write_back(plc, t=at(0), t_quality=at(1), c=at(2), c_quality=at(3, boolean=True), quality=at(4))
    await writer.write(result(300, GOOD, of_c=UNCERTAIN))
    assert plc.memory == {0: 300, 1: 2, 2: 300, 3: 0, 4: 1}


@pytest.mark.parametrize("keys", [{"card": "siemens-4-20mA", "range": [0, 100]}, {"fault_codes": [300]}])
async def test_a_value_that_its_tag_cannot_carry_is_bad_and_logged_once(keys, caplog):
    plc = Plc()
    writer = write_back(plc, t=at(0, **keys), quality=at(1))
    for _ in range(3):
        await writer.write(result(300))
    assert plc.memory == {1: 0} and "does not fit" in caplog.messages[0]
    assert len(caplog.messages) == 1
    await writer.write(result(50))
    assert plc.memory[1] == 2 and writer.targets[0].problem is None


async def test_a_sensor_that_stops_stepping_loses_its_heartbeat_and_its_quality():
    plc = Plc()
    writer = write_back(plc, quality=at(0), heartbeat=at(1))
    task = asyncio.create_task(writer.run(0.01))
    writer.submit(result(1))
    await until(lambda: plc.memory == {0: 0, 1: 1})
    task.cancel()
    await asyncio.wait([task])


async def test_the_stall_limit_counts_from_the_result_and_not_from_the_end_of_its_writes(monkeypatch):
    now, limits, timeout = 0.0, [], asyncio.timeout
    monkeypatch.setattr("softgauge_drivers.writeback.monotonic", lambda: now)
    monkeypatch.setattr(asyncio, "timeout", lambda limit: limits.append(limit) or timeout(limit))
    writer = write_back(Plc(), quality=at(0))
    task = asyncio.create_task(writer.run(600))
    await until(lambda: limits)
    now = 100.0
    writer.submit(result(1))
    now = 130.0
    await until(lambda: len(limits) == 2)
    task.cancel()
    await asyncio.wait([task])
    assert limits == [stall_limit(600), stall_limit(600) - 30] == [1801, 1771]


async def test_slow_writes_do_not_report_good_once_worse_news_is_in():
    plc = Plc()
    writer = write_back(plc, t=at(0), quality=at(1))
    writing = asyncio.create_task(writer.write(result(1)))
    await asyncio.sleep(0)
    writer.submit(result(2, BAD))
    await writing
    assert plc.memory == {0: 1, 1: 0}


async def test_the_heartbeat_wraps_within_a_signed_word(monkeypatch):
    monkeypatch.setattr("softgauge_drivers.writeback.HEARTBEAT_TOP", 3)
    counter, toggle = Plc(), Plc()
    writers = write_back(counter, heartbeat=at(0)), write_back(toggle, heartbeat=at(0, boolean=True))
    for writer in writers * 5:
        await writer.write(result(1))
    assert [memory[0] for _, memory in counter.history] == [1, 2, 3, 1, 2]
    assert [memory[0] for _, memory in toggle.history] == [1, 0, 1, 0, 1]


def test_every_mistake_is_listed_with_its_place():
    with pytest.raises(InputError) as error:
        write_back(
            Plc(),
            temperature=at(0),
            t=at(1, unit="bar"),
            c={**at(2), "source": "dcs"},
            quality=at(3, unit="K"),
            heartbeat=at(4, table="input"),
            t_sd=at(-1),
            c_sd=5,
        )
    expected = [
        "temperature: unknown estimate",
        "t: cannot convert",
        "c: unknown source",
        "quality: unknown key 'unit'",
        "heartbeat: the input table is read-only",
        "t_sd.address: ",
        "c_sd: must be a table",
    ]
    for line, start in zip(str(error.value).splitlines(), expected, strict=True):
        assert line.startswith(f"sensors.r101.write.{start}")


async def test_a_boolean_node_is_never_set_by_an_uncertain_quality():
    async with opcua.Plc() as plc:
        (quality, first), (beat, second) = [await plc.add(False, "Boolean") for _ in range(2)]
        source = opcua.connect(plc.url)
        writer = write_back(
            source,
            quality={"source": "plc", "node": first.node},
            heartbeat={"source": "plc", "node": second.node},
        )
        seen = []
        async with running(source):
            await until(lambda: source.up)
            for each in (UNCERTAIN, GOOD, BAD):
                await writer.write(result(300, each))
                seen.append((await quality.read_value(), await beat.read_value()))
    assert seen == [(False, True), (True, False), (False, True)]


def test_a_when_bad_that_its_tag_cannot_hold_is_refused():
    with pytest.raises(InputError, match=r"^sensors.r101.write.t.when_bad: 65535 does not fit in int16"):
        write_back(Plc(), t=at(0, when_bad=65535))
