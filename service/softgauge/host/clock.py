"""The time that sensors live in."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial

log = logging.getLogger(__name__)

_NOTICED_JUMP_SECONDS = 0.25
_OFFSETS_PER_SECOND = 64
"""Offsets are exact both in binary and in microseconds, so adding one rounds no time."""

elapsed: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)
"""Where the system can tell, this counts a suspend too: the plant did not stop."""


class Clock:
    """Starts at Unix time and then follows the monotonic clock alone. Calling it gives a *stamp*.

    When the system clock is set, stamps run on undisturbed and `offset` takes up the difference: a stamp plus
    the offset is the time that is published. An accelerated clock leaves the system's behind.
    """

    def __init__(
        self,
        speed: float = 1.0,
        monotonic: Callable[[], float] = elapsed,
        wall: Callable[[], float] = time.time,
    ) -> None:
        self.speed = speed
        self.monotonic = monotonic
        self._wall = wall
        self.offset = 0.0
        self._set(wall())

    def __call__(self) -> float:
        return self._origin + (self.monotonic() - self._began) * self.speed

    async def sleep_until(self, stamp: float) -> None:
        """Gives way to other tasks even when that time has passed."""
        await asyncio.sleep((stamp - self()) / self.speed)

    def resume(self, stamp: float, offset: float) -> None:
        """Go on from where an earlier run stopped, never from before it. Call it before any stamp is used."""
        self._set(max(self._wall() - offset, stamp + 1e-3))
        self.offset = offset
        self.follow_wall()

    def follow_wall(self) -> None:
        before = self()
        wall = self._wall()
        after = self()
        jump = wall - after - self.offset
        if self.speed == 1 and abs(jump) > _NOTICED_JUMP_SECONDS + (after - before):
            self.offset = round((wall - after) * _OFFSETS_PER_SECOND) / _OFFSETS_PER_SECOND
            log.warning("the system clock was set by %+.1f s; published times follow it, steps do not", jump)

    def _set(self, stamp: float) -> None:
        self._origin = stamp
        self._began = self.monotonic()
