"""Polling and writing, with the health of each device kept apart from that of the others."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import WriteSingleCoilRequest
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest, WriteSingleRegisterRequest

from softgauge_drivers.modbus.blocks import Point, ReadBlock, merge
from softgauge_drivers.modbus.framing import LONGEST_BACK_OFF, DeviceError, LinkError
from softgauge_drivers.modbus.link import ClosedError, Link, LinkRefusedError
from softgauge_drivers.modbus.settings import ModbusSettings, ModbusTag
from softgauge_drivers.source import Slot, Source, WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Reading

log = logging.getLogger(__name__)

MERGE_AGAIN_AFTER = 600.0
SILENCES_BEFORE_RECONNECT = 2
_CURED_BY_ASKING_FOR_LESS = (2, 3, 4, None)  # devices differ in how they refuse a hole or a long request
_BUSY = (5, 6)


@dataclass(slots=True)
class _Health:
    """Of the link, or of one device on it."""

    problem: str | None = None
    failures: int = 0
    retry_at: float = 0.0

    def failed(self, problem: str, shortest: float) -> None:
        back_off = shortest * (2 ** min(self.failures, 16) - 1)
        self.problem, self.failures = problem, self.failures + 1
        self.retry_at = monotonic() + min(back_off, LONGEST_BACK_OFF)

    def recovered(self) -> None:
        self.problem, self.failures, self.retry_at = None, 0, 0.0

    @property
    def resting(self) -> bool:
        return monotonic() < self.retry_at


@dataclass(slots=True)
class _Device(_Health):
    id: int = 0
    points: list[Point] = field(default_factory=list)
    blocks: list[ReadBlock] = field(default_factory=list)
    merge_at: float = 0.0
    single_writes: bool = False


class ModbusSource(Source[ModbusSettings, ModbusTag]):
    settings_type = ModbusSettings
    tag_type = ModbusTag

    def __init__(self, name: str, settings: ModbusSettings, folder: Path, clock: Callable[[], float]) -> None:
        super().__init__(name, settings, folder, clock)
        self._link = Link(settings)
        self._line = _Health()
        self._write_turn = asyncio.Lock()
        self._devices: dict[int, _Device] = {}
        self._written: dict[tuple[int, str, int], str] = {}
        self._interval: float | None = None
        self._silences = 0
        self._logged: dict[int, bool] = {}
        self._logged_up: bool | None = None

    def watch(self, tag: ModbusTag) -> Slot:
        point = self._locate(tag)
        self._devices[point.device_id].points.append(point)
        return point.slot

    def writable(self, tag: ModbusTag) -> str:
        if tag.table not in ("holding", "coil"):
            raise InputError(f'the {tag.table} table is read-only; write to "holding" or "coil"')
        if tag.bit is not None:
            raise InputError("one bit of a register cannot be written; use a coil or a whole register")
        point = self._locate(tag)
        cells = [(point.device_id, tag.table, address) for address in range(point.start, point.end)]
        if other := next((self._written[cell] for cell in cells if cell in self._written), None):
            raise InputError(f"{point.slot.address} overlaps another write-back, at {other}")
        self._written.update(dict.fromkeys(cells, point.slot.address))
        return point.slot.address

    async def run(self, interval: float) -> None:
        self._interval = interval
        due = monotonic()
        try:
            while True:
                await self._poll()
                self._log_changes()
                due = max(due + interval, monotonic())
                await asyncio.sleep(due - monotonic())
        finally:
            self._interval, self.up, self.problem = None, False, "stopped"
            self._link.close()

    async def probe(self) -> None:
        try:
            await self._poll()
        finally:
            self._link.close()

    async def write(self, tag: ModbusTag, value: float) -> None:
        point = self._locate(tag)
        device = self._devices[point.device_id]
        async with self._write_turn:  # so that writes queued behind a failed one need not each time out
            if self._interval is None:
                raise WriteError(f"{point.slot.address}: the source is not running")
            if self._line.problem or (device.problem and (device.points or device.resting)):
                raise WriteError(f"{point.slot.address}: {self._line.problem or device.problem}")
            try:
                await self._write(device, point, value)
            except (LinkError, DeviceError, LinkRefusedError, ValueError) as error:
                if isinstance(error, DeviceError):
                    self._device_failed(device, str(error))
                elif isinstance(error, LinkError) and not isinstance(error, ClosedError):
                    self._line.failed(str(error), 0.0)
                raise WriteError(f"{point.slot.address}: {error}") from None
        if not device.points:
            device.recovered()

    async def is_bit(self, tag: ModbusTag) -> bool:
        return tag.is_bit

    def stored(self, tag: ModbusTag, value: float) -> float:
        if tag.is_bit:
            if value not in (0, 1):
                raise InputError(f"a coil takes 0 or 1, not {value:.10g}")
            return value
        codec = tag.codec(self.settings.byte_order)
        try:
            return codec.decode(b"".join(word.to_bytes(2) for word in codec.encode(value)))
        except ValueError as error:
            raise InputError(str(error)) from None

    def _locate(self, tag: ModbusTag) -> Point:
        device_id = self.settings.device_id if tag.device_id is None else tag.device_id
        if self._link.endpoint.rtu and not 1 <= device_id <= 247:
            raise InputError(f"device_id {device_id} cannot answer on a serial line, where ids are 1 to 247")
        if device_id not in self._devices:
            self._devices[device_id] = _Device(id=device_id)
        bit = "" if tag.bit is None else f" bit {tag.bit}"
        slot = Slot(f"device {device_id} {tag.table} {tag.wire_address}{bit}")
        return Point(tag, device_id, tag.wire_address, tag.codec(self.settings.byte_order), slot)

    async def _write(self, device: _Device, point: Point, value: float) -> None:
        request: ModbusPDU
        if point.tag.is_bit:
            bit = bool(self.stored(point.tag, value))
            request = WriteSingleCoilRequest(dev_id=device.id, address=point.start, bits=[bit])
        else:
            registers = point.codec.encode(value)
            single = device.single_writes and len(registers) == 1
            kind = WriteSingleRegisterRequest if single else WriteMultipleRegistersRequest
            request = kind(dev_id=device.id, address=point.start, registers=registers)
        try:
            reply = await self._ask(device, request, repeatable=False)
        except LinkRefusedError as refusal:
            if refusal.code != 1 or request.function_code != 16 or request.count > 1:
                raise
            device.single_writes = True  # small devices know function 6 only
            return await self._write(device, point, value)
        if reply != request.x_encode()[:4]:
            raise LinkRefusedError(None, "the device confirmed another write")
        return None

    async def _poll(self) -> None:
        if self._line.resting:
            return
        try:
            await self._link.open()
            for device in list(self._devices.values()):
                if device.points and not device.resting:
                    await self._poll_device(device)
        except LinkError as error:
            self._line.failed(str(error), self._interval or 0.0)
            for device in self._devices.values():
                self._fail(device, str(error))
        else:
            self._line.recovered()
        ailing = [
            f"device {device.id}: {device.problem}" for device in self._devices.values() if device.problem
        ]
        self.problem = self._line.problem or "; ".join(ailing) or None
        self.up = not self._line.problem and (not ailing or len(ailing) < len(self._devices))

    async def _poll_device(self, device: _Device) -> None:
        if monotonic() >= device.merge_at:
            device.blocks = merge(device.points, self.settings.max_registers, self.settings.max_gap)
            device.merge_at = monotonic() + MERGE_AGAIN_AFTER
        position = 0
        try:
            while position < len(device.blocks):
                if halves := await self._read(device, device.blocks[position]):
                    device.blocks[position : position + 1] = halves
                else:
                    position += 1
        except DeviceError as error:
            # Some devices meet a wrong address with silence, so the request is a clue.
            self._device_failed(device, f"{error} (reading {device.blocks[position]})")
        else:
            device.recovered()

    async def _read(self, device: _Device, block: ReadBlock) -> list[ReadBlock]:
        """Read a block, or return the smaller ones to try in its place."""
        if block.retry_at and monotonic() < block.retry_at:
            return []
        asked_at = self.clock()
        try:
            reply = await self._ask(device, block.request(), repeatable=True)
            block.deliver(reply, asked_at)
        except LinkRefusedError as refusal:
            if refusal.code in _CURED_BY_ASKING_FOR_LESS and (halves := block.halves()):
                return halves
            block.fail(asked_at, str(refusal))
            if refusal.code not in _BUSY:
                self._refused(block, str(refusal))
            return []
        if self._interval is None:
            block.explain(reply)
        if any(point.refused for point in block.points):
            self._accepted(device, block)
        return []

    async def _ask(self, device: _Device, request: ModbusPDU, *, repeatable: bool) -> bytes:
        patience = None
        absent = device.problem and device.id not in self._link.framing.heard
        if absent and self._interval and any(not other.problem for other in self._devices.values()):
            # A short wait keeps the others fresh. A slow device is still heard, and then gets its full time.
            patience = min(self.settings.timeout, max(self._interval, 0.5))
        try:
            return await self._link.request(request, patience=patience, repeatable=repeatable)
        finally:
            self._silences = 0 if device.id in self._link.framing.heard else self._silences + 1

    def _refused(self, block: ReadBlock, reason: str) -> None:
        if news := [point.slot.address for point in block.points if not point.refused]:
            if self._interval is not None:
                log.warning("source %s cannot read %s: %s", self.name, ", ".join(dict.fromkeys(news)), reason)
        else:
            block.retry_at = monotonic() + LONGEST_BACK_OFF
        for point in block.points:
            point.refused = True

    def _accepted(self, device: _Device, block: ReadBlock) -> None:
        """A refused tag is back, as after a program download: larger requests may work again."""
        back = dict.fromkeys(point.slot.address for point in block.points if point.refused)
        log.info("source %s reads %s again", self.name, ", ".join(back))
        block.retry_at = device.merge_at = 0.0
        for point in block.points:
            point.refused = False

    def _device_failed(self, device: _Device, problem: str) -> None:
        device.failed(problem, self._interval or 0.0)
        self._fail(device, f"device {device.id}: {problem}")
        for block in device.blocks:
            block.retry_at = 0.0
        if self._link.endpoint.rtu and device.id not in self._link.framing.heard:
            # Let a late reply pass.
            device.retry_at = max(device.retry_at, monotonic() + self.settings.timeout)
        if self._silences >= SILENCES_BEFORE_RECONNECT * len(self._devices):
            # A connection that died behind a switch or firewall looks open for ever.
            self._silences = 0
            self._link.close()

    def _fail(self, device: _Device, reason: str) -> None:
        reading = Reading.bad(self.clock(), reason)
        for point in device.points:
            point.slot.reading = reading

    def _log_changes(self) -> None:
        if self.up != self._logged_up:
            self._logged_up = self.up
            if self.up:
                log.info("source %s is up", self.name)
            else:
                log.warning("source %s is down: %s", self.name, self.problem)
        for device in self._devices.values() if self.up else ():
            if bool(device.problem) != self._logged.get(device.id, False):
                self._logged[device.id] = bool(device.problem)
                if device.problem:
                    log.warning("source %s: device %d is down: %s", self.name, device.id, device.problem)
                else:
                    log.info("source %s: device %d is up", self.name, device.id)
