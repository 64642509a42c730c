"""Where a tag's value lies on a device, and how it becomes a reading."""

from collections.abc import Collection
from dataclasses import dataclass
from math import isfinite
from typing import get_args

from softgauge_drivers.modbus.codec import ByteOrder, Codec, swap_bytes, words
from softgauge_drivers.modbus.settings import ModbusTag
from softgauge_drivers.source import Slot
from softgauge_drivers.text_numbers import parse_number
from softgauge_estimators.readings import Quality, Reading

_LARGEST_EXPONENT = 10
_NOT_IMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}
"""SunSpec's codes. A signal's own fault codes cannot catch them once they are scaled."""


@dataclass(slots=True, eq=False)
class Point:
    """A tag with the source's defaults filled in."""

    tag: ModbusTag
    device_id: int
    start: int
    codec: Codec
    slot: Slot
    refused: bool = False
    is_answered: bool = False
    """The last request for it had a reply."""
    scaled: "ScaledValue | None" = None
    """The value of which this point is a part."""

    @property
    def end(self) -> int:
        return self.start + (self.tag.length or self.codec.registers)

    @property
    def is_plain(self) -> bool:
        """Whether its codec's layout gives its value."""
        return not (self.codec.is_bcd or self.tag.length or self.tag.bit is not None)

    def deliver(self, data: bytes, time: float) -> None:
        """`data` is just this point's registers."""
        try:
            if self.tag.length:
                text = swap_bytes(data) if self.tag.byte_order in ("BADC", "DCBA") else data
                value, self.slot.resolution = parse_number(text.decode("latin-1"))
            else:
                value = self.codec.decode(data)
            if not isfinite(value):
                raise ValueError("not a finite number")
        except ValueError as error:
            self.slot.reading = Reading.bad(time, str(error))
        else:
            bit = self.tag.bit
            self.slot.reading = Reading(value if bit is None else float(int(value) >> bit & 1), time)

    def explain(self, data: bytes) -> None:
        """Note the raw words, and what they mean in every byte order."""
        self.slot.detail["words"] = " ".join(f"{word:04X}" for word in words(data))
        if self.codec.registers > 1:
            self.slot.detail["byte_orders"] = ", ".join(
                f"{order} {_spelled(Codec(self.codec.type, order), data)}" for order in get_args(ByteOrder)
            )


class ScaledValue:
    """A value times ten to the power in another register. The device may change both at any moment.

    The two are combined if one reply held both, or if the power was the same before and after the value.
    """

    def __init__(self, mantissa: Point, exponent: Point) -> None:
        self.mantissa = mantissa
        self.exponent = exponent
        mantissa.scaled = exponent.scaled = self
        self.slot = Slot(f"{mantissa.slot.address} scaled by {exponent.start}", detail=mantissa.slot.detail)
        self._earlier_exponent: float | None = None
        self._waiting: Reading | None = None

    def update(self, points: Collection[Point]) -> None:
        """`points` have just been read in one request, or have failed to be."""
        if self.mantissa in points:
            self._waiting = mantissa = self.mantissa.slot.reading
            if mantissa.quality is Quality.BAD:
                self.slot.reading = mantissa
        if self.exponent in points:
            exponent = self.exponent.slot.reading
            if exponent.quality is Quality.BAD:
                self.slot.reading = exponent
            elif self._waiting and (self.mantissa in points or exponent.value == self._earlier_exponent):
                self._combine(self._waiting, exponent.value)
            self._earlier_exponent = exponent.value
            self._waiting = None

    def _combine(self, mantissa: Reading, exponent: float) -> None:
        if abs(exponent) > _LARGEST_EXPONENT:
            self.slot.reading = Reading.bad(
                mantissa.time, f"the scale register holds {exponent:g}, no power of ten"
            )
        elif mantissa.value == _NOT_IMPLEMENTED.get(self.mantissa.codec.type):
            self.slot.reading = Reading.bad(mantissa.time, f"fault code {mantissa.value:.10g}")
        else:
            self.slot.resolution = self.mantissa.slot.resolution * 10**exponent
            # Dividing keeps 1234 with the power -1 exactly 123.4.
            value = mantissa.value / 10**-exponent if exponent < 0 else mantissa.value * 10**exponent
            self.slot.reading = mantissa._replace(value=value)


def _spelled(codec: Codec, data: bytes) -> str:
    try:
        return f"{codec.decode(data):.7g}"
    except ValueError:
        return "invalid"
