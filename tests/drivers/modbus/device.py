"""A Modbus device on loopback that can misbehave. It shares no code with the driver or with pymodbus."""

import asyncio
import struct
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from softgauge_drivers.modbus import ModbusSettings, ModbusSource, ModbusTag
from softgauge_estimators.readings import Quality
from tests.support import free_port

TABLES = {
    1: "coil",
    2: "discrete",
    3: "holding",
    4: "input",
    5: "coil",
    6: "holding",
    15: "coil",
    16: "holding",
}


class Request(NamedTuple):
    device: int
    function: int
    address: int
    count: int


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value.to_bytes(2, "little")


class Device:
    """Answers in order, like a serial line. `fault(request, frame)` may delay, change or drop a reply."""

    def __init__(self, rtu=False, **tables):
        self.rtu, self.port = rtu, free_port()
        self.memory = {1: {table: dict(tables.get(table, {})) for table in TABLES.values()}}
        self.requests, self.connections = [], 0
        self.fault, self.refuse = None, lambda request: None
        self.echo, self.hang_up = False, False
        self._server, self._handlers = None, set()

    @property
    def url(self):
        return f"{'rtu+tcp' if self.rtu else 'tcp'}://127.0.0.1:{self.port}"

    @property
    def holding(self):
        return self.memory[1]["holding"]

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def stop(self, *_):
        self._server.close()
        for handler in self._handlers:
            handler.cancel()
        await asyncio.gather(*self._handlers)

    __aenter__, __aexit__ = start, stop

    def frame(self, device, pdu, transaction=b"\0\0"):
        body = bytes([device]) + pdu
        return body + crc(body) if self.rtu else transaction + struct.pack(">HH", 0, len(body)) + body

    async def _serve(self, reader, writer):
        self.connections += 1
        self._handlers.add(asyncio.current_task())
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                header = b"" if self.rtu else await reader.readexactly(6)
                body = await reader.readexactly(6)
                if body[1] == 16:
                    body += await reader.readexactly(1 + 2 * body[5])
                elif body[1] == 15:
                    body += await reader.readexactly(2)
                if self.rtu:
                    assert await reader.readexactly(2) == crc(body)
                if self.echo:
                    writer.write(body + crc(body))
                request = Request(*struct.unpack(">BBHH", body[:6]))
                self.requests.append(request)
                if request.device not in self.memory:
                    continue
                frame = self.frame(request.device, self._answer(request, body), header[:2])
                writer.write((await self.fault(request, frame) if self.fault else frame) or b"")
                if self.hang_up:
                    break
        writer.close()
        self._handlers.discard(asyncio.current_task())

    def _answer(self, request, body):
        device, function, address, count = request
        table = self.memory[device][TABLES[function]]
        cells = range(address, address + (1 if function in (5, 6) else count))
        if code := self.refuse(request) or (2 if any(cell not in table for cell in cells) else None):
            return bytes([function | 0x80, code])
        if function in (1, 2):
            data = sum(table[cell] << n for n, cell in enumerate(cells)).to_bytes((count + 7) // 8, "little")
        elif function in (3, 4):
            data = b"".join(table[cell].to_bytes(2) for cell in cells)
        else:
            single = [count if function == 6 else body[7] if function == 15 else int(count == 0xFF00)]
            table.update(
                zip(cells, struct.unpack(f">{count}H", body[7:]) if function == 16 else single, strict=True)
            )
            return body[1:6]
        return bytes([function, len(data)]) + data


def tag(address, type="uint16", table="holding", **keys):
    kind = {} if table in ("coil", "discrete") else {"type": type}
    return ModbusTag(table=table, address=address, **kind, **keys)


def connect(url, name="plc", timeout=60, **keys):
    settings = ModbusSettings(protocol="modbus", url=url, timeout=timeout, **keys)
    return ModbusSource(name, settings, Path(), time.monotonic)


@asynccontextmanager
async def running(*sources, interval=0.02):
    tasks = [asyncio.create_task(source.run(interval)) for source in sources]
    await asyncio.sleep(0)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    assert all(isinstance(outcome, asyncio.CancelledError) for outcome in outcomes), outcomes


def good(*slots):
    return all(slot.reading.quality is Quality.GOOD for slot in slots)


def bad(slot, reason):
    return slot.reading.quality is Quality.BAD and reason in slot.reading.reason


def record(slot):
    """Every reading that the slot is given from now on, however briefly."""
    seen = []

    class Recorded(type(slot)):
        __slots__ = ()

        def __setattr__(self, name, value):
            if name == "reading":
                seen.append(value)
            super().__setattr__(name, value)

    slot.__class__ = Recorded
    return seen


def good_values(readings):
    return {reading.value for reading in readings if reading.quality is Quality.GOOD}
