"""The bytes of a checkpoint's parts: each starts with the CRC-32 of the rest, in hex."""

import json
import zlib
from typing import Any


def to_json(value: Any) -> bytes:
    return json.dumps(value, default=lambda array: array.tolist(), separators=(",", ":")).encode()


def sealed(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content) + content


def opened(part: bytes) -> bytes:
    if sealed(part[8:]) != part:
        raise ValueError("a checksum does not match")
    return part[8:]
