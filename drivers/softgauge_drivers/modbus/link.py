"""One connection or serial line, carrying one request at a time."""

import asyncio
import os
from time import monotonic
from typing import cast

from pymodbus.pdu import ModbusPDU
from pymodbus.transport.serialtransport import SerialTransport

from softgauge_drivers.modbus.framing import DeviceError, Framing, LinkError, OutOfStepError, TcpFraming
from softgauge_drivers.modbus.rtu_framing import RtuFraming
from softgauge_drivers.modbus.settings import Endpoint, ModbusSettings

EXCEPTIONS = {
    1: "the device does not support this table or function",
    2: "no such address",
    3: "the device refuses the value or the length",
    4: "the device reports a failure",
    5: "the device is busy",
    6: "the device is busy",
    10: "the gateway has no path to the device",
    11: "the device does not answer the gateway",
}
_LONGEST_EXCHANGE_BYTES = 264
_MOST_MARKERS = 4


class LinkRefusedError(Exception):
    """The device answered, but not with what was asked for. `code` is None for a reply of the wrong form."""

    def __init__(self, code: int | None, message: str = "") -> None:
        super().__init__(message or f"{EXCEPTIONS.get(code or 0, 'refused')} (exception {code})")
        self.code = code


class ClosedError(LinkError):
    """The other end hung up."""


class _Connection(asyncio.Protocol):
    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        self.transport: asyncio.Transport | None = None
        self.reply: asyncio.Future[bytes | Exception] | None = None
        self.proven = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        try:
            if (reply := self.framing.feed(data)) is not None:
                self.proven = True
                self._finish(reply)
        except (LinkError, OutOfStepError) as error:
            self._finish(error)
            self.close()
        except DeviceError as error:
            self._finish(error)

    def connection_lost(self, exc: Exception | None) -> None:
        self.transport = None
        self._finish(ClosedError("the connection was lost"))

    def close(self) -> None:
        if transport := self.transport:
            transport.abort()
        self.connection_lost(None)

    def _finish(self, outcome: bytes | Exception) -> None:
        if self.reply and not self.reply.done():
            self.reply.set_result(outcome)


class Link:
    """Opens its connection when it is needed, and takes requests in turn."""

    def __init__(self, settings: ModbusSettings) -> None:
        self.endpoint = endpoint = Endpoint.parse(settings.url)
        self.framing = RtuFraming(settings.echo) if endpoint.rtu else TcpFraming()
        self._timeout = settings.timeout
        self._byte_time = endpoint.serial.byte_time if endpoint.serial else 0.0
        frame_gap = max(3.5 * self._byte_time, 0.00175) if endpoint.rtu else 0.0
        self._pause = max(settings.pause or 0.0, frame_gap)
        self._free_at = 0.0
        self.reply_seconds = 0.0
        """How long the last exchange took."""
        self._connection = _Connection(self.framing)
        self._turn = asyncio.Lock()

    async def open(self) -> None:
        async with self._turn:
            await self._connect()

    def close(self) -> None:
        self._connection.close()

    async def request(self, request: ModbusPDU, *, patience: float | None = None, repeatable: bool) -> bytes:
        """The data of the reply. Raises `LinkError`, `DeviceError` or `LinkRefusedError`."""
        async with self._turn:
            try:
                reply = await self._exchange_unambiguously(request, patience or self._timeout)
            except ClosedError:
                # Some devices hang up on an idle connection, or after every reply. That is no outage.
                if not (repeatable and self._connection.proven):
                    raise
                reply = await self._exchange_unambiguously(request, patience or self._timeout)
        if reply[0] == request.function_code:
            return reply[1:]
        if reply[0] != request.function_code | 0x80:
            raise LinkRefusedError(None, "a reply to another function")
        refusal = LinkRefusedError(reply[1])
        raise DeviceError(str(refusal)) if refusal.code in (10, 11) else refusal

    async def _exchange_unambiguously(self, request: ModbusPDU, patience: float) -> bytes:
        for _ in range(_MOST_MARKERS):
            if (marker := self.framing.marker_for(request)) is None:
                return await self._exchange(request, patience)
            await self._exchange(marker, patience)
        raise DeviceError("waiting for late replies to pass")

    async def _exchange(self, request: ModbusPDU, patience: float) -> bytes:
        if (wait := self._free_at - monotonic()) > 0:
            await asyncio.sleep(wait)
        transport = await self._connect()
        frame = self.framing.frame(request)
        self._connection.reply = reply = asyncio.get_running_loop().create_future()
        sent_at = monotonic()
        transport.write(frame)
        try:
            # Unlike a timeout, `wait` keeps a reply that arrived while this process was held up.
            await asyncio.wait([reply], timeout=patience + _LONGEST_EXCHANGE_BYTES * self._byte_time)
        finally:
            self._connection.reply = None
            self.reply_seconds = monotonic() - sent_at
            self._free_at = monotonic() + self._pause
        outcome: bytes | Exception = reply.result() if reply.done() else self.framing.give_up(self._timeout)
        if isinstance(outcome, LinkError | OutOfStepError):
            self.close()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _connect(self) -> asyncio.Transport:
        if self._connection.transport is None:
            self._connection = connection = _Connection(self.framing)
            self.framing.buffer.clear()
            loop = asyncio.get_running_loop()
            _, host, port, line = self.endpoint
            try:
                if line:
                    connection.transport = _open_serial(
                        loop, connection, host, line.model_dump(), self._timeout
                    )
                else:
                    async with asyncio.timeout(self._timeout):
                        await loop.create_connection(lambda: connection, host, port)
            except Exception as error:  # serial drivers also raise ValueError and termios.error
                raise LinkError(f"cannot connect to {self.endpoint}: {_cause(error)}") from None
        if self._connection.transport is None:
            raise ClosedError("the connection was lost")
        return self._connection.transport


def _open_serial(
    loop: asyncio.AbstractEventLoop,
    connection: _Connection,
    port: str,
    options: dict[str, object],
    timeout: float,
) -> asyncio.Transport:
    transport = SerialTransport(loop, connection, port, bytesize=8, timeout=timeout, **options)
    transport.setup()
    return transport


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if "exclusively lock" in str(error):
        return "another source or program has the port open"
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number and number > 0 else str(error)
