"""Tags, and the requests that read many of them at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import get_args

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from softgauge_drivers.modbus.codec import ByteOrder, Codec, swap_bytes, words
from softgauge_drivers.modbus.link import LinkRefusedError
from softgauge_drivers.modbus.settings import ModbusTag
from softgauge_drivers.source import Slot
from softgauge_estimators.readings import Reading

_REQUESTS: dict[str, type[ModbusPDU]] = {
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
}


@dataclass(slots=True, eq=False)
class Point:
    """A tag with the source's defaults filled in."""

    tag: ModbusTag
    device_id: int
    start: int
    codec: Codec
    slot: Slot
    refused: bool = False

    @property
    def end(self) -> int:
        return self.start + self.codec.registers


class ReadBlock:
    """Points of one table that are read in one request. A value is never divided between two."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.points = points
        self.start = points[0].start
        self.count = max(point.end for point in points) - self.start
        self.retry_at = 0.0
        self._bits = points[0].tag.is_bit

    def __str__(self) -> str:
        last = f" to {self.start + self.count - 1}" if self.count > 1 else ""
        return f"{self.points[0].tag.table} {self.start}{last}"

    def request(self) -> ModbusPDU:
        first = self.points[0]
        return _REQUESTS[first.tag.table](dev_id=first.device_id, address=self.start, count=self.count)

    def halves(self) -> list["ReadBlock"]:
        """Two smaller requests, or none if all the points are at the same registers."""
        spans = sorted({(point.start, point.end) for point in self.points})
        middle = spans[len(spans) // 2]
        lower = [point for point in self.points if (point.start, point.end) < middle]
        return [ReadBlock(lower), ReadBlock(self.points[len(lower) :])] if lower else []

    def deliver(self, reply: bytes, time: float) -> None:
        size = (self.count + 7) // 8 if self._bits else 2 * self.count
        if len(reply) != size + 1 or reply[0] != size:
            raise LinkRefusedError(None, "a reply of the wrong length")
        data = reply[1:]
        if self._bits:
            bits = int.from_bytes(data, "little")
            for point in self.points:
                point.slot.reading = Reading(float(bits >> (point.start - self.start) & 1), time)
            return
        views = (data, swap_bytes(data))
        for point in self.points:
            codec, bit = point.codec, point.tag.bit
            (value,) = codec.layout.unpack_from(views[codec.swapped], 2 * (point.start - self.start))
            if isfinite(value):
                point.slot.reading = Reading(float(value if bit is None else value >> bit & 1), time)
            else:
                point.slot.reading = Reading.bad(time, "not a finite number")

    def fail(self, time: float, reason: str) -> None:
        reading = Reading.bad(time, reason)
        for point in self.points:
            point.slot.reading = reading

    def explain(self, reply: bytes) -> None:
        """Note each point's raw words, and what they mean in every byte order."""
        for point in () if self._bits else self.points:
            data = reply[1 + 2 * (point.start - self.start) : 1 + 2 * (point.end - self.start)]
            point.slot.detail["words"] = " ".join(f"{word:04X}" for word in words(data))
            if point.codec.registers > 1:
                readings = {
                    order: Codec(point.codec.type, order).decode(data) for order in get_args(ByteOrder)
                }
                point.slot.detail["byte_orders"] = ", ".join(
                    f"{o} {value:.7g}" for o, value in readings.items()
                )


def merge(points: Iterable[Point], max_registers: int, max_gap: int) -> list[ReadBlock]:
    groups: list[list[Point]] = []
    end = 0
    for point in sorted(points, key=lambda point: (point.tag.table, point.start, point.end)):
        first = groups[-1][0] if groups else point
        most = 16 * max_registers if point.tag.is_bit else max_registers
        near = point.start - end <= max_gap and point.end - first.start <= most
        if groups and near and point.tag.table == first.tag.table:
            groups[-1].append(point)
            end = max(end, point.end)
        else:
            groups.append([point])
            end = point.end
    return [ReadBlock(group) for group in groups]
