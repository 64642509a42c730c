"""Driving a sensor through blocks of rows, with events and laboratory samples at their times."""

from collections import deque
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from softgauge_drivers.historian.history import RecordedEvent
from softgauge_drivers.historian.samples import Delivery
from softgauge_estimators.errors import InputError
from softgauge_estimators.sensor.blocks import ResultBlock, Rows
from softgauge_estimators.sensor.laboratory.record import Record, Score, records
from softgauge_estimators.sensor.readout import Remarks
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.sensor import Sensor

_SAME_TIME_SECONDS = 1e-6


class SampleOutcome(NamedTuple):
    """What became of a sample."""

    delivery: Delivery
    status: str
    reason: str | None = None


class Playback:
    """Does to a sensor what the service would have done between its steps."""

    def __init__(
        self, sensor: Sensor, events: Iterable[RecordedEvent] = (), deliveries: Iterable[Delivery] = ()
    ) -> None:
        """Both are in the order of their times."""
        self.sensor = sensor
        self._events = deque(events)
        self._deliveries = deque(deliveries)
        self._outcomes: list[SampleOutcome] = []
        self._outcome_index: dict[str, int] = {}
        self._records: dict[str, SampleRecord] = {}
        self._scores: dict[str, Score] = {}
        self._collected_at = -inf

    def advance(self, rows: Rows) -> ResultBlock:
        """There must be at least one row."""
        times = rows.times
        blocks = []
        done = 0
        while done < len(times):
            self._act(float(times[done]))
            end = max(done + 1, int(times.searchsorted(self._next_due())))
            # The sensor forgets a sample no sooner than one `sample_buffer` after it could last be given.
            if times[end - 1] > self._collected_at + self.sensor.spec.sample_buffer / 2:
                self._collect()
            blocks.append(self.sensor.advance(rows.part(slice(done, end))))
            done = end
        return _joined(blocks)

    def outcomes(self) -> list[SampleOutcome]:
        """Of all samples, once the last row is done."""
        self._collect()
        outcomes = self._outcomes.copy()
        for key, index in self._outcome_index.items():
            record = self._records[key]
            found = SampleOutcome(outcomes[index].delivery, record.status, record.reason)
            if record.status == "pending":
                found = found._replace(status="not used", reason="the data ends before it was worked in")
            outcomes[index] = found
        late = [SampleOutcome(each, "not used", "reported after the data ends") for each in self._deliveries]
        return outcomes + late

    def validation(self) -> dict[str, Record]:
        """As `Sensor.validation`, but over all samples so far."""
        self._collect()
        return records(self._scores.values())

    def _next_due(self) -> float:
        event = self._events[0].time if self._events else inf
        delivery = self._deliveries[0].reported_at if self._deliveries else inf
        return min(event, delivery) - _SAME_TIME_SECONDS

    def _act(self, now: float) -> None:
        """Do what is due before the step at `now`."""
        sensor = self.sensor
        while self._deliveries and self._deliveries[0].reported_at <= now + _SAME_TIME_SECONDS:
            # One that was taken just now waits until the sensor has got there.
            if sensor.time is None or self._deliveries[0].sample.taken_at > sensor.time + sensor.period:
                break
            self._deliver(self._deliveries.popleft())
        while self._events and self._events[0].time <= now + _SAME_TIME_SECONDS:
            self._events.popleft().apply(sensor)

    def _deliver(self, delivery: Delivery) -> None:
        try:
            record = self.sensor.add_sample(delivery.sample)
        except InputError as error:
            self._outcomes.append(SampleOutcome(delivery, "refused", str(error)))
            return
        if record.id in self._records and not delivery.sample.confirmed:
            self._outcomes.append(SampleOutcome(delivery, "duplicate", "the same sample counts once"))
            return
        if (earlier := self._outcome_index.get(record.id)) is not None:
            self._outcomes[earlier] = self._outcomes[earlier]._replace(
                status="duplicate", reason="it was given again, confirmed"
            )
        self._outcome_index[record.id] = len(self._outcomes)
        self._records[record.id] = record
        self._outcomes.append(SampleOutcome(delivery, record.status, record.reason))

    def _collect(self) -> None:
        """Note the present state of the samples that the sensor still holds."""
        for record in self.sensor.samples:
            self._records[record.id] = record
            self._scores.pop(record.id, None)
        self._scores |= {score.id: score for score in self.sensor.scores}
        self._collected_at = -inf if self.sensor.time is None else self.sensor.time


def _joined(blocks: Sequence[ResultBlock]) -> ResultBlock:
    if len(blocks) == 1:
        return blocks[0]
    ids: dict[Remarks, int] = {}
    remark_ids = [
        np.array([ids.setdefault(each, len(ids)) for each in block.remarks])[block.remark_ids]
        for block in blocks
    ]
    fields: dict[str, Any] = {
        "remark_ids": np.concatenate(remark_ids),
        "remarks": list(ids),
        "faults": [fault for block in blocks for fault in block.faults],
    }
    for name, parts in zip(ResultBlock._fields, zip(*blocks, strict=True), strict=True):
        if name not in fields:
            fields[name] = np.concatenate(parts)
    return ResultBlock(**fields)
