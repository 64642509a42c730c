"""What goes into a sensor: values that know their time and quality."""

from collections.abc import Mapping
from enum import StrEnum
from math import nan
from typing import NamedTuple

STALE_INTERVALS = 2.5
"""A reading stands for its signal for this many of the usual intervals between readings."""


class Quality(StrEnum):
    GOOD = "good"
    UNCERTAIN = "uncertain"
    BAD = "bad"

    @property
    def code(self) -> int:
        """The number that stands for it in metrics and PLC tags. A cleared register reads as bad."""
        return _CODES[self]


_CODES = {Quality.BAD: 0, Quality.UNCERTAIN: 1, Quality.GOOD: 2}


def worst(*qualities: Quality) -> Quality:
    return min(qualities, key=_CODES.__getitem__)


class Reading(NamedTuple):
    """One value of a signal. `time` is when it was read, in seconds on the same axis as the frames."""

    value: float
    time: float
    quality: Quality = Quality.GOOD
    reason: str | None = None

    @classmethod
    def bad(cls, time: float, reason: str) -> "Reading":
        return cls(nan, time, Quality.BAD, reason)


class Frame(NamedTuple):
    """The readings at one step, by signal name and in the model's units.

    A plain number is a good reading taken at `time`. A signal that is left out has no news: its last
    reading stands until it goes stale.
    """

    time: float
    readings: Mapping[str, Reading | float]


class Sample(NamedTuple):
    """A laboratory result for an estimate, in the model's unit. `taken_at` is on the axis of the frames."""

    variable: str
    value: float
    taken_at: float
    sd: float | None = None
    confirmed: bool = False
    """Apply it even if it looks implausible."""
