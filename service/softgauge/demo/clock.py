"""Accelerated time for one simulated plant and its sensor."""

import asyncio
import math
import time
from collections.abc import Sequence

from softgauge.host.clock import Clock
from softgauge_drivers.simulated.plant import REMEMBERED_STEPS, SimulatedPlant
from softgauge_drivers.source import Slot
from softgauge_estimators.readings import Quality

STANDSTILL_SPEED = 1e-12
"""For a plant that only its clock moves."""
_RESTART_GAP_PERIODS = 500
_LONGEST_WAIT_SECONDS = 1.0
_MOST_CATCH_UP_SECONDS = 0.25


class PlantClock(Clock):
    """Moves a period at a time: the plant steps, its signals cross the sockets, and then the sensor steps.

    A machine that cannot keep the pace thus slows the plant down, rather than starve the sensor of readings.
    """

    def __init__(self, plant: SimulatedPlant, speed: float) -> None:
        super().__init__(speed)
        self.plant = plant
        self.slots: Sequence[Slot] = ()
        """What the sensor reads."""
        self._start = float(math.floor(time.time()))
        self._due = -math.inf

    def __call__(self) -> float:
        return self._start + self.plant.time

    async def sleep_until(self, stamp: float) -> None:
        period = self.plant.period
        if stamp > self() + period / 2:
            self.plant.step()
        self._due = max(self._due + period / self.speed, self.monotonic() - _MOST_CATCH_UP_SECONDS)
        await asyncio.sleep(self._due - self.monotonic())
        deadline = self.monotonic() + _LONGEST_WAIT_SECONDS
        while not self._readings_have_arrived() and self.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    def resume(self, stamp: float, offset: float) -> None:
        """The plant starts anew, so the sensor is given a gap over which to doubt what it knew."""
        self._start = max(self._start, math.ceil(stamp + _RESTART_GAP_PERIODS * self.plant.period))

    def follow_wall(self) -> None:
        """Plant time is its own."""

    def truth(self, stamp: float) -> dict[str, float]:
        """Empty for a time that is not remembered."""
        since = stamp - self._start + 1e-3 * self.plant.period
        return self.plant.truth(since) if since >= 0 else {}

    def remembered(self) -> list[float]:
        """The stamps that `truth` knows, oldest first."""
        now = self()
        period = self.plant.period
        count = min(round(self.plant.time / period) + 1, REMEMBERED_STEPS)
        return [now - back * period for back in reversed(range(count))]

    def _readings_have_arrived(self) -> bool:
        now = self()
        return all(each.reading.time >= now or each.reading.quality is Quality.BAD for each in self.slots)
