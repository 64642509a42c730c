"""Numbers in registers: types and byte orders."""

from math import isfinite
from struct import Struct, error
from typing import Literal

ValueType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "bcd16", "bcd32"
]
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
    "bcd16": "H",
    "bcd32": "I",
}


def swap_bytes(data: bytes) -> bytes:
    swapped = bytearray(len(data))
    swapped[::2], swapped[1::2] = data[1::2], data[::2]
    return bytes(swapped)


class Codec:
    """Every order is big- or little-endian, with or without the two bytes of each register swapped."""

    __slots__ = ("is_bcd", "is_float", "layout", "registers", "swapped", "type")

    def __init__(self, value_type: ValueType, order: ByteOrder = "ABCD") -> None:
        self.type = value_type
        self.is_bcd = value_type.startswith("bcd")
        self.is_float = value_type.startswith("float")
        self.layout = Struct((">" if order in ("ABCD", "BADC") else "<") + _FORMATS[value_type])
        self.swapped = order in ("BADC", "CDAB")
        self.registers = self.layout.size // 2

    def decode(self, data: bytes) -> float:
        """Raises `ValueError` for BCD with a digit above 9."""
        (value,) = self.layout.unpack(swap_bytes(data) if self.swapped else data)
        if not self.is_bcd:
            return float(value)
        digits = f"{value:0{4 * self.registers}X}"
        if not digits.isdigit():
            raise ValueError(f"0x{digits} is not BCD")
        return float(digits)

    def encode(self, value: float) -> list[int]:
        """The registers for a value. Raises `ValueError` rather than wrap or clip."""
        if not isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        number = value if self.is_float else round(value)
        try:
            data = self.layout.pack(int(str(number), 16) if self.is_bcd else number)
        except (OverflowError, error):
            raise ValueError(f"{value:.10g} does not fit in {self.type}") from None
        return words(swap_bytes(data) if self.swapped else data)


def words(data: bytes) -> list[int]:
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
