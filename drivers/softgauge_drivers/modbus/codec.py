"""Numbers in registers: types and byte orders."""

from math import isfinite
from struct import Struct, error
from typing import Literal

ValueType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}


def swap_bytes(data: bytes) -> bytes:
    swapped = bytearray(len(data))
    swapped[::2], swapped[1::2] = data[1::2], data[::2]
    return bytes(swapped)


class Codec:
    """Every order is big- or little-endian, with or without the two bytes of each register swapped."""

    __slots__ = ("layout", "registers", "swapped", "type")

    def __init__(self, value_type: ValueType, order: ByteOrder = "ABCD") -> None:
        self.type = value_type
        self.layout = Struct((">" if order in ("ABCD", "BADC") else "<") + _FORMATS[value_type])
        self.swapped = order in ("BADC", "CDAB")
        self.registers = self.layout.size // 2

    def decode(self, data: bytes) -> float:
        return float(self.layout.unpack(swap_bytes(data) if self.swapped else data)[0])

    def encode(self, value: float) -> list[int]:
        """The registers for a value. Raises `ValueError` rather than wrap or clip."""
        if not isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        try:
            data = self.layout.pack(value if self.type.startswith("float") else round(value))
        except (OverflowError, error):
            raise ValueError(f"{value:.10g} does not fit in {self.type}") from None
        return words(swap_bytes(data) if self.swapped else data)


def words(data: bytes) -> list[int]:
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
