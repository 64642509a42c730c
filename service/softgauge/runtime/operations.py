"""What people and analysers do to a running sensor. Each is on the disk before it is acknowledged."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from softgauge.host.timestamps import timestamp
from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.runner import Runner
from softgauge.storage.state import Event, SampleEntry
from softgauge.storage.store import PATIENCE, StorageError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.results import SampleRecord


class NotFoundError(InputError):
    """There is nothing by that name."""


class Who(NamedTuple):
    actor: str | None = None
    note: str | None = None


def batch_summary(batch: Batch, offset: float) -> dict[str, Any]:
    started, ended = (
        None if each is None else timestamp(each + offset) for each in (batch.started_at, batch.ended_at)
    )
    return {
        "number": batch.number,
        "started_at": started,
        "ended_at": ended,
        "parameters": dict(batch.parameters),
        "estimates": dict(batch.estimates),
        "doubt": batch.doubt,
    }


class Operations:
    """Samples, resets and batch orders for one running sensor, with their audit trail."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._sensor, self._recorder = runner, runner.sensor, runner.recorder
        self._entries: dict[str, SampleEntry] = {}
        """Of the samples that the sensor still holds."""
        self._unsettled = True
        self._started = self._ended = 0

    def resume(self, stored: Iterable[SampleEntry]) -> None:
        """Take the sensor as it stands after a restart for known."""
        held = {record.id for record in self._sensor.samples}
        self._entries = {each.id: each for each in stored if each.id in held}
        running, last = self._sensor.batch, self._sensor.last_batch
        self._ended = last.number if last else 0
        self._started = running.number if running and running.started_at is not None else self._ended

    def after_step(self, step: PublishedStep) -> None:
        if self._unsettled or step.result.rules[:1] == ("diverged",):
            self._follow_samples()
        if self._sensor.model.batch:
            self._follow_batches()

    async def add_sample(self, sample: Sample, who: Who) -> tuple[SampleEntry, bool]:
        """`taken_at` is a published time. Returns what became of the sample, and whether it was news."""
        runner, sensor = self._runner, self._sensor
        async with runner.lock:
            known = self._same_as(sample)
            stamp = known.sample.taken_at if known else sample.taken_at - runner.clock.offset
            record = await runner.call(lambda: sensor.add_sample(sample._replace(taken_at=stamp)))
            is_new = not known or known.status == "withdrawn"
            if is_new:
                self._entries[record.id] = self._entry(record, who.note)
                self._audit("sample", "sample", record.id, who)
            elif known and record.sample.confirmed != known.sample.confirmed:
                self._audit("sample_confirmed", "confirmed sample", record.id, who)
            self._follow_samples()
            entry = self._entries[record.id]
        await self._commit()
        return entry, is_new

    async def confirm_sample(self, key: str, who: Who) -> SampleEntry:
        async with self._runner.lock:
            record = self._record(key)
            if record.status == "withdrawn":
                raise InputError("the sample was withdrawn; enter it again")
            entry = self._entries[key]
        entry, _ = await self.add_sample(record.sample._replace(taken_at=entry.taken_at, confirmed=True), who)
        return entry

    async def withdraw_sample(self, key: str, who: Who) -> SampleEntry:
        async with self._runner.lock:
            if self._record(key).status != "withdrawn":
                await self._runner.call(lambda: self._sensor.withdraw_sample(key))
                self._audit("sample_withdrawn", "withdrew sample", key, who)
                self._follow_samples()
            entry = self._entries[key]
        await self._commit()
        return entry

    async def reset(self, who: Who) -> Event:
        return await self._order(self._sensor.reset, "reset", "reset: all that was learned is forgotten", who)

    async def start_batch(self, parameters: Mapping[str, float | str], who: Who) -> Event:
        return await self._order(
            lambda: self._sensor.start_batch(parameters), "batch", "start of a batch ordered", who
        )

    async def end_batch(self, who: Who) -> Event:
        return await self._order(self._sensor.end_batch, "batch_end", "end of the batch ordered", who)

    async def _order(self, job: Callable[[], None], word: str, text: str, who: Who) -> Event:
        async with self._runner.lock:
            await self._runner.call(job)
            batch = self._sensor.batch
            values = batch.parameters if batch and word == "batch" else {}
            self._recorder.next_marks.append(" ".join([word, *(f"{k}={v!r}" for k, v in values.items())]))
            kind = "reset" if word == "reset" else "batch_order"
            event = self._recorder.add_event(kind, text, *who, {"parameters": values} if values else None)
            self._follow_samples()
            self._follow_batches()
        await self._commit()
        return event

    async def _commit(self) -> None:
        try:
            async with asyncio.timeout(PATIENCE):
                await self._runner.save()
        except (StorageError, TimeoutError) as error:
            cause = str(error) or "the disk does not answer"
            raise StorageError(f"this is in effect, but a restart would lose it: {cause}") from None

    def _same_as(self, sample: Sample) -> SampleRecord | None:
        """Compared by published time: the system clock may have been set since it was first sent."""
        self._follow_samples()
        for record in self._sensor.samples:
            entry = self._entries[record.id]
            if (entry.variable, entry.value) == sample[:2] and abs(entry.taken_at - sample.taken_at) < 1e-3:
                return record
        return None

    def _record(self, key: str) -> SampleRecord:
        self._follow_samples()
        for record in self._sensor.samples:
            if record.id == key:
                return record
        raise NotFoundError(f"there is no sample with id {key!r} that can still be changed")

    def _entry(self, record: SampleRecord, note: str | None) -> SampleEntry:
        sensor, clock, sample = self._sensor, self._runner.clock, record.sample
        unit = next(each.unit for each in sensor.variables if each.name == sample.variable)
        # Between the last step and the next, so that a replay delivers it at the same point.
        last = sensor.time or clock()
        reported = max(
            min(clock(), last + 0.99 * sensor.period), last + 0.01 * sensor.period, sample.taken_at
        )
        times = sample.taken_at + clock.offset, reported + clock.offset
        return SampleEntry(
            record.id, sample.variable, unit, sample.value, sample.sd, *times, False, "", None, None, note
        )

    def _audit(self, kind: str, verb: str, key: str, who: Who) -> None:
        entry = self._entries[key]
        text = (
            f"{verb} {entry.variable} = {entry.value:.6g} {entry.unit}, taken at {timestamp(entry.taken_at)}"
        )
        self._recorder.add_event(kind, text, *who, {"sample": key})

    def _follow_samples(self) -> None:
        entries = {}
        for record in self._sensor.samples:
            before = self._entries.get(record.id) or self._entry(record, None)
            entries[record.id] = entry = before._replace(
                status=record.status,
                reason=record.reason,
                estimate=record.estimate,
                confirmed=record.sample.confirmed,
            )
            if entry != before:
                self._recorder.put_sample(entry)
            if entry.status == "held" != before.status:
                text = f"held sample {entry.variable} = {entry.value:.6g} {entry.unit}: {entry.reason}"
                self._recorder.add_event(
                    "sample_held", text, details={"sample": entry.id}, level=logging.WARNING
                )
        self._entries = entries
        self._unsettled = any(each.status == "pending" for each in entries.values())

    def _follow_batches(self) -> None:
        running, last, offset = self._sensor.batch, self._sensor.last_batch, self._runner.clock.offset
        if last and last.number != self._ended:
            self._ended = last.number
            self._recorder.add_event(
                "batch_end", f"batch {last.number} ended", details=batch_summary(last, offset)
            )
        if running and running.started_at is not None and running.number != self._started:
            self._started, self._unsettled = running.number, True
            details = {"parameters": running.parameters}
            self._recorder.add_event("batch_start", f"batch {running.number} started", details=details)
