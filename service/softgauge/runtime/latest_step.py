"""The step that the servers show, and its withdrawal when the sensor stalls."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from softgauge_estimators.readings import Reading
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable


class PublishedStep(NamedTuple):
    """What everybody is shown. It never changes, so any thread may read it."""

    result: Result
    time: float | None
    """As published; None before the first step."""
    number: int
    raw: Mapping[str, Reading]
    batch: Batch | None = None
    fresh_until: float = math.inf


class LatestStep:
    """Holds a sensor's last step, and shows a bad one in its place once the next is long overdue."""

    def __init__(
        self, variables: Sequence[Variable], signals: Iterable[str], monotonic: Callable[[], float]
    ) -> None:
        self._monotonic = monotonic
        waiting = dict.fromkeys(signals, Reading.bad(math.nan, "no reading yet"))
        result = Result.bad(0.0, variables, waiting, "no_data", "waiting for the first step")
        self.step = PublishedStep(result, None, 0, {})

    def view(self) -> PublishedStep:
        step = self.step
        if self._monotonic() <= step.fresh_until:
            return step
        last = step.result
        signals = {name: Reading.bad(each.time, "stale") for name, each in last.signals.items()}
        result = Result.bad(last.time, last.variables, signals, "stalled", "the sensor has stopped stepping")
        return step._replace(result=result, raw={})

    def expire(self) -> None:
        self.step = self.step._replace(fresh_until=-math.inf)
