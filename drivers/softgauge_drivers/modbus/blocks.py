"""The requests that read many tags at once."""

from collections.abc import Iterable, Sequence
from math import isfinite

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from softgauge_drivers.modbus.codec import swap_bytes
from softgauge_drivers.modbus.link import LinkRefusedError
from softgauge_drivers.modbus.points import Point
from softgauge_estimators.readings import Reading

_REQUESTS: dict[str, type[ModbusPDU]] = {
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
}


class ReadBlock:
    """Points of one table that are read in one request. A value is never divided between two."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.points = points
        self.start = points[0].start
        self.count = max(point.end for point in points) - self.start
        self.retry_at = 0.0
        self.misses = 0
        """Times in a row that the device has ignored this request although it answers others."""
        self._bits = points[0].tag.is_bit
        self._plain = [(point, 2 * (point.start - self.start)) for point in points if point.is_plain]
        self._others = [point for point in points if not point.is_plain]
        self._scaled = list(dict.fromkeys(point.scaled for point in points if point.scaled))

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
        for point, offset in self._plain:  # the usual case, kept quick
            (value,) = point.codec.layout.unpack_from(views[point.codec.swapped], offset)
            is_finite = isfinite(value)
            point.slot.reading = (
                Reading(float(value), time) if is_finite else Reading.bad(time, "not a finite number")
            )
        for point in self._others:
            point.deliver(self._registers_of(point, data), time)
        for scaled in self._scaled:
            scaled.update(self.points)

    def fail(self, time: float, reason: str) -> None:
        reading = Reading.bad(time, reason)
        for point in self.points:
            point.slot.reading = reading
        for scaled in self._scaled:
            scaled.update(self.points)

    def explain(self, reply: bytes) -> None:
        for point in () if self._bits else self.points:
            point.explain(self._registers_of(point, reply[1:]))

    def _registers_of(self, point: Point, data: bytes) -> bytes:
        return data[2 * (point.start - self.start) : 2 * (point.end - self.start)]


def merge(points: Iterable[Point], max_registers: int, max_gap: int) -> list[ReadBlock]:
    """A gap is also spanned to get a value and its scale register into one request."""
    groups: list[list[Point]] = []
    end = 0
    reach = 0
    for point in sorted(points, key=lambda point: (point.tag.table, point.start, point.end)):
        first = groups[-1][0] if groups else point
        most = 16 * max_registers if point.tag.is_bit else max_registers
        near = (point.start - end <= max_gap or point.end <= reach) and point.end - first.start <= most
        if groups and near and point.tag.table == first.tag.table:
            groups[-1].append(point)
            end = max(end, point.end)
        else:
            groups.append([point])
            end = point.end
            reach = 0
        if point.scaled:
            reach = max(reach, point.scaled.mantissa.end, point.scaled.exponent.end)
    return [ReadBlock(group) for group in groups]
