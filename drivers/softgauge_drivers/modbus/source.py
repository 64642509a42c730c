"""A Modbus source: its tags, its poll loop and its writes."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path
from time import monotonic

from softgauge_drivers.modbus.device import Device
from softgauge_drivers.modbus.framing import DeviceError, LinkError
from softgauge_drivers.modbus.link import ClosedError, LinkRefusedError
from softgauge_drivers.modbus.points import Point, ScaledValue
from softgauge_drivers.modbus.polling import Poller
from softgauge_drivers.modbus.settings import ModbusSettings, ModbusTag
from softgauge_drivers.modbus.writing import write_request
from softgauge_drivers.source import Slot, Source, WriteError
from softgauge_estimators.errors import InputError

log = logging.getLogger(__name__)

_PROBE_INTERVAL_SECONDS = 0.2


class ModbusSource(Source[ModbusSettings, ModbusTag]):
    settings_type = ModbusSettings
    tag_type = ModbusTag

    def __init__(self, name: str, settings: ModbusSettings, folder: Path, clock: Callable[[], float]) -> None:
        super().__init__(name, settings, folder, clock)
        self._poller = Poller(name, settings, clock)
        self._devices = self._poller.devices
        self._write_turn = asyncio.Lock()
        self._written: dict[tuple[int, str, int], str] = {}
        self._has_scale_registers = False
        self._logged: dict[int, bool] = {}
        self._logged_up: bool | None = None
        if settings.heartbeat:
            self._poller.watch_heartbeat(self._locate(settings.heartbeat))

    def watch(self, tag: ModbusTag) -> Slot:
        point = self._locate(tag)
        points = self._devices[point.device_id].points
        points.append(point)
        if tag.scale_register is None:
            return point.slot
        exponent = ModbusTag(
            table=tag.table,
            address=tag.on_the_wire(tag.scale_register),
            type="int16",
            byte_order=tag.byte_order,
            device_id=tag.device_id,
        )
        points.append(self._locate(exponent))
        self._has_scale_registers = True
        return ScaledValue(point, points[-1]).slot

    def writable(self, tag: ModbusTag) -> str:
        if tag.table not in ("holding", "coil"):
            raise InputError(f'the {tag.table} table is read-only; write to "holding" or "coil"')
        if tag.bit is not None:
            raise InputError("one bit of a register cannot be written; use a coil or a whole register")
        if tag.length or tag.scale_register is not None:
            raise InputError("text, and a value with a scale_register, cannot be written")
        point = self._locate(tag)
        if self._chosen_function(tag) == 6 and point.codec.registers > 1:
            raise InputError(
                f"function 6 writes one register, so the PLC could see half a {tag.type}; "
                "use int16 with a scale, or function 16"
            )
        cells = [(point.device_id, tag.table, address) for address in range(point.start, point.end)]
        if other := next((self._written[cell] for cell in cells if cell in self._written), None):
            raise InputError(f"{point.slot.address} overlaps another write-back, at {other}")
        self._written.update(dict.fromkeys(cells, point.slot.address))
        return point.slot.address

    async def run(self, interval: float) -> None:
        self._poller.interval = interval
        due = monotonic()
        try:
            while True:
                await self._poll()
                self._log_changes()
                due = max(due + interval, monotonic())
                await asyncio.sleep(due - monotonic())
        finally:
            self.up = False
            self.problem = "stopped"
            self._poller.stop()

    async def probe(self) -> None:
        try:
            await self._poll()
            while self._poller.awaits_heartbeat:
                await asyncio.sleep(_PROBE_INTERVAL_SECONDS)
                await self._poll()
            if self.up and (self.settings.heartbeat or self._has_scale_registers):  # both take two polls
                await self._poll()
        finally:
            self._poller.stop()

    async def write(self, tag: ModbusTag, value: float) -> None:
        point = self._locate(tag)
        device = self._devices[point.device_id]
        async with self._write_turn:  # so that writes queued behind a failed one need not each time out
            if obstacle := self._obstacle(device):
                raise WriteError(f"{point.slot.address}: {obstacle}")
            try:
                await self._write(device, point, value)
            except (LinkError, DeviceError, LinkRefusedError, ValueError) as error:
                if isinstance(error, DeviceError) and device.points:
                    device.unanswered_write = str(error)
                elif isinstance(error, DeviceError):
                    self._poller.fail_device(device, str(error))
                elif isinstance(error, LinkError) and not isinstance(error, ClosedError):
                    self._poller.line.failed(str(error), 0.0)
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
        if self._poller.link.endpoint.rtu and device_id == 0:
            raise InputError("device_id 0 is the broadcast on a serial line, where ids are 1 to 255")
        if device_id not in self._devices:
            self._devices[device_id] = Device(id=device_id)
        bit = "" if tag.bit is None else f" bit {tag.bit}"
        codec = tag.codec(self.settings.byte_order)
        slot = Slot(
            f"device {device_id} {tag.table} {tag.wire_address}{bit}", resolution=float(not codec.is_float)
        )
        return Point(tag, device_id, tag.wire_address, codec, slot)

    def _obstacle(self, device: Device) -> str | None:
        """Why a write is not even tried. A device that is polled shows by itself when it is back."""
        if self._poller.interval is None:
            return "the source is not running"
        is_away = device.points or device.resting
        return self._poller.line.problem or device.unanswered_write or (device.problem if is_away else None)

    def _chosen_function(self, tag: ModbusTag) -> int | None:
        return tag.write_function or (None if tag.is_bit else self.settings.write_function)

    async def _write(self, device: Device, point: Point, value: float) -> None:
        words = [int(self.stored(point.tag, value))] if point.tag.is_bit else point.codec.encode(value)

        async def send(function: int) -> None:
            request = write_request(function, point, words)
            if await self._poller.ask(device, request, repeatable=False) != request.x_encode()[:4]:
                raise LinkRefusedError(None, "the device confirmed another write")

        if len(words) > 1:
            await send(16)
        elif function := self._chosen_function(point.tag):
            await send(function)
        else:
            await (device.coil_writes if point.tag.is_bit else device.register_writes).write(send)

    async def _poll(self) -> None:
        await self._poller.poll()
        ailing = [f"device {each.id}: {each.problem}" for each in self._devices.values() if each.problem]
        outage = self._poller.line.problem
        if ailing and len(ailing) == len(self._devices):
            outage = outage or "; ".join(ailing)
        outage = outage or self._poller.heartbeat_problem
        self.problem = outage or "; ".join(ailing) or None
        self.up = not outage

    def _log_changes(self) -> None:
        if self.up != self._logged_up and not self._poller.awaits_heartbeat:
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
