"""The checks on one signal that need no model: not a number, out of range, frozen, stale."""

import math
from dataclasses import dataclass, field

from softgauge_estimators.fast_tuples import maker
from softgauge_estimators.readings import Quality, Reading

NOTHING_YET = "no reading yet"
_GOOD, _BAD = Quality.GOOD, Quality.BAD
_JITTER_MEMORY = 20.0
_JITTER_KEPT = 1 - 1 / _JITTER_MEMORY
_reading = maker(Reading)


@dataclass(slots=True)
class Past:
    """What a channel remembers."""

    seen_at: float = -math.inf
    usable: float = math.nan
    """The last value that passed, which is what a held input is held at."""
    usable_at: float = -math.inf
    previous: float = math.nan
    repeats: int = 0
    last_change: float = 0.0
    smallest_change: float = math.inf
    jitter: float = 0.0
    """The running mean size of the changes that turn back on the one before."""
    line: list[float] = field(default_factory=list)


class Channel:
    def __init__(
        self,
        name: str,
        limits: tuple[float, float],
        stale_after: float,
        frozen_after: int,
        noise: float,
        delay: int,
    ) -> None:
        self.name, (self.low, self.high), self.stale_after = name, limits, stale_after
        self.frozen_after = frozen_after if noise > 0 else 0  # a command or a set point may well stand still
        self.noise, self.delay = noise, delay
        self.past = Past()
        self.verdict = Reading.bad(math.nan, NOTHING_YET)

    def take(self, given: Reading | float | None, now: float) -> bool:
        """Judge what a frame holds for this signal. True if that is a new and good reading."""
        past = self.past
        if type(given) is float and self.low < given < self.high and now != past.seen_at:
            # A short cut for the usual case. What follows would do the same.
            past.seen_at = now
            if self.frozen_after and self._is_frozen(given):
                self.verdict = Reading(given, now, _BAD, "frozen")
                return False
            self.verdict, past.usable, past.usable_at = _reading((given, now, _GOOD, None)), given, now
            return True
        if given is not None:
            reading = given if isinstance(given, Reading) else _reading((float(given), now, _GOOD, None))
            value, time, quality, reason = reading
            if quality == _BAD:
                self.verdict = reading if reason else reading._replace(reason="bad at the source")
            elif time != past.seen_at:
                past.seen_at = time
                if time > now:  # or it would never go stale
                    reading, time = reading._replace(time=now), now
                if not math.isfinite(value):
                    self.verdict = Reading(value, time, _BAD, "not a number")
                elif not self.low <= value <= self.high:
                    self.verdict = Reading(value, time, _BAD, "out of range")
                elif self.frozen_after and self._is_frozen(value):
                    self.verdict = Reading(value, time, _BAD, "frozen")
                else:
                    self.verdict, past.usable, past.usable_at = reading, value, time
                    if now - time <= self.stale_after:
                        return quality == _GOOD
        verdict = self.verdict
        if not now - verdict.time <= self.stale_after and verdict.quality != _BAD:
            self.verdict = verdict._replace(quality=_BAD, reason="stale")
        return False

    def delayed(self, value: float, before_start: float) -> float:
        """The value of `delay` steps ago."""
        line = self.past.line
        line.append(value)
        return line.pop(0) if len(line) > self.delay else before_start

    def _is_frozen(self, value: float) -> bool:
        """Only a signal that used to jitter over several of its own quanta cannot stand still by chance."""
        past = self.past
        change, past.previous = value - past.previous, value
        if change == 0.0:
            past.repeats += 1
            lively = past.jitter > max(0.6 * past.smallest_change, 0.05 * self.noise)
            return past.repeats >= self.frozen_after and lively and value != 0  # flow meters cut off to zero
        if change == change:  # spelled without `abs` and `min`, which are slow
            size, before = change if change > 0.0 else -change, past.last_change
            if size < past.smallest_change:
                past.smallest_change = size
            past.jitter *= _JITTER_KEPT ** (past.repeats + 1) if past.repeats else _JITTER_KEPT
            if change * before < 0.0:
                before, largest = before if before > 0.0 else -before, 3.0 * self.noise
                turn = size if size < before else before
                past.jitter += (turn if turn < largest else largest) / _JITTER_MEMORY
            past.last_change, past.repeats = change, 0
        return False
