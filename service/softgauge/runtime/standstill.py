"""Noticing a signal that stands still although its noise should move it, as when the PLC is in STOP.

The sensor notices a signal that freezes after it was seen to jitter. This check needs no such past, because
it knows the size of a count.
"""

from math import inf, nan

from softgauge_drivers.conditioning import Conditioner
from softgauge_drivers.source import Slot
from softgauge_estimators.readings import Quality, Reading

STILL_READINGS = 100
_LEAST_NOISE_COUNTS = 2.0
_STEPS_TO_LEARN_FROM = 3


class StandstillCheck:
    """For one signal. `noise` is its declared sd in the model's unit."""

    __slots__ = (
        "_conditioner",
        "_limit",
        "_noise",
        "_raw",
        "_repeats",
        "_slot",
        "_smallest_step",
        "_steps",
        "_time",
    )

    def __init__(self, slot: Slot, conditioner: Conditioner, noise: float, frozen_after: int) -> None:
        self._slot = slot
        self._conditioner = conditioner
        self._noise = noise
        self._limit = max(STILL_READINGS, frozen_after)
        self._raw = nan
        self._time = nan
        self._repeats = 0
        self._steps = 0
        self._smallest_step = inf

    @property
    def has_repeated_to_the_limit(self) -> bool:
        return self._repeats >= self._limit

    def observe(self, raw: Reading) -> bool:
        """Whether the signal stands still. A reading that is shown again is not counted again."""
        value = raw.value
        if value == self._raw:
            self._repeats += raw.time != self._time
            self._time = raw.time
            return self._repeats >= self._limit and self._noise_should_show()
        if raw.quality is not Quality.BAD:
            if (step := abs(value - self._raw)) < self._smallest_step:
                self._smallest_step = step
            self._steps += 1
            self._raw = value
            self._time = raw.time
            self._repeats = 1
        return False

    def doubted(self, reading: Reading) -> Reading:
        if reading.quality is not Quality.GOOD:
            return reading
        reason = f"has not moved in {self._limit} readings: is the PLC in STOP?"
        return Reading(reading.value, reading.time, Quality.UNCERTAIN, reason)

    def _noise_should_show(self) -> bool:
        """A card may step by several counts, and a PLC may round a float, so the steps seen count too."""
        learned = self._smallest_step if self._steps > _STEPS_TO_LEARN_FROM else 0.0
        step = max(self._slot.resolution, learned)
        here, above, below = (
            self._conditioner(Reading(self._raw + each, 0.0)).value for each in (0, step, -step)
        )
        if here == 0:  # flow meters cut off to zero
            return False
        return any(self._noise >= _LEAST_NOISE_COUNTS * abs(each - here) for each in (above, below))
