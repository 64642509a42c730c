"""Writing one tag, with whichever of the two functions for it the device takes."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import WriteMultipleCoilsRequest, WriteSingleCoilRequest
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest, WriteSingleRegisterRequest

from softgauge_drivers.modbus.framing import DeviceError
from softgauge_drivers.modbus.link import LinkRefusedError
from softgauge_drivers.modbus.points import Point

FIRST_RETURN_SECONDS = 60.0
_LONGEST_RETURN_SECONDS = 3600.0
_ILLEGAL_FUNCTION = 1

Send = Callable[[int], Awaitable[None]]


def write_request(function: int, point: Point, words: list[int]) -> ModbusPDU:
    """For a coil, `words` is one 0 or 1."""
    if point.tag.is_bit:
        coil_request = WriteSingleCoilRequest if function == 5 else WriteMultipleCoilsRequest
        return coil_request(dev_id=point.device_id, address=point.start, bits=[bool(words[0])])
    request = WriteSingleRegisterRequest if function == 6 else WriteMultipleRegistersRequest
    return request(dev_id=point.device_id, address=point.start, registers=words)


@dataclass
class FunctionChoice:
    """Which function writes one register, or one coil, of a device.

    The fallback is tried when the usual function is refused or ignored. It is kept only while it works, and
    even then the usual one is tried again, at growing intervals.
    """

    usual: int
    fallback: int
    _uses_fallback: bool = False
    _return_at: float | None = None
    _return_seconds: float = FIRST_RETURN_SECONDS

    async def write(self, send: Send) -> None:
        if self._uses_fallback and self._return_at is not None and monotonic() >= self._return_at:
            self._return_seconds = min(2 * self._return_seconds, _LONGEST_RETURN_SECONDS)
            self._return_at = None
            try:
                await self._try(send, self.usual)
            except (DeviceError, LinkRefusedError):  # our experiment must not cost the value
                await self._try(send, self.fallback)
            return
        first, second = (self.fallback, self.usual) if self._uses_fallback else (self.usual, self.fallback)
        try:
            await self._try(send, first)
        except LinkRefusedError as refusal:
            if first == self.usual and refusal.code != _ILLEGAL_FUNCTION:
                raise
            await self._try(send, second)
        except DeviceError:  # it may have arrived, so only the next write takes the other function
            self._uses_fallback = not self._uses_fallback
            self._return_at = None
            raise

    async def _try(self, send: Send, function: int) -> None:
        await send(function)
        self._uses_fallback = function == self.fallback
        if not self._uses_fallback:
            self._return_seconds = FIRST_RETURN_SECONDS
            self._return_at = None
        elif self._return_at is None:
            self._return_at = monotonic() + self._return_seconds
