"""Telling which request an RTU reply answers, although the reply does not say.

A device answers in order, and a reply shows its function and length. So a reply is put down to the oldest
unanswered request of that shape, and all requests before that one are lost. It is believed only if that
request is the present one.

After a timeout, the next reply of the same shape could be the late one. A *marker*, a read of another shape,
goes first and settles the matter in one exchange. If a device answers no marker, it is left alone for as long
as a reply may take.
"""

from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from softgauge_drivers.modbus.framing import LONGEST_BACK_OFF_SECONDS, DeviceError, Framing, LinkError

_READS: dict[int, type[ModbusPDU]] = {
    1: ReadCoilsRequest,
    2: ReadDiscreteInputsRequest,
    3: ReadHoldingRegistersRequest,
    4: ReadInputRegistersRequest,
}
_READ_OF_WRITE = {5: 1, 15: 1, 6: 3, 16: 3}
_OTHER_TABLE = {1: 2, 2: 1, 3: 4, 4: 3}
_ANSWERED_WITH_A_COPY = (5, 6)
_MOST_UNANSWERED = 1000


class _Shape(NamedTuple):
    function: int
    size: int

    @classmethod
    def of_reply_to(cls, request: ModbusPDU) -> "_Shape":
        function = request.function_code
        if function not in _READS:
            return cls(function, 8)
        return cls(function, 5 + ((request.count + 7) // 8 if function < 3 else 2 * request.count))


@dataclass(slots=True)
class _Backlog:
    """The requests that one device may still answer, oldest first."""

    since: float
    shapes: list[_Shape] = field(default_factory=list)
    last_reply_at: float = 0.0
    quiet_seconds: float | None = None
    """How long the device must stay silent until the first `written_off` requests count as lost."""
    written_off: int = 0
    attempts: int = 0
    """Timeouts so far. They choose the kind of marker."""

    def drop(self, count: int) -> None:
        del self.shapes[:count]
        self.written_off = max(self.written_off - count, 0)
        if not self.written_off:
            self.quiet_seconds = None


class RtuFraming(Framing):
    def __init__(self, echo: bool) -> None:
        super().__init__()
        self._framer = FramerRTU(DecodePDU(False))
        self._echo = echo
        self._backlogs: dict[int, _Backlog] = {}
        self._sent = b""
        self._unechoed = b""
        self._awaited_size = 0
        self._marker: ModbusPDU | None = None

    def marker_for(self, request: ModbusPDU) -> ModbusPDU | None:
        self._marker = None
        backlog = self._backlogs.get(request.dev_id)
        if backlog is None:
            return None
        if backlog.quiet_seconds is not None and monotonic() >= backlog.last_reply_at + backlog.quiet_seconds:
            backlog.drop(backlog.written_off)
        if _Shape.of_reply_to(request) in backlog.shapes:
            self._marker = [*_markers(request), None][backlog.attempts % 3]
            if self._marker is None and backlog.quiet_seconds is not None:
                raise DeviceError("waiting for late replies to pass")
        return self._marker

    def frame(self, request: ModbusPDU) -> bytes:
        if request is not self._marker:
            self._marker = None
        shape = _Shape.of_reply_to(request)
        backlog = self._backlogs.setdefault(request.dev_id, _Backlog(monotonic()))
        backlog.shapes.append(shape)
        if len(backlog.shapes) > _MOST_UNANSWERED:
            backlog.drop(1)
        self.heard.discard(request.dev_id)
        self._is_given_up = False
        self.buffer.clear()
        self._sent = self._framer.buildFrame(request)
        self._unechoed = self._sent if self._echo else b""
        self._awaited_size = shape.size
        return self._sent

    def feed(self, data: bytes) -> bytes | None:
        buffer = self.buffer
        buffer += data
        del buffer[:-1024]
        if self._unechoed:
            if (at := buffer.find(self._unechoed)) < 0:
                return None
            del buffer[: at + len(self._unechoed)]
            self._unechoed = b""
        elif self._sent and self._sent[1] not in _ANSWERED_WITH_A_COPY and buffer.startswith(self._sent):
            raise LinkError("the adapter echoes each request: set echo = true")
        reply = None
        while frame := self._next_frame():
            is_last = self._settle(frame)
            may_refuse_marker = self._marker and frame[1] > 0x80
            if self._is_given_up or frame[0] != self._sent[0] or not (is_last or may_refuse_marker):
                self.late.add(frame[0])
            if frame[0] == self._sent[0] and (is_last or self._marker):  # what a marker reads is not used
                reply = frame[1:-2]
        if (
            not reply
            and buffer[:2] == self._sent[:2]
            and len(buffer) == self._size_at(0) == self._awaited_size
        ):
            self._settle(bytes(buffer))
            buffer.clear()
            raise DeviceError("a reply with a wrong checksum")
        return reply

    def give_up(self, timeout: float) -> DeviceError:
        self._is_given_up = True
        device = self._sent[0]
        if backlog := self._backlogs.get(device):
            if device in self.heard:  # it answered, but perhaps an earlier request
                lateness = max(monotonic() - backlog.since, timeout)
                backlog.quiet_seconds = min(lateness, LONGEST_BACK_OFF_SECONDS + 3 * timeout)
                backlog.written_off = len(backlog.shapes)
            if self._marker or len(backlog.shapes) > 1 or device in self.heard:
                backlog.attempts += 1
            if device in self.heard:
                return DeviceError("waiting for late replies to pass")
        if self._unechoed:
            return DeviceError("the adapter does not echo, but echo = true is set")
        if self.buffer:
            return DeviceError("an unreadable reply (check the baud rate, parity and wiring)")
        return DeviceError("no reply")

    def _next_frame(self) -> bytes | None:
        """Take the first sound frame of a device that has been asked, skipping line noise."""
        buffer = self.buffer
        for start in range(len(buffer) - 4):
            if buffer[start] in self._backlogs and (size := self._size_at(start)):
                frame = bytes(buffer[start : start + size])
                if len(frame) == size and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                    del buffer[: start + size]
                    return frame
        return None

    def _size_at(self, start: int) -> int:
        if len(self.buffer) < start + 3:
            return 0
        function = self.buffer[start + 1]
        if function in _READS:
            return 5 + self.buffer[start + 2]
        return 8 if function in _READ_OF_WRITE else 5 if function > 0x80 else 0

    def _settle(self, frame: bytes) -> bool:
        """Put a reply down to the oldest request that it may answer. True if that was the device's last."""
        device = frame[0]
        self.heard.add(device)
        if (backlog := self._backlogs.get(device)) is None:
            return False
        function = frame[1] & 0x7F
        fits = (
            position
            for position, shape in enumerate(backlog.shapes)
            if shape.function == function and (function != frame[1] or shape.size == len(frame))
        )
        backlog.drop(next(fits, 0) + 1)
        backlog.last_reply_at = monotonic()
        if not backlog.shapes:
            del self._backlogs[device]
        return not backlog.shapes


def _markers(request: ModbusPDU) -> list[ModbusPDU]:
    """Two reads at a request's address whose replies cannot pass for its own. A refusal serves as well."""
    if request.function_code in _READS:
        function = request.function_code
        unit = 8 if function < 3 else 1  # bits or registers that change the length of a reply
        count = unit if unit < request.count <= 2 * unit else 2 * unit
    else:
        function = _READ_OF_WRITE[request.function_code]
        count = max(len(request.registers), 1)
    return [
        _READS[each](dev_id=request.dev_id, address=min(request.address, 65536 - count), count=count)
        for each in (function, _OTHER_TABLE[function])
    ]
