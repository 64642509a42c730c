"""The samples that a sensor has been given, and what became of each."""

import hashlib
import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable

from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.laboratory.applying import apply_sample
from softgauge_estimators.sensor.laboratory.record import Score
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.track import Track

_RECORDS_KEPT = 200


def sample_id(sample: Sample) -> str:
    """The same variable, value and time again count once."""
    identity = f"{sample.variable} {sample.value!r} {sample.taken_at:.3f}"
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


class Samples:
    """The records by id, and the queue of those that a track has to take in."""

    def __init__(self, spec: Specification) -> None:
        self._delay = spec.lag - spec.period / 2
        self.records: dict[str, SampleRecord] = {}
        self.scores: dict[str, Score] = {}
        self.queue: list[tuple[float, str]] = []
        """When each is due, in order. Those that are withdrawn or that broke the model are not in it."""
        self._pending: set[str] = set()

    def due(self, sample: Sample) -> float:
        """A sample belongs to the first step at or after this time, which is the step nearest to it."""
        return sample.taken_at + self._delay

    def enter(self, key: str, sample: Sample) -> None:
        self._note(SampleRecord(key, sample, "pending"))
        self._dequeue(key)
        insort(self.queue, (self.due(sample), key))

    def restore(self, records: Iterable[SampleRecord]) -> None:
        for record in records:
            self._note(record)

    def withdraw(self, key: str) -> None:
        self._leave_out(self.records[key]._replace(status="withdrawn", reason=None))

    def hold(self, key: str, reason: str) -> None:
        self._leave_out(self.records[key]._replace(status="held", reason=reason))

    def pending(self, until: float = math.inf) -> list[str]:
        """In the order in which they are due."""
        entries = sorted((self.due(self.records[key].sample), key) for key in self._pending)
        return [key for due, key in entries if due <= until]

    def apply_due(self, track: Track, *, is_live: bool) -> bool:
        """Apply those that the track has reached, and announce the next. True if there were any."""
        fields = track.fields
        first, end = (self._after(time) for time in (fields.sampled_until[0], track.time))
        for due, key in self.queue[first:end]:
            sample = self.records[key].sample
            outcome = apply_sample(track, key, sample, due)
            if known := math.isfinite(outcome.estimate):
                numbers = sample.taken_at, sample.value, outcome.sample_sd, outcome.estimate, outcome.sd
                self.scores[key] = Score(key, sample.variable, *numbers)
            self.records[key] = self.records[key]._replace(estimate=outcome.estimate if known else None)
            self._settle(key, outcome.held_because, is_live=is_live)
            if outcome.releases in self.records:
                self._settle(outcome.releases, None, is_live=is_live)
        fields.sampled_until[0] = track.time
        self.announce(track)
        return end > first

    def announce(self, track: Track) -> None:
        following = self._after(track.fields.sampled_until[0])
        track.fields.stop_at_time[0] = self.queue[following][0] if following < len(self.queue) else math.inf

    def hold_again(self, track: Track) -> None:
        """The track has gone back to before the samples that released these."""
        for sampled in track.lessons.variables.values():
            if sampled.held and (record := self.records.get(sampled.held[0])) and record.status != "held":
                self._settle(record.id, "implausible; confirm it or withdraw it", is_live=False)

    def caught_up(self, time: float) -> None:
        for key in self.pending(time):
            self._settle(key, None, is_live=True)

    def forget_before(self, time: float) -> None:
        """The latest ones are kept however old they are, for the record against the laboratory."""
        if len(self.records) <= _RECORDS_KEPT:
            return
        old = sorted(
            (each.sample.taken_at, key) for key, each in self.records.items() if each.sample.taken_at < time
        )
        for _, key in old[: len(self.records) - _RECORDS_KEPT]:
            self.withdraw(key)
            del self.records[key]

    def _note(self, record: SampleRecord) -> None:
        self.records[record.id] = record
        (self._pending.add if record.status == "pending" else self._pending.discard)(record.id)

    def _leave_out(self, record: SampleRecord) -> None:
        self._note(record)
        self._dequeue(record.id)
        self.scores.pop(record.id, None)

    def _dequeue(self, key: str) -> None:
        entry = self.due(self.records[key].sample), key
        place = bisect_left(self.queue, entry)
        if self.queue[place : place + 1] == [entry]:
            del self.queue[place]

    def _after(self, time: float) -> int:
        return bisect_right(self.queue, time, key=lambda entry: entry[0])

    def _settle(self, key: str, held_because: str | None, *, is_live: bool) -> None:
        """A sample is `applied` only once the published estimate includes it."""
        record = self.records[key]
        if held_because:
            self._note(record._replace(status="held", reason=held_because))
        else:
            is_applied = is_live or record.status == "applied"
            self._note(record._replace(status="applied" if is_applied else "pending", reason=None))
        if key in self.scores:
            self.scores[key] = self.scores[key]._replace(is_held=bool(held_because))
