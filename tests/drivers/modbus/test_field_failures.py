"""What goes wrong in the field. In each case no wrong value is good, and recovery needs no restart."""

import asyncio
import logging
import math
import random
import struct

import pytest

from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.modbus import ModbusTag
from softgauge_drivers.source import WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import Device, bad, connect, good, good_values, record, running, tag
from tests.support import until

both_framings = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])


@pytest.fixture(autouse=True)
async def another_source_is_undisturbed():
    async with Device(holding={0: 7}) as device:
        source = connect(device.url, "other")
        slot = source.watch(tag(0))
        seen = record(slot)
        async with running(source):
            yield
            so_far = len(seen)
            await until(lambda: len(seen) > so_far)
    assert {(reading.value, reading.quality) for reading in seen} == {(7, Quality.GOOD)}


def two_alike(device, timeout=0.1):
    """Two requests whose replies differ in their data only."""
    device.holding.update({0: 111, 10: 222})
    source = connect(device.url, timeout=timeout)
    return source, source.watch(tag(0)), source.watch(tag(10))


async def test_failure_08_the_plc_is_off_at_the_start(caplog):
    caplog.set_level(logging.INFO)
    device = Device(holding={0: 5})
    source = connect(device.url)
    slot = source.watch(tag(0))
    seen = record(slot)
    async with running(source):
        await until(lambda: len(seen) >= 4)
        assert bad(slot, "connection refused") and not source.up
        async with device:
            await until(lambda: good(slot) and source.up)
    assert slot.reading.value == 5
    lines = [line for line in caplog.messages if "source other" not in line]
    assert lines == [
        f"source plc is down: cannot connect to 127.0.0.1:{device.port}: connection refused",
        "source plc is up",
    ]


@both_framings
@pytest.mark.parametrize("lateness", [0.15, 0.25, 0.9])
async def test_failure_09_a_late_reply_is_not_the_answer_to_the_next_request(rtu, lateness):
    async with Device(rtu) as device:
        source, first, second = two_alike(device)
        firsts, seconds = record(first), record(second)

        async def once(request, frame):
            if request.address == 10:
                device.fault = None
                await asyncio.sleep(lateness)
            return frame

        device.fault = once
        async with running(source):
            await until(lambda: device.fault is None and any(reading.reason for reading in seconds))
            await until(lambda: good(first, second))
    assert (good_values(firsts), good_values(seconds)) == ({111}, {222})


async def test_failure_09_a_device_that_is_always_late_is_never_believed():
    async with Device(rtu=True) as device:
        source, first, second = two_alike(device)
        firsts, seconds = record(first), record(second)
        delayed = []

        async def slow(request, frame):
            delayed.append(request)
            await asyncio.sleep(0.25)
            return frame

        async with running(source):
            await until(lambda: good(first, second))
            device.fault = slow
            await until(lambda: len(delayed) >= 5)
            device.fault = None
            await until(lambda: good(first, second))
    assert (good_values(firsts), good_values(seconds)) == ({111}, {222})


@pytest.mark.parametrize("code", [2, 3, 4])
async def test_failure_10_a_hole_in_a_merged_read_fails_only_its_own_tag(code, caplog):
    async with Device(holding={address: address for address in range(20)}) as device:
        device.refuse = lambda request: request.address <= 13 < request.address + request.count and code
        source = connect(device.url)
        slots = [source.watch(tag(address)) for address in range(20)]
        hole = slots.pop(13)
        seen = record(slots[0])
        async with running(source):
            await until(lambda: len(seen) >= 4)
            assert device.requests[0].count == 20
            assert good(*slots) and bad(hole, f"exception {code}") and source.up
            assert [slot.reading.value for slot in slots] == [*range(13), *range(14, 20)]
    assert len([line for line in caplog.messages if "cannot read device 1 holding 13" in line]) == 1


async def test_failure_10_requests_are_merged_again_after_a_program_download(monkeypatch):
    monkeypatch.setattr("softgauge_drivers.modbus.polling.LONGEST_BACK_OFF_SECONDS", 0.05)
    async with Device(holding=dict.fromkeys(range(8), 1)) as device:
        device.refuse = lambda request: 2
        source = connect(device.url)
        slots = [source.watch(tag(address)) for address in range(8)]
        async with running(source):
            await until(lambda: all(bad(slot, "no such address") for slot in slots))
            device.refuse = lambda request: None
            await until(lambda: good(*slots) and device.requests[-1].count == 8)


async def test_failure_11_the_notation_of_an_address_is_never_guessed():
    async with Device(holding={68: 1, 69: 2, 40069: 3}) as device:
        source = connect(device.url)
        slots = [
            source.watch(ModbusTag(table="holding", type="uint16", **keys))
            for keys in ({"reference": 40069}, {"reference": 400070}, {"address": 40069})
        ]
        await source.probe()
    assert [(slot.address, slot.reading.value) for slot in slots] == [
        ("device 1 holding 68", 1),
        ("device 1 holding 69", 2),
        ("device 1 holding 40069", 3),
    ]
    with pytest.raises(InputError, match="table: is required"):
        ModbusTag.parse({"reference": 40001, "type": "int16"}, "here")
    with pytest.raises(InputError, match="40001 is not in the input table"):
        ModbusTag.parse({"table": "input", "reference": 40001, "type": "int16"}, "here")


@both_framings
@pytest.mark.parametrize(
    ("order", "words"),
    [("ABCD", "47F1 2040"), ("CDAB", "2040 47F1"), ("BADC", "F147 4020"), ("DCBA", "4020 F147")],
)
async def test_failure_12_floats_in_every_byte_order(rtu, order, words):
    registers = [int(word, 16) for word in words.split()]
    async with Device(rtu, holding=dict(enumerate([*registers, 0, 0]))) as device:
        source = connect(device.url, byte_order=order)
        slot = source.watch(tag(0, "float32"))
        await source.probe()
        async with running(source):
            await source.write(tag(2, "float32"), 123456.5)
    assert slot.reading.value == 123456.5
    assert slot.detail["words"] == words and f"{order} 123456.5" in slot.detail["byte_orders"]
    assert [device.holding[2], device.holding[3]] == registers


async def test_failure_13_no_value_codes_are_bad_and_never_zero():
    floats = struct.unpack(">6H", struct.pack(">3f", math.nan, -math.inf, -999.9))
    async with Device(holding=dict(enumerate([*floats, 0xFFFF, 0x7FFF, 3]))) as device:
        source = connect(device.url)
        signals = [
            (tag(0, "float32"), {}),
            (tag(2, "float32"), {}),
            (tag(4, "float32"), {"fault_codes": [-999.9]}),
            (tag(6, "int16"), {"fault_codes": [0xFFFF], "scale": 0.1}),
            (tag(7, "int16"), {"card": "siemens-4-20mA", "range": [0, 1]}),
            (tag(8, "int16"), {"card": "wago-4-20mA", "range": [0, 1]}),
        ]
        slots = [(source.watch(each), Conditioner(Conditioning(**keys), "K")) for each, keys in signals]
        await source.probe()
    assert source.up
    for slot, conditioner in slots:
        reading = conditioner(slot.reading)
        assert reading.quality is Quality.BAD and math.isnan(reading.value)


@both_framings
async def test_failure_14_a_dead_device_does_not_stop_the_others_on_its_line(rtu, caplog):
    async with Device(rtu, holding={0: 1}) as line:
        source = connect(line.url, timeout=0.2)
        dead, alive = source.watch(tag(0, device_id=2)), source.watch(tag(0))
        seen = record(alive)
        async with running(source):
            await until(lambda: len(seen) >= 40 and good(alive) and source.up)
            assert bad(dead, "device 2: no reply") and "device 2" in source.problem
            asked = [request.device for request in line.requests]
            assert asked.count(2) < asked.count(1) / 2
            with pytest.raises(WriteError, match="no reply"):
                await source.write(tag(0, device_id=2), 1)
            assert len([text for text in caplog.messages if "device 2 is down" in text]) == 1
            line.memory[2] = {"holding": {0: 2}}
            await until(lambda: good(dead) and source.problem is None)
    assert (good_values(seen), dead.reading.value) == ({1}, 2)


async def test_failure_14_a_gateway_says_that_a_device_is_away():
    async with Device(holding={0: 1}) as gateway:
        gateway.memory[2] = {"holding": {0: 2}}
        gateway.refuse = lambda request: request.device == 2 and 11
        source = connect(gateway.url)
        dead, alive = source.watch(tag(0, device_id=2)), source.watch(tag(0))
        async with running(source):
            await until(lambda: bad(dead, "does not answer the gateway") and good(alive))
            gateway.refuse = lambda request: None
            await until(lambda: good(dead))
    assert gateway.connections == 1


@both_framings
async def test_a_cut_link(rtu):
    device = await Device(rtu, holding={0: 1}).start()
    source = connect(device.url, timeout=0.3)
    slot = source.watch(tag(0))
    async with running(source):
        await until(lambda: good(slot))
        await device.stop()
        await until(lambda: not source.up)
        assert not good(slot)
        device.holding[0] = 2
        async with device:
            await until(lambda: good(slot))
    assert slot.reading.value == 2


@both_framings
async def test_a_silent_peer_is_given_a_new_connection(rtu):
    async with Device(rtu) as device:
        source, first, second = two_alike(device)

        async def silent_on_the_old_connection(request, frame):
            return frame if device.connections > connections else None

        async with running(source):
            await until(lambda: good(first, second))
            connections, device.fault = device.connections, silent_on_the_old_connection
            seen = record(first)
            await until(lambda: device.connections > connections and good(first, second))
    assert any("no reply" in (reading.reason or "") for reading in seen) and good_values(seen) == {111}


def damages(device):
    noise = random.Random(1)

    def reframed(pdu, device_id=1):
        return lambda frame: device.frame(device_id, pdu, frame[:2])

    return {
        "garbage": lambda frame: noise.randbytes(40),
        "web server": lambda frame: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        "cut short": lambda frame: frame[:-1],
        "no registers": reframed(b"\x03\x00"),
        "too many registers": reframed(b"\x03\x04\x00\x09\x00\x09"),
        "wrong byte count": reframed(b"\x03\x04\x00\x09"),
        "another function": reframed(b"\x04\x02\x00\x09"),
        "another device": reframed(b"\x03\x02\x00\x09", device_id=9),
        "flipped bit": lambda frame: frame[:3] + bytes([frame[3] ^ 1]) + frame[4:],
    }


@both_framings
@pytest.mark.parametrize("damage", damages(None))
async def test_garbage_and_short_replies(rtu, damage, caplog):
    async with Device(rtu) as device:
        source, first, second = two_alike(device)
        firsts, seconds = record(first), record(second)

        async def once(request, frame):
            device.fault = None
            return damages(device)[damage](frame)

        device.fault = once
        async with running(source):
            await until(lambda: good(first, second))
    assert firsts[0].quality is Quality.BAD
    assert (good_values(firsts), good_values(seconds)) == ({111}, {222})
    assert not [line for line in caplog.records if not line.name.startswith("softgauge")]


async def test_short_replies_past_the_end_of_a_devices_memory():
    async with Device(holding={0: 5, 1: 6, 2: 0}) as device:

        async def truncate(request, frame):
            data = frame[9 : 9 + 2 * max(0, min(request.count, 2 - request.address))]
            return device.frame(1, bytes([3, len(data)]) + data, frame[:2])

        device.fault = truncate
        source = connect(device.url)
        slots = [source.watch(tag(address)) for address in range(3)]
        await source.probe()
    assert [slot.reading.value for slot in slots[:2]] == [5, 6] and bad(slots[2], "wrong length")
