"""A tag that the PLC's program keeps changing. A PLC in STOP still answers, but this tag stands still."""

from collections.abc import Callable
from math import inf
from time import monotonic

from softgauge_estimators.readings import Quality, Reading

HEARTBEAT_TIMEOUT_SECONDS = 5.0


class Heartbeat:
    """Show it the tag's reading after each poll. Values count only once it has been seen to move."""

    def __init__(self, timeout: float, clock: Callable[[], float] = monotonic) -> None:
        self._timeout = timeout
        self._clock = clock
        self._last_value: float | None = None
        self._watched_since: float | None = None
        self._moved_at = -inf
        self.problem: str | None = "waiting for the heartbeat to move"
        self.is_decided = False
        """It has moved, or has had its time to do so."""

    def reset(self) -> None:
        """After an outage a different value proves nothing: the PLC may have restarted into STOP."""
        self._last_value = None

    def observe(self, reading: Reading) -> None:
        now = self._clock()
        if self._watched_since is None:
            self._watched_since = now
        if reading.quality is not Quality.BAD:
            if self._last_value not in (None, reading.value):
                self._moved_at = now
            self._last_value = reading.value
        if now - self._moved_at <= self._timeout:
            self.problem = None
        elif reading.quality is Quality.BAD:
            self.reset()
            self.problem = f"the heartbeat cannot be read: {reading.reason}"
        elif now - self._watched_since > self._timeout:
            self.problem = f"the heartbeat has not moved for {self._timeout:g} s: is the PLC in STOP?"
        self.is_decided = not self.problem or now - self._watched_since > self._timeout
