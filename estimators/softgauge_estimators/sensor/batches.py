"""When a batch starts and ends, and what is remembered of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

_UNSEEN_PERIODS = 600
"""Out of sight for this long, one batch may have ended and another begun."""


class Batch(NamedTuple):
    number: int
    parameters: dict[str, float]
    """Its own, such as the charge and the prices."""
    started_at: float | None = None
    """None until its first step."""
    ended_at: float | None = None
    estimates: Mapping[str, float] = {}
    """The last ones that were not bad."""
    doubt: str | None = None
    """Why its initial values cannot be trusted."""


class Batches:
    """Follows the `batch_running` signal if it is wired. Otherwise the first step starts a batch."""

    def __init__(self, parameter_signals: list[str], *, signalled: bool, period: float) -> None:
        self._parameter_signals, self._signalled, self._period = parameter_signals, signalled, period
        self.running: Batch | None = None if signalled else Batch(1, {})
        self.last: Batch | None = None
        self.level: bool | None = None
        self.level_at = -math.inf
        self._result: Result | None = None

    def start(self, parameters: Mapping[str, float], now: float | None, doubt: str | None = None) -> None:
        self.end(now)
        self.running = Batch(self.last.number + 1 if self.last else 1, dict(parameters), doubt=doubt)

    def end(self, now: float | None) -> None:
        if self.running and self.running.started_at is not None:
            self.last = self.current()._replace(ended_at=now)  # type: ignore[union-attr]
        self.running = self._result = None

    def doubt(self, why: str) -> None:
        if self.running and self.running.started_at is not None:
            self.running = self.running._replace(doubt=self.running.doubt or why)

    def follow(self, now: float, signals: Mapping[str, float]) -> bool:
        """Act on the signals that are good at this step. True if a batch is at its very start."""
        if self._signalled and BATCH_SIGNAL in signals:
            level = signals[BATCH_SIGNAL] >= 0.5
            if level and not self.level:
                if self.level is False or not self.running:
                    self.start(
                        {},
                        now,
                        None if self.level is False else "the batch was already running when first seen",
                    )
            elif not level and self.level is not False:
                self.end(now)
            elif level and now - self.level_at > _UNSEEN_PERIODS * self._period:
                self.doubt("the batch was out of sight for so long that this may be another one")
            self.level, self.level_at = level, now
        if not self.running or self.running.started_at is not None:
            return False
        wanted = [name for name in self._parameter_signals if name not in self.running.parameters]
        read = {name: signals[name] for name in wanted if name in signals}
        self.running = self.running._replace(started_at=now, parameters=self.running.parameters | read)
        if unread := [name for name in wanted if name not in read]:
            self.doubt(f"{', '.join(unread)} could not be read when the batch started")
        return True

    def note(self, result: Result) -> None:
        if result.quality != Quality.BAD:
            self._result = result

    def current(self) -> Batch | None:
        if not self.running or not self._result:
            return self.running
        known = {name: each.value for name, each in self._result.estimates.items() if each.value is not None}
        return self.running._replace(estimates=known)
