"""One poll of a link. What goes wrong with a request or a device costs only its own tags."""

import logging
from collections import deque
from collections.abc import Callable
from time import monotonic

from pymodbus.pdu import ModbusPDU

from softgauge_drivers.heartbeat import Heartbeat
from softgauge_drivers.modbus.blocks import ReadBlock
from softgauge_drivers.modbus.device import Device, Health
from softgauge_drivers.modbus.framing import LONGEST_BACK_OFF_SECONDS, DeviceError, LinkError
from softgauge_drivers.modbus.link import Link, LinkRefusedError
from softgauge_drivers.modbus.points import Point
from softgauge_drivers.modbus.settings import ModbusSettings
from softgauge_estimators.readings import Reading

log = logging.getLogger(__name__)

_SILENCES_BEFORE_RECONNECT = 2
_MISSES_BEFORE_SPLIT = 3
_SHORT_PATIENCE_SECONDS = 0.5
_REPLY_TIME_MARGIN = 3
_CURED_BY_ASKING_FOR_LESS = (2, 3, 4, None)  # devices differ in how they refuse a hole or a long request
_BUSY = (5, 6)


class Poller:
    """Reads the blocks of registers of a source in turn."""

    def __init__(self, name: str, settings: ModbusSettings, clock: Callable[[], float]) -> None:
        self._name = name
        self._settings = settings
        self._clock = clock
        self.link = Link(settings)
        self.line = Health()
        self.devices: dict[int, Device] = {}
        self.interval: float | None = None
        """None unless the source is running."""
        self._silences = 0
        self._heartbeat = Heartbeat(settings.heartbeat_timeout)
        self._heartbeat_point: Point | None = None

    @property
    def heartbeat_problem(self) -> str | None:
        return self._heartbeat.problem if self._heartbeat_point else None

    @property
    def awaits_heartbeat(self) -> bool:
        """Whether the heartbeat can be read, and has neither moved nor had its time to."""
        point = self._heartbeat_point
        return point is not None and not point.slot.reading.reason and not self._heartbeat.is_decided

    def watch_heartbeat(self, point: Point) -> None:
        self._heartbeat_point = point
        self.devices[point.device_id].points.append(point)

    def stop(self) -> None:
        self.interval = None
        self.link.close()

    async def poll(self) -> None:
        if self.line.resting:
            return
        try:
            await self.link.open()
            for device in list(self.devices.values()):
                if device.points and not device.resting:
                    await self._poll_device(device)
        except LinkError as error:
            self.line.failed(str(error), self.interval or 0.0)
            for device in self.devices.values():
                self._fail_tags(device, str(error))
        else:
            self.line.recovered()
        if self._heartbeat_point:
            self._heartbeat.observe(self._heartbeat_point.slot.reading)

    async def ask(
        self, device: Device, request: ModbusPDU, *, repeatable: bool, doubted: bool = False
    ) -> bytes:
        patience = self._patience(device, is_read=repeatable, doubted=doubted)
        try:
            reply = await self.link.request(request, patience=patience, repeatable=repeatable)
        finally:
            self._silences = 0 if device.id in self.link.framing.heard else self._silences + 1
        device.note_reply_time(self.link.reply_seconds)
        return reply

    def _patience(self, device: Device, *, is_read: bool, doubted: bool) -> float | None:
        """A wait shorter than the timeout where no reply is likely to come. It keeps the other tags fresh."""
        framing = self.link.framing
        if device.id in framing.late:
            framing.late.remove(device.id)
            device.drops_requests = False
        if not self.interval or all(each.problem for each in self.devices.values()):
            return None
        short = max(self.interval, _SHORT_PATIENCE_SECONDS)
        # A slow device is still heard, and then gets its full time.
        if doubted or (device.problem and device.id not in framing.heard):
            return min(self._settings.timeout, short)
        # The request after a miss gets its full time, in case the reply was only late.
        if is_read and device.drops_requests and not device.losses and not device.problem:
            return min(self._settings.timeout, max(short, _REPLY_TIME_MARGIN * device.slowest_reply_seconds))
        return None

    def fail_device(self, device: Device, problem: str) -> None:
        device.failed(problem, self.interval or 0.0)
        self._fail_tags(device, f"device {device.id}: {problem}")
        for block in device.blocks:
            block.retry_at = 0.0
            block.misses = 0
        if self._silences >= _SILENCES_BEFORE_RECONNECT * len(self.devices):
            # A connection that died behind a switch or firewall looks open for ever.
            self._silences = 0
            self.link.close()

    async def _poll_device(self, device: Device) -> None:
        device.merge_if_due(self._settings)
        waiting = deque(block for block in device.blocks if monotonic() >= block.retry_at)
        while waiting:
            block = waiting.popleft()
            try:
                waiting.extendleft(reversed(await self._read(device, block)))
            except DeviceError as error:
                # Some devices meet a wrong address with silence, so the request is a clue.
                problem = f"{error} (reading {block})"
                if not device.survives_miss(block):
                    device.blocks.append(device.blocks.pop(device.blocks.index(block)))  # others go first
                    self.fail_device(device, problem)
                    return
                self._missed(device, block, f"device {device.id}: {problem}")
                if block.misses == 1 and waiting:  # again, once the device has answered another
                    waiting.insert(1, block)
            else:
                device.note_reply(block)
        device.note_whole_poll()

    async def _read(self, device: Device, block: ReadBlock) -> list[ReadBlock]:
        """Read a block, or return the smaller ones to try in its place."""
        asked_at = self._clock()
        # Each tenth try gets its full time.
        doubted = block.misses > _MISSES_BEFORE_SPLIT and block.misses % 10 != 0
        try:
            reply = await self.ask(device, block.request(), repeatable=True, doubted=doubted)
            block.misses = 0
            block.deliver(reply, asked_at)
        except LinkRefusedError as refusal:
            if refusal.code in _CURED_BY_ASKING_FOR_LESS and (halves := device.split(block)):
                return halves
            block.fail(asked_at, str(refusal))
            if refusal.code not in _BUSY:
                self._refused(block, str(refusal))
            return []
        if problem := self.heartbeat_problem:
            self._withhold(block, Reading.bad(asked_at, problem))
        if self.interval is None:
            block.explain(reply)
        if any(point.refused for point in block.points):
            self._accepted(device, block)
        return []

    def _withhold(self, block: ReadBlock, reading: Reading) -> None:
        for point in block.points:
            if point is not self._heartbeat_point:
                (point.scaled or point).slot.reading = reading

    def _missed(self, device: Device, block: ReadBlock, reason: str) -> None:
        block.fail(self._clock(), reason)
        block.misses += 1
        if block.misses >= _MISSES_BEFORE_SPLIT and len(device.blocks) > 1 and not device.split(block):
            self._refused(block, reason)

    def _refused(self, block: ReadBlock, reason: str) -> None:
        if news := [point.slot.address for point in block.points if not point.refused]:
            if self.interval is not None:
                log.warning(
                    "source %s cannot read %s: %s", self._name, ", ".join(dict.fromkeys(news)), reason
                )
        else:
            block.retry_at = monotonic() + LONGEST_BACK_OFF_SECONDS
        for point in block.points:
            point.refused = True

    def _accepted(self, device: Device, block: ReadBlock) -> None:
        """A refused tag is back, as after a program download: larger requests may work again."""
        back = dict.fromkeys(point.slot.address for point in block.points if point.refused)
        log.info("source %s reads %s again", self._name, ", ".join(back))
        block.retry_at = device.merge_at = 0.0
        for point in block.points:
            point.refused = False

    def _fail_tags(self, device: Device, reason: str) -> None:
        for point in device.points:
            point.is_answered = False
        device.merge_if_due(self._settings)
        for block in device.blocks:
            block.fail(self._clock(), reason)
        if self._heartbeat_point in device.points:
            self._heartbeat.reset()
