"""Finding the reply to a request in a stream of bytes, and making sure that it is no other request's.

pymodbus builds the frames. Its clients accept late RTU replies and replies of the wrong length, so the
matching is done here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from time import monotonic

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

LONGEST_BACK_OFF = 5.0
"""Seconds between attempts, at most. Late replies can be spaced as widely as their requests were."""

_READS, _WRITES, _ANSWERED_WITH_A_COPY = (1, 2, 3, 4), (5, 6, 16), (5, 6)


class LinkError(Exception):
    """The connection failed, which affects every device on it."""


class DeviceError(Exception):
    """One device did not answer properly."""


class Framing(ABC):
    def __init__(self) -> None:
        self.buffer = bytearray()
        self.heard: set[int] = set()
        """Devices that have answered, even if too late, since they were last asked."""

    @abstractmethod
    def frame(self, request: ModbusPDU) -> bytes:
        """The bytes to send. From now on `feed` looks for the reply to this request."""

    @abstractmethod
    def feed(self, data: bytes) -> bytes | None:
        """The awaited reply from its function code on, once it is complete."""

    @abstractmethod
    def give_up(self, timeout: float) -> Exception:
        """Stop waiting, and say what went wrong."""


class TcpFraming(Framing):
    """Replies carry their request's number, so late ones are easy to tell."""

    def __init__(self) -> None:
        super().__init__()
        self._framer = FramerSocket(DecodePDU(False))
        self._transaction, self._device = 0, 0

    def frame(self, request: ModbusPDU) -> bytes:
        request.transaction_id = self._transaction = self._framer.next_transaction_id(self._transaction)
        self._device = request.dev_id
        self.heard.discard(request.dev_id)
        return self._framer.buildFrame(request)

    def feed(self, data: bytes) -> bytes | None:
        buffer, reply = self.buffer, None
        buffer += data
        while len(buffer) >= 7:
            transaction, end, device = int.from_bytes(buffer[:2]), 6 + int.from_bytes(buffer[4:6]), buffer[6]
            if any(buffer[2:4]) or not 9 <= end <= 260:
                raise LinkError("the reply is not Modbus TCP (a serial server may need rtu+tcp://)")
            if len(buffer) < end:
                break
            self.heard.add(device)
            if transaction == self._transaction:
                if device != self._device:
                    raise LinkError(f"device {device} answered a request to device {self._device}")
                reply = bytes(buffer[7:end])
            del buffer[:end]
        return reply

    def give_up(self, timeout: float) -> Exception:
        if self.buffer:  # the next reply would be read as the rest of this one
            return LinkError("a reply broke off")
        return DeviceError("no reply")


@dataclass(slots=True)
class _Debt:
    since: float
    replies: int = 0
    quiet: float | None = None
    """Once the count is in doubt: how long the device must stay silent before it is asked again."""
    last_reply: float = 0.0


class RtuFraming(Framing):
    """Replies carry nothing that ties them to a request, but they come in order, so they are counted.

    A reply is believed only if it is the last that its device owes. If a device answers and still owes,
    either a request was lost or more replies are on their way. It is then left alone for as long as the
    reply may have taken, whatever arrives is dropped, and the count starts afresh.
    """

    def __init__(self, echo: bool) -> None:
        super().__init__()
        self._framer = FramerRTU(DecodePDU(False))
        self._echo = echo
        self._debts: dict[int, _Debt] = {}
        self._sent, self._unechoed, self._awaited_size = b"", b"", 0

    def frame(self, request: ModbusPDU) -> bytes:
        device, now = request.dev_id, monotonic()
        if (debt := self._debts.get(device)) and debt.quiet is not None:
            if now < debt.last_reply + debt.quiet:
                raise DeviceError("waiting for late replies to pass")
            del self._debts[device]
        self._debts.setdefault(device, _Debt(now)).replies += 1
        self.heard.discard(device)
        self.buffer.clear()
        self._sent = self._framer.buildFrame(request)
        self._unechoed = self._sent if self._echo else b""
        data_size = (request.count + 7) // 8 if request.function_code < 3 else 2 * request.count
        self._awaited_size = 5 + data_size if request.function_code in _READS else 8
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
        while frame := self._next_frame():
            if self._settle(frame[0]) and frame[0] == self._sent[0]:
                return frame[1:-2]
        if buffer[:2] == self._sent[:2] and len(buffer) == self._size_at(0) == self._awaited_size:
            buffer.clear()
            self._settle(self._sent[0])
            raise DeviceError("a reply with a wrong checksum")
        return None

    def give_up(self, timeout: float) -> Exception:
        device, now = self._sent[0], monotonic()
        if device in self.heard and (debt := self._debts.get(device)):
            debt.quiet = min(now - debt.since, LONGEST_BACK_OFF + 3 * timeout)
            return DeviceError("waiting for late replies to pass")
        if self._unechoed:
            return DeviceError("the adapter does not echo, but echo = true is set")
        if self.buffer:
            return DeviceError("an unreadable reply (check the baud rate, parity and wiring)")
        return DeviceError("no reply")

    def _next_frame(self) -> bytes | None:
        """Take the first sound frame of a device that owes one, skipping line noise."""
        buffer = self.buffer
        for start in range(len(buffer) - 4):
            if buffer[start] in self._debts and (size := self._size_at(start)):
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
        return 8 if function in _WRITES else 5 if function > 0x80 else 0

    def _settle(self, device: int) -> bool:
        """Count one reply. True if it was the last one owed."""
        self.heard.add(device)
        if (debt := self._debts.get(device)) is None:
            return False
        debt.replies, debt.last_reply = debt.replies - 1, monotonic()
        if debt.replies == 0:
            del self._debts[device]
        return debt.replies == 0
