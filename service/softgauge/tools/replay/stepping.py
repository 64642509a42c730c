"""Driving a sensor through frames, with events and laboratory samples at their times."""

from array import array
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_drivers.historian.history import RecordedEvent
from softgauge_drivers.historian.samples import Delivery
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Frame, Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.sensor import Sensor

Array = NDArray[np.float64]


class ResultBlock(NamedTuple):
    """The results of consecutive steps, a row a step."""

    times: Array
    qualities: list[Quality]
    values: Array
    sds: Array
    innovations: Array
    """A column a measurement; NaN where it was not used. No rows unless they were asked for."""
    remarks: dict[int, Result]
    """The steps that have reasons or alerts, or advice that is not good, by row."""


class SampleOutcome(NamedTuple):
    """What became of a sample."""

    delivery: Delivery
    status: str
    reason: str | None = None


class Stepper:
    def __init__(
        self,
        sensor: Sensor,
        events: Iterable[RecordedEvent],
        deliveries: Sequence[Delivery],
        *,
        innovations: bool,
    ) -> None:
        self.sensor, self._keeps_innovations = sensor, innovations
        self.measurements = [each.name for each in sensor.system.measurements]
        self.qualities = Counter[Quality]()
        self.reasons = Counter[str]()
        """How many steps had each reason or alert."""
        self._events, self._deliveries = deque(events), deque(deliveries)
        self._fates: list[SampleOutcome] = []
        self._accepted: dict[str, int] = {}

    def advance(self, frames: Iterable[Frame]) -> ResultBlock:
        step, due, names = self.sensor.step, self._next_due(), self.measurements
        values, sds, innovations, qualities, remarks = array("d"), array("d"), array("d"), [], {}
        times, advises = [], any(each.kind == "advice" for each in self.sensor.variables)
        for row, frame in enumerate(frames):
            if frame.time >= due:
                self._act(frame.time)
                due = self._next_due()
            result = step(frame)
            times.append(frame.time)
            values.fromlist(result.values)
            sds.fromlist(result.sds)
            qualities.append(result.quality)
            if result.reasons or result.alerts or (advises and set(result.qualities) != {Quality.GOOD}):
                remarks[row] = result
            if self._keeps_innovations:
                innovations.fromlist([result.innovations.get(name, nan) for name in names])
        self.qualities.update(qualities)
        self.reasons.update(text for result in remarks.values() for text in result.reasons + result.alerts)
        self._follow_samples()
        count = len(times)
        return ResultBlock(
            np.array(times),
            qualities,
            np.reshape(values, (count, -1)),
            np.reshape(sds, (count, -1)),
            np.reshape(innovations, (count if self._keeps_innovations else 0, len(names))),
            remarks,
        )

    def fates(self) -> list[SampleOutcome]:
        """Of all samples, once the last frame is done."""
        fates = [
            SampleOutcome(fate.delivery, "not used", "the data ends before it was worked in")
            if fate.status == "pending"
            else fate
            for fate in self._fates
        ]
        return fates + [
            SampleOutcome(each, "not used", "reported after the data ends") for each in self._deliveries
        ]

    def _next_due(self) -> float:
        event = self._events[0].time if self._events else inf
        return min(event, self._deliveries[0].reported_at if self._deliveries else inf) - 1e-6

    def _act(self, now: float) -> None:
        """Do what the service would have done between the last step and the one at `now`."""
        sensor = self.sensor
        while self._deliveries and self._deliveries[0].reported_at <= now + 1e-6:
            # One that was taken just now waits until the sensor has got there.
            if sensor.time is None or self._deliveries[0].sample.taken_at > sensor.time + sensor.period:
                break
            self._deliver(self._deliveries.popleft())
        while self._events and self._events[0].time <= now + 1e-6:
            self._events.popleft().apply(sensor)

    def _deliver(self, delivery: Delivery) -> None:
        try:
            record = self.sensor.add_sample(delivery.sample)
        except InputError as error:
            self._fates.append(SampleOutcome(delivery, "refused", str(error)))
            return
        if record.id in self._accepted and not delivery.sample.confirmed:
            self._fates.append(SampleOutcome(delivery, "duplicate", "the same sample counts once"))
        else:
            self._accepted[record.id] = len(self._fates)
            self._fates.append(SampleOutcome(delivery, record.status, record.reason))
        self._follow_samples()

    def _follow_samples(self) -> None:
        """The sensor forgets old samples, so their state is noted along the way."""
        for record in self.sensor.samples if self._accepted else ():
            index = self._accepted[record.id]
            self._fates[index] = SampleOutcome(self._fates[index].delivery, record.status, record.reason)
