import asyncio
import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge_drivers.modbus import ModbusSettings, ModbusTag
from softgauge_drivers.modbus.blocks import merge
from softgauge_drivers.modbus.codec import Codec
from softgauge_drivers.modbus.framing import TcpFraming
from softgauge_drivers.modbus.points import Point
from softgauge_drivers.modbus.rtu_framing import RtuFraming
from softgauge_drivers.source import Slot, WriteError
from softgauge_estimators.errors import InputError
from tests.drivers.modbus.device import Device, bad, connect, good, record, running, tag
from tests.support import until

both_framings = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])


@both_framings
async def test_reads_all_four_tables(rtu):
    bits = {address: int(address % 3 == 0) for address in range(11)}
    async with Device(rtu, holding={0: 0xFFFE}, input={0: 0b100}, coil=bits, discrete={0: 0}) as device:
        source = connect(device.url)
        tags = [tag(0, "int16"), tag(0), tag(0, table="input", bit=2), tag(0, table="input", bit=1)]
        tags += [tag(0, table="discrete"), *(tag(address, table="coil") for address in bits)]
        slots = [source.watch(each) for each in tags]
        await source.probe()
    assert [slot.reading.value for slot in slots] == [-2, 65534, 1, 0, 0, *bits.values()]
    assert len(device.requests) == 4


@pytest.mark.parametrize(
    ("value_type", "order", "value", "words"),
    [
        ("int16", "CDAB", -2, [0xFFFE]),
        ("uint16", "BADC", 0x0102, [0x0201]),
        ("int32", "CDAB", -2, [0xFFFE, 0xFFFF]),
        ("uint32", "DCBA", 0x81020304, [0x0403, 0x0281]),
        ("int64", "ABCD", 0x0001020304050607, [0x0001, 0x0203, 0x0405, 0x0607]),
        ("uint64", "CDAB", 0x0001020304050607, [0x0607, 0x0405, 0x0203, 0x0001]),
        ("float64", "BADC", math.pi, [0x0940, 0xFB21, 0x4454, 0x182D]),
        ("float64", "DCBA", math.pi, [0x182D, 0x4454, 0xFB21, 0x0940]),
    ],
)
async def test_types_and_byte_orders(value_type, order, value, words):
    async with Device(holding=dict.fromkeys(range(len(words)), 0)) as device:
        source = connect(device.url)
        target = tag(0, value_type, byte_order=order)
        slot = source.watch(target)
        async with running(source):
            await source.write(target, value)
            await until(lambda: slot.reading.value == value)
    assert list(device.holding.values()) == words


async def test_three_thousand_registers_take_twenty_four_requests():
    async with Device(input={address: address for address in range(3000)}) as device:
        source = connect(device.url)
        slots = [source.watch(tag(address, table="input")) for address in range(3000)]
        await source.probe()
    assert len(device.requests) == 24
    assert [slot.reading.value for slot in slots] == list(range(3000))


@given(
    st.lists(st.tuples(st.integers(0, 300), st.sampled_from(["int16", "float32", "float64"])), max_size=40),
    st.integers(4, 125),
    st.integers(0, 10),
)
def test_merged_requests_hold_every_value_whole_within_the_limits(places, most, gap):
    points = [Point(tag(at, kind), 1, at, Codec(kind), Slot("")) for at, kind in places]
    blocks = merge(points, most, gap)
    assert sorted(id(point) for block in blocks for point in block.points) == sorted(map(id, points))
    for block in blocks:
        used = sorted({cell for point in block.points for cell in range(point.start, point.end)})
        assert (block.start, block.start + block.count - 1) == (used[0], used[-1]) and block.count <= most
        assert all(after - before <= gap + 1 for before, after in pairwise(used))
        halves = block.halves()
        assert not halves or [*halves[0].points, *halves[1].points] == list(block.points)


@pytest.mark.parametrize("rtu", [False, True])
@given(st.integers(0, 14), st.binary(max_size=3))
def test_a_reply_may_arrive_in_pieces(rtu, cut, noise):
    framing = RtuFraming(echo=False) if rtu else TcpFraming()
    (block,) = merge([Point(tag(0), 1, 0, Codec("uint16"), Slot(""))], 125, 0)
    sent = framing.frame(block.request())
    stream = (noise if rtu else b"") + Device(rtu).frame(1, b"\x03\x02\x12\x34", sent[:2])
    assert (framing.feed(stream[:cut]) or framing.feed(stream[cut:])) == b"\x03\x02\x12\x34"


@pytest.mark.parametrize(
    ("target", "value", "message"),
    [
        (tag(0, "int16"), 32767.6, "does not fit in int16"),
        (tag(0), -1, "does not fit in uint16"),
        (tag(0, "float32"), 1e39, "does not fit in float32"),
        (tag(0, "float32"), math.nan, "not a finite number"),
        (tag(0, table="coil"), 2, "0 or 1"),
        (tag(7), 1, "holding 7: no such address"),
    ],
)
async def test_a_write_that_cannot_be_right_changes_nothing(target, value, message):
    async with Device(holding={0: 9, 1: 9}, coil={0: 0}) as device:
        source = connect(device.url)
        async with running(source):
            with pytest.raises(WriteError, match=message):
                await source.write(target, value)
    assert device.holding == {0: 9, 1: 9} and device.memory[1]["coil"] == {0: 0}


@both_framings
async def test_writes_a_coil_and_a_device_that_knows_only_single_writes(rtu):
    async with Device(rtu, holding={0: 0}, coil={3: 0}) as device:
        device.refuse = lambda request: request.function == 16 and 1
        source = connect(device.url)
        async with running(source):
            await source.write(tag(3, table="coil"), 1)
            await source.write(tag(0), 40.4)
            await source.write(tag(0), 41.6)
            await until(lambda: source.up)
    assert [request.function for request in device.requests] == [5, 16, 6, 6]
    assert device.holding == {0: 42} and device.memory[1]["coil"] == {3: 1}


async def test_an_unanswered_write_is_reported_and_not_repeated():
    async with Device(holding={0: 0}) as device:
        device.fault = lambda request, frame: asyncio.sleep(0)
        source = connect(device.url, timeout=1.5)
        async with running(source):
            with pytest.raises(WriteError, match="no reply"):
                await source.write(tag(0), 1)
            await until(lambda: device.requests and not source.up)
            assert len(device.requests) == 1
            device.fault = None
            await source.write(tag(0), 2)
            await until(lambda: source.up)


async def test_writes_queued_behind_an_unanswered_one_fail_at_once():
    async with Device(holding={0: 0}) as device:
        source = connect(device.url, timeout=0.3)
        slot = source.watch(tag(0))
        async with running(source):
            await until(lambda: good(slot))
            device.fault = lambda request, frame: asyncio.sleep(0)
            outcomes = await asyncio.gather(
                *(source.write(tag(0), n) for n in range(50)), return_exceptions=True
            )
    assert all(isinstance(outcome, WriteError) for outcome in outcomes)
    assert sum(request.function == 16 for request in device.requests) <= 1


async def test_silence_on_one_address_names_the_request():
    async with Device(holding={0: 1, 8: 0, 9: 0}) as device:
        device.fault = lambda request, frame: asyncio.sleep(0, None if request.address else frame)
        source = connect(device.url, timeout=0.1)
        source.watch(tag(0))
        slot = source.watch(tag(8, "float32"))
        async with running(source):
            await until(lambda: bad(slot, "no reply (reading holding 8 to 9)"))


async def test_a_device_that_hangs_up_after_every_reply_never_looks_down():
    async with Device(holding={0: 1, 5: 2}) as device:
        device.hang_up = True
        source = connect(device.url)
        source.watch(tag(0))
        seen = record(source.watch(tag(5)))
        async with running(source):
            await until(lambda: len(seen) >= 5)
    assert {reading.value for reading in seen} == {2}


async def test_a_busy_device_is_asked_again_at_the_next_poll():
    async with Device(holding={0: 1, 1: 2}) as device:
        device.refuse = lambda request: len(device.requests) < 4 and 6
        source = connect(device.url)
        slots = [source.watch(tag(0)), source.watch(tag(1))]
        async with running(source):
            await until(lambda: good(*slots))
    assert {request.count for request in device.requests} == {2}


async def test_an_adapter_that_echoes():
    async with Device(rtu=True, holding={0: 8}, coil={0: 0}) as device:
        device.echo = True
        unaware, aware = connect(device.url), connect(device.url, echo=True)
        refused, slot = unaware.watch(tag(0)), aware.watch(tag(0))
        await unaware.probe()
        assert bad(refused, "set echo = true")
        async with running(aware):
            await until(lambda: slot.reading.value == 8)
            with pytest.raises(WriteError, match="no such address"):
                await aware.write(tag(1, table="coil"), 1)


async def test_a_serial_port_that_is_not_there(tmp_path):
    source = connect(f"rtu://{tmp_path}/ttyUSB0?baudrate=9600&parity=E")
    slot = source.watch(tag(0))
    await source.probe()
    assert bad(slot, "ttyUSB0: no such file") and not source.up


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("127.0.0.1:502", "must look like tcp://"),
        ("tcp://127.0.0.1:99999", "out of range"),
        ("tcp://127.0.0.1?baudrate=9600", "must look like"),
        ("rtu://127.0.0.1:502", r"use rtu\+tcp"),
        ("rtu:///dev/ttyS0?baud=9600", "did you mean 'baudrate'"),
        ("rtu:///dev/ttyS0?parity=X", "parity"),
    ],
)
def test_a_wrong_url(url, message):
    with pytest.raises(InputError, match=f"sources.plc.url: .*{message}"):
        ModbusSettings.parse({"protocol": "modbus", "url": url}, "sources.plc")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "input", "type": "int16"}, "either address"),
        ({"table": "input", "address": 0}, "needs a type"),
        ({"table": "input", "address": 65535, "type": "float32"}, "past the last register"),
        ({"table": "input", "address": 0, "type": "float32", "bit": 1}, "one register"),
        ({"table": "coil", "address": 0, "type": "int16"}, "single bits"),
        ({"table": "holding", "reference": 40000, "type": "int16"}, "runs from 40001"),
    ],
)
def test_a_wrong_tag(keys, message):
    with pytest.raises(InputError, match=message):
        ModbusTag.parse(keys, "here")


def test_tags_that_cannot_be_written():
    source = connect("rtu+tcp://127.0.0.1:502")
    assert source.writable(tag(10, "float32")) == "device 1 holding 10"
    for target, message in [
        (tag(11), "overlaps"),
        (tag(0, table="input"), "read-only"),
        (tag(0, bit=1), "one bit"),
        (tag(0, device_id=0), "1 to 255"),
    ]:
        with pytest.raises(InputError, match=message):
            source.writable(target)
