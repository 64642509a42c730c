"""The simulated PLCs as Modbus TCP devices behind one gateway, with ids from 1."""

import struct
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.wiring import REGISTERS_PER_REMOTE
from softgauge_estimators.errors import OperationError

_READ_HOLDING = 3
_READ_INPUT = 4
_WRITES = (6, 16)
_REMOTE = struct.Struct(">fhh")


@asynccontextmanager
async def serve_modbus(plants: Sequence[SimulatedPlant], host: str, port: int) -> AsyncIterator[None]:
    server = ModbusTcpServer([_device(n, plant) for n, plant in enumerate(plants, 1)], address=(host, port))
    if not await server.listen():
        raise OperationError(f"the simulated Modbus device cannot listen on {host}:{port}")
    try:
        yield
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


def _device(device_id: int, plant: SimulatedPlant) -> SimDevice:
    async def access(
        function: int,
        _first: int,
        address: int,
        count: int,
        registers: list[int],
        values: Sequence[int] | None,
    ) -> ExcCodes | None:
        if plant.link_cut:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if function == _READ_INPUT:
            words = _input_registers(plant)
        elif function == _READ_HOLDING or function in _WRITES:
            words = _holding_registers(plant, address, values or ())
        else:
            return ExcCodes.ILLEGAL_FUNCTION
        registers[: len(words)] = words
        return None

    def block(count: int, kind: DataType) -> list[SimData]:
        return [SimData(0, count=count, values=False if kind is DataType.BITS else 0, datatype=kind)]

    holding = block(REGISTERS_PER_REMOTE * len(plant.remotes), DataType.REGISTERS)
    inputs = block(len(_input_registers(plant)), DataType.REGISTERS)
    return SimDevice(
        device_id, (block(1, DataType.BITS), block(1, DataType.BITS), holding, inputs), action=access
    )


def _input_registers(plant: SimulatedPlant) -> list[int]:
    return [
        word for name, channel in plant.channels.items() for word in channel.registers(plant.signal(name))
    ]


def _holding_registers(plant: SimulatedPlant, address: int, written: Sequence[int]) -> list[int]:
    remotes = plant.remotes.values()
    memory = bytearray().join(
        _REMOTE.pack(each.value, int(each.quality), int(each.heartbeat)) for each in remotes
    )
    if written:
        struct.pack_into(f">{len(written)}H", memory, 2 * address, *written)
        for remote, fields in zip(remotes, _REMOTE.iter_unpack(memory), strict=True):
            remote.value, remote.quality, remote.heartbeat = fields
    return list(struct.unpack(f">{len(memory) // 2}H", memory))
