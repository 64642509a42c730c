"""Reading built-in types from the body of a structure."""

from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import unpack_uatype


class BinaryReader:
    """Reads OPC UA's binary encoding from a buffer."""

    def __init__(self, body: bytes) -> None:
        self._buffer = Buffer(body)

    def __len__(self) -> int:
        """The bytes that are left."""
        return len(self._buffer)

    def take(self, kind: ua.VariantType) -> Any:
        return unpack_uatype(kind, self._buffer)
