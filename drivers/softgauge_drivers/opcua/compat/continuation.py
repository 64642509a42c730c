"""Continuation points: where a session left off in a long browse or history read."""

import secrets
from typing import Generic, TypeVar

T = TypeVar("T")

MOST_CONTINUATION_POINTS = 100


class ContinuationPoints(Generic[T]):
    """Those of one session. Each is random and works once. Beyond the limit, the oldest is dropped."""

    def __init__(self) -> None:
        self._remainders: dict[bytes, T] = {}

    def add(self, remainder: T) -> bytes:
        if len(self._remainders) >= MOST_CONTINUATION_POINTS:
            del self._remainders[next(iter(self._remainders))]
        point = secrets.token_bytes(16)
        self._remainders[point] = remainder
        return point

    def take(self, point: bytes | None) -> T | None:
        return self._remainders.pop(point or b"", None)
