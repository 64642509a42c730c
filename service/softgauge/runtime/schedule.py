"""The fixed grid of times at which a sensor steps."""

from collections.abc import Awaitable, Callable

from softgauge.host import tick_priority
from softgauge.host.clock import Clock
from softgauge.runtime.timings import Timings


class TickSchedule:
    """Calls a step at each tick. A missed tick is counted, not made up for."""

    def __init__(self, clock: Clock, period: float, timings: Timings) -> None:
        self._clock = clock
        self._period = period
        self._timings = timings
        self.missed_ticks = 0
        self.has_priority = False
        """Whether other threads stand aside for these ticks."""

    async def run(self, step: Callable[[float], Awaitable[None]], phase: float) -> None:
        """The grid starts `phase` from now."""
        clock, period = self._clock, self._period
        origin = clock() + phase
        tick = 0
        while True:
            due = origin + tick * period
            if self.has_priority:
                tick_priority.claim((due - clock()) / clock.speed, period / clock.speed)
            await clock.sleep_until(due)
            late = max(clock() - due, 0.0)
            self._timings.delay.observe(late / clock.speed)
            missed = int(late / period)
            self.missed_ticks += missed
            await step(round(origin + (tick + missed) * period, 6))
            tick += missed + 1
