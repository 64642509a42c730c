"""Finding the reply to a request in a stream of bytes, and making sure that it is no other request's.

pymodbus builds the frames. Its clients accept late RTU replies and replies of the wrong length, so the
matching is done here and in `rtu_framing`.
"""

from abc import ABC, abstractmethod

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

LONGEST_BACK_OFF_SECONDS = 5.0
"""Between attempts. Late replies can be spaced as widely as their requests were."""


class LinkError(Exception):
    """The connection failed, which affects every device on it."""


class DeviceError(Exception):
    """One device did not answer properly."""


class OutOfStepError(DeviceError):
    """After this reply the start of the next cannot be found, so the connection must be opened anew."""


class Framing(ABC):
    """Builds requests for one kind of link, and picks out their replies."""

    def __init__(self) -> None:
        self.buffer = bytearray()
        self.heard: set[int] = set()
        """Devices that have answered, even if too late, since they were last asked."""
        self.late: set[int] = set()
        """Devices that have answered a request after it was given up. The poller takes them out."""
        self._is_given_up = False

    def marker_for(self, request: ModbusPDU) -> ModbusPDU | None:
        """A request to send first, if a late reply could otherwise pass for the reply to this one."""
        return None

    @abstractmethod
    def frame(self, request: ModbusPDU) -> bytes:
        """The bytes to send. From now on `feed` looks for the reply to this request."""

    @abstractmethod
    def feed(self, data: bytes) -> bytes | None:
        """The awaited reply from its function code on, once it is complete."""

    @abstractmethod
    def give_up(self, timeout: float) -> DeviceError:
        """Stop waiting, and say what went wrong."""


class TcpFraming(Framing):
    """Replies carry their request's number, so late ones are easy to tell."""

    def __init__(self) -> None:
        super().__init__()
        self._framer = FramerSocket(DecodePDU(False))
        self._transaction = 0
        self._device = 0
        self._is_answered = False

    def frame(self, request: ModbusPDU) -> bytes:
        if self._is_answered:  # some devices pad their replies
            self.buffer.clear()
        self._is_answered = False
        self._is_given_up = False
        request.transaction_id = self._transaction = self._framer.next_transaction_id(self._transaction)
        self._device = request.dev_id
        self.heard.discard(request.dev_id)
        return self._framer.buildFrame(request)

    def feed(self, data: bytes) -> bytes | None:
        buffer = self.buffer
        buffer += data
        while len(buffer) >= 7:
            end = 6 + int.from_bytes(buffer[4:6])
            if any(buffer[2:4]) or not 9 <= end <= 260:
                raise OutOfStepError("the reply is not Modbus TCP (a serial server may need rtu+tcp://)")
            if len(buffer) < end:
                break
            frame = bytes(buffer[:end])
            del buffer[:end]
            self.heard.add(device := frame[6])
            is_latest = int.from_bytes(frame[:2]) == self._transaction
            if self._is_given_up or not is_latest:
                self.late.add(device)
            if is_latest:
                self._is_answered = True
                if device != self._device:
                    raise DeviceError(f"device {device} answered a request to device {self._device}")
                return frame[7:]
        return None

    def give_up(self, timeout: float) -> DeviceError:
        self._is_given_up = True
        if self.buffer:  # the next reply would be read as the rest of this one
            return OutOfStepError("a reply broke off")
        return DeviceError("no reply")
