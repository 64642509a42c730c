"""One bad request spoils only itself, and what the driver adapts to it also leaves again."""

import asyncio
import random
import time

import pytest

from softgauge_drivers.modbus.blocks import merge
from softgauge_drivers.modbus.codec import Codec
from softgauge_drivers.modbus.framing import DeviceError
from softgauge_drivers.modbus.link import Link
from softgauge_drivers.modbus.points import Point
from softgauge_drivers.modbus.rtu_framing import RtuFraming
from softgauge_drivers.source import Slot, WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import Device, bad, connect, good, good_values, record, running, tag
from tests.support import until

both_framings = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])


def ignoring(is_ignored):
    return lambda request, frame: asyncio.sleep(0, None if is_ignored(request) else frame)


def writes(device):
    return [request.function for request in device.requests if request.function > 4]


async def test_failure_18_nothing_is_good_while_the_heartbeat_stands_still():
    async with Device(holding={0: 7, 1: 0, 9: 5}) as plc:
        beat = {"table": "holding", "address": 9, "type": "uint16"}
        source = connect(plc.url, heartbeat=beat, heartbeat_timeout=0.3)
        slot = source.watch(tag(0))
        await source.probe()
        assert "is the PLC in STOP?" in source.problem and not source.up

        async def run_program(request, frame):
            plc.holding[9] += 1
            return frame

        async with running(source):
            assert not good(slot)
            await source.write(tag(1), 1)  # the PLC can still be told that the estimate is bad
            plc.fault = run_program
            await until(lambda: good(slot) and source.up)
            plc.fault = None
            await until(lambda: bad(slot, "heartbeat has not moved") and not source.up)
        plc.fault = run_program
        await source.probe()
        assert good(slot) and source.up


async def test_failure_22_a_passing_refusal_does_not_change_the_function():
    async with Device(holding={0: 0}) as device, running(source := connect(device.url)):
        device.refuse = lambda request: 1
        with pytest.raises(WriteError):
            await source.write(tag(0), 1)
        device.refuse = lambda request: request.function == 6 and 1
        await source.write(tag(0), 2)
    assert writes(device) == [16, 6, 16] and device.holding[0] == 2


@pytest.mark.parametrize(("table", "usual", "other"), [("holding", 16, 6), ("coil", 5, 15)])
async def test_failure_22_a_fallback_is_left_when_it_fails_and_after_a_while(
    monkeypatch, table, usual, other
):
    async with Device(holding={0: 0}, coil={0: 0}) as device, running(source := connect(device.url)):
        for refused in usual, other, usual, None:
            device.refuse = lambda request, refused=refused: request.function == refused and 1
            await source.write(tag(0, table=table), 1)
        monkeypatch.setattr("softgauge_drivers.modbus.writing.monotonic", lambda: time.monotonic() + 61)
        await source.write(tag(0, table=table), 1)
    assert writes(device) == [usual, other, other, usual, usual, other, other, usual]
    assert device.memory[1][table] == {0: 1}


@both_framings
async def test_failure_22_a_device_that_ignores_function_16(rtu):
    async with Device(rtu, holding={0: 0}) as device:
        device.fault = ignoring(lambda request: request.function == 16)
        source = connect(device.url, timeout=1)
        seen = record(source.watch(tag(0)))
        async with running(source):
            await until(lambda: seen)
            with pytest.raises(WriteError, match="no reply"):
                await source.write(tag(0), 1)
            await until(lambda: seen[-1].value == 1)
            await source.write(tag(0), 2)
            await source.write(tag(0), 3)
    assert writes(device) == [16, 6, 6] and not any(each.reason for each in seen)


async def test_a_fallback_that_a_lost_reply_led_to_is_left_however_it_is_refused():
    async with Device(holding={0: 0}) as device, running(source := connect(device.url, timeout=1)):
        device.fault = ignoring(lambda request: len(device.requests) == 1)
        device.refuse = lambda request: request.function == 6 and 4
        with pytest.raises(WriteError, match="no reply"):
            await source.write(tag(0), 1)
        await source.write(tag(0), 2)
        await source.write(tag(0), 3)
    assert writes(device) == [16, 6, 16, 16]


async def test_failure_22_the_function_can_be_chosen():
    async with Device(holding={0: 0}) as device, running(source := connect(device.url, write_function=6)):
        await source.write(tag(0), 1)
        await source.write(tag(0, write_function=16), 1)
    assert writes(device) == [6, 16]
    with pytest.raises(InputError, match="half a float32"):
        source.writable(tag(0, "float32"))


async def test_requests_that_a_passing_refusal_has_split_are_merged_again(monkeypatch):
    async with Device(holding=dict.fromkeys(range(8), 1)) as device:
        device.refuse = lambda request: len(device.requests) == 1 and 4
        source = connect(device.url)
        slots = [source.watch(tag(address)) for address in range(8)]
        async with running(source):
            await until(lambda: good(*slots))
            monkeypatch.setattr("softgauge_drivers.modbus.device.monotonic", lambda: time.monotonic() + 6)
            await until(lambda: device.requests[-1].count == 8)


@both_framings
async def test_failure_23_a_lost_request_costs_one_reading_of_its_own_tags(rtu):
    async with Device(rtu, holding={0: 111, 10: 222, 20: 333}) as device:
        device.fault = ignoring(lambda request: len(device.requests) in (20, 40, 60, 80))
        source = connect(device.url, timeout=0.5)
        seen = [record(source.watch(tag(address))) for address in device.holding]
        async with running(source, interval=0.002):
            await until(lambda: len(device.requests) >= 90)
            assert source.up
    assert [good_values(each) for each in seen] == [{111}, {222}, {333}]
    assert sum(reading.quality is Quality.BAD for each in seen for reading in each) == 4


@both_framings
async def test_a_device_that_drops_requests_is_waited_for_briefly_until_a_reply_is_late(rtu, monkeypatch):
    waits = []
    request = Link.request

    def noting_the_wait(link, asked, *, patience, repeatable):
        waits.append(patience)
        return request(link, asked, patience=patience, repeatable=repeatable)

    monkeypatch.setattr(Link, "request", noting_the_wait)
    async with Device(rtu, holding={0: 111, 10: 222}) as device:
        device.fault = ignoring(lambda request: len(device.requests) == 5)
        source = connect(device.url, timeout=1.5)
        seen = [record(source.watch(tag(address))) for address in device.holding]
        async with running(source):
            await until(lambda: len(waits) > 8)
            assert waits[:6] == [None] * 6
            assert waits[7] is not None

            async def late_once(request, frame):
                device.fault = None
                given_up = len(waits) + 1
                await until(lambda: len(waits) >= given_up)
                return frame

            device.fault = late_once
            await until(lambda: waits[-4:] == [None] * 4)
    assert [good_values(each) for each in seen] == [{111}, {222}]


async def test_an_rtu_device_that_ignores_every_marker_is_still_read_again():
    async with Device(rtu=True, holding={0: 111}) as device:
        device.fault = ignoring(lambda request: len(device.requests) == 3 or request[1:] != (3, 0, 1))
        source = connect(device.url, timeout=0.1)
        seen = record(slot := source.watch(tag(0)))
        async with running(source):
            await until(lambda: any(each.reason for each in seen) and good(slot))


@pytest.mark.parametrize("seed", range(30))
def test_under_any_loss_and_lateness_an_rtu_reply_is_believed_only_for_its_own_request(seed):
    chance, framing, line = random.Random(seed), RtuFraming(echo=False), Device(rtu=True)
    points = [
        Point(tag(at, kind), 1, at, Codec(kind), Slot(""))
        for at, kind in [(0, "int16"), (5, "int16"), (9, "int32")]
    ]
    blocks, on_their_way, believed = merge(points, 125, 0), [], 0
    for number in range(1, 400):
        wanted = chance.choice(blocks).request()
        try:
            request = framing.marker_for(wanted) or wanted
        except DeviceError:
            framing = framing if on_their_way else RtuFraming(echo=False)  # the quiet time has passed
            continue
        framing.frame(request)
        answer = bytes([request.function_code, 2 * request.count]) + number.to_bytes(2) * request.count
        if chance.random() < 0.1:
            answer = bytes([request.function_code | 0x80, number % 256])
        if chance.random() > 0.1:
            on_their_way.append(line.frame(1, answer))
        reply = None
        while on_their_way and reply is None and chance.random() > 0.1:
            reply = framing.feed(on_their_way.pop(0))
        if reply is None:
            framing.give_up(60)
        elif request is wanted:
            assert reply == answer
            believed += 1
    assert believed > 20


@both_framings
async def test_an_address_that_is_met_with_silence_costs_only_its_own_tag(rtu):
    async with Device(rtu, holding={0: 1, 8: 2, 9: 3, 20: 4}) as device:
        device.fault = ignoring(lambda request: request.address == 0 or request.address + request.count == 10)
        source = connect(device.url, timeout=0.15)
        first, second, third, fourth = (source.watch(tag(address)) for address in device.holding)
        async with running(source):
            await until(lambda: good(second, fourth) and bad(first, "no reply") and bad(third, "no reply"))
            assert (second.reading.value, fourth.reading.value) == (2, 4)


@pytest.mark.parametrize("damage", [lambda frame: frame + b"\0", lambda frame: frame[:2] + b"\1" + frame[3:]])
async def test_a_malformed_tcp_reply_does_not_spoil_the_next(damage):
    async with Device(holding={0: 1, 10: 2, 20: 3}) as device:
        device.fault = lambda request, frame: asyncio.sleep(
            0, damage(frame) if request.address == 10 else frame
        )
        source = connect(device.url)
        first, _, last = (record(source.watch(tag(address))) for address in device.holding)
        async with running(source):
            await until(lambda: len(last) >= 6)
    assert not any(each.reason for each in first + last)


async def test_a_lost_request_is_repeated_after_the_next_one():
    async with Device(holding={0: 1, 10: 2, 20: 3}) as device:
        device.fault = ignoring(lambda request: len(device.requests) == 4)
        source = connect(device.url, timeout=1)
        for address in device.holding:
            source.watch(tag(address))
        async with running(source):
            await until(lambda: len(device.requests) >= 7)
    assert [request.address for request in device.requests[3:7]] == [0, 10, 0, 20]
