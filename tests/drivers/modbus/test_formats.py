"""Row 26 of the field failures: BCD, text, scale registers and device 255."""

import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge_drivers.modbus import ModbusTag
from softgauge_drivers.modbus.codec import Codec
from softgauge_drivers.text_numbers import parse_number
from tests.drivers.modbus.device import Device, bad, connect, good_values, record, running, tag
from tests.support import until


async def probed(device, *tags, **keys):
    source = connect(device.url, **keys)
    slots = [source.watch(each) for each in tags]
    await source.probe()
    return slots


async def test_failure_26_bcd_and_text_from_rtu_device_255():
    words = [0x1234, 0x5678, 0x12A4, *struct.unpack(">4H", b" -12.50\0")]
    async with Device(rtu=True, holding=dict(enumerate(words))) as device:
        device.memory[255] = device.memory.pop(1)
        tags = tag(0, "bcd16"), tag(0, "bcd32"), tag(0, "bcd32", byte_order="CDAB"), tag(3, "text", length=4)
        broken, *slots = await probed(device, tag(1, "bcd32"), *tags, device_id=255)
    assert [slot.reading.value for slot in slots] == [1234, 12345678, 56781234, -12.5]
    assert bad(broken, "0x567812A4 is not BCD")


@given(st.integers(-5, 10**4 + 5))
def test_bcd_is_written_digit_by_digit_or_not_at_all(number):
    if 0 <= number <= 9999:
        assert f"{Codec('bcd16').encode(number)[0]:x}" == str(number)
    else:
        with pytest.raises(ValueError, match="does not fit"):
            Codec("bcd16").encode(number)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" +12.5 ", (12.5, 0.1)),
        ("12,50", (12.5, 0.01)),
        ("1.2E+3", (1200, 100)),
        ("7", (7, 1)),
        ("0,125", (0.125, 0.001)),
    ],
)
def test_text_that_is_one_number(text, expected):
    assert parse_number(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["", "-", ".", "nan", "inf", "1,234", "1.234,5", "12 kg", "1_0", "<0.1", "0x10"]
)
def test_text_that_is_not(text):
    with pytest.raises(ValueError, match="is not a number"):
        parse_number(text)


@pytest.mark.parametrize(
    ("value", "power", "expected"),
    [(1234, -1, 123.4), (5, 2, 500), (5, -32768, math.nan), (-32768, -1, math.nan)],
)
@pytest.mark.parametrize("place", [99, 104, 0, 300])
async def test_failure_26_a_scale_register_wherever_it_lies(place, value, power, expected):
    async with Device(holding={100: value & 0xFFFF, place: power & 0xFFFF}) as device:
        scaled = ModbusTag(table="holding", reference=40101, type="int16", scale_register=40001 + place)
        [slot] = await probed(device, scaled)
    assert slot.reading.value == pytest.approx(expected, nan_ok=True)
    assert bool(slot.reading.reason) == math.isnan(expected)


@pytest.mark.parametrize(("place", "requests_per_range"), [(203, 1), (0, 5), (400, 5)])
async def test_a_value_is_never_scaled_by_the_power_of_another_range(place, requests_per_range):
    async with Device(holding=dict.fromkeys(range(401), 0) | {200: 50}) as device:

        async def change_range(request, frame):
            power = len(device.requests) // requests_per_range % 2
            device.holding.update({200: 50 // 10**power, place: power})
            return frame

        device.fault = change_range
        source = connect(device.url)
        seen = record(source.watch(tag(200, scale_register=place)))
        async with running(source, interval=0.001):
            await until(lambda: len(seen) >= 20)
    assert good_values(seen) == {50}
