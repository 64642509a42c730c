"""The live track of a sensor with its journal and samples, and going back in time for a late sample."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.faults import Fault
from softgauge_estimators.sensor.journal import Journal, JournalPosition
from softgauge_estimators.sensor.laboratory.lessons import Lessons
from softgauge_estimators.sensor.laboratory.samples import Samples, sample_id
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.stages.program import Program
from softgauge_estimators.sensor.state import PAGE_STEPS
from softgauge_estimators.sensor.timeline import Timeline
from softgauge_estimators.sensor.track import Track

_CATCH_UP_STEPS = {"fused": 2048, "ordinary": 256, "slow": 16}
"""Past steps redone per present step. Counting steps, not seconds, keeps live runs and replays alike."""


class Estimation:
    """When the samples change, a second timeline runs the journal since then and replaces the live one."""

    def __init__(self, program: Program) -> None:
        self._spec = program.spec
        self.track = Track(program)
        self.journal = Journal(self.track)
        self.samples = Samples(program.spec)
        self.live: Timeline | None = None
        self.redo: Timeline | None = None
        self._suspect: tuple[float, SampleRecord] | None = None
        speed = "fused" if program.is_fused else "slow" if program.spec.observer.is_slow else "ordinary"
        self._catch_up_steps = _CATCH_UP_STEPS[speed]
        self.track.fields.is_reviewed[0] = 1

    @cached_property
    def _redo_track(self) -> Track:
        return Track(self.track.program)

    def restart(self, lessons: Lessons) -> None:
        """Forget the past: the estimate no longer follows from it."""
        track = self.track
        for key in self.samples.pending():
            self.samples.hold(key, "the sensor restarted before it was applied")
        self.samples.queue.clear()
        self.journal.pages.clear()
        self.live = self.redo = None
        parameters = track.fields.parameters.copy()
        track.state[track.program.track_span] = track.program.layout.initial[track.program.track_span]
        track.fields.parameters[:] = parameters
        track.learn(lessons)

    def resume(self, live: JournalPosition, redo: JournalPosition | None = None) -> None:
        self.live = Timeline(self.track, self.journal, self.samples, live, is_live=True)
        self.redo = redo and Timeline(self._redo_track, self.journal, self.samples, redo, is_live=False)
        self._watch_redo()

    def attend(self) -> Sequence[Fault]:
        """Deal with an event of the live diagnosis. Returns the faults that it has found."""
        track = self.track
        if self.live is None:
            track.check_finite()
            track.fields.sampled_until[0] = track.time - self._spec.period
            now = track.snapshot()
            self.journal.turn(JournalPosition(now, now, now))
            self.resume(JournalPosition(now, now, now))
            return ()
        found = self.live.attend()
        if self.redo:
            self._catch_up()
        elif track.steps % PAGE_STEPS == 0:
            self.journal.forget_before(track.time - self._spec.sample_buffer)
            self.samples.forget_before(
                self.journal.pages[0].start.now.sampled_until - self._spec.sample_buffer
            )
        return found

    def add(self, sample: Sample, now: float) -> str:
        """Accept a sample and return its id."""
        key = sample_id(sample)
        earlier = self.samples.records.get(key)
        confirms = earlier and earlier.status == "held" and sample.confirmed
        if earlier and earlier.status != "withdrawn" and not confirms:
            return key
        if sample.taken_at > now + self._spec.period:
            raise InputError(f"the sample's time is {sample.taken_at - now:.0f} s in the future")
        if problem := self._out_of_reach(sample):
            raise InputError(problem)
        self.samples.enter(key, sample)
        self.go_back(self.samples.due(sample))
        self._catch_up()
        return key

    def withdraw(self, key: str) -> None:
        if not (record := self.samples.records.get(key)):
            raise InputError(f"there is no sample with id {key!r}")
        problem = self._out_of_reach(record.sample)
        if problem and record.status in ("pending", "applied"):
            raise InputError(problem)
        self.samples.withdraw(key)
        if not problem:  # also for a held one, which a later sample could have agreed with
            self.go_back(self.samples.due(record.sample))
            self._catch_up()

    def retry_without_sample(self, cause: str) -> bool:
        """The live step has failed. True if it is worth taking again, as the latest sample is now left out.

        If it then fails again, the sample was not to blame.
        """
        samples, now = self.samples, self.track.fields.time.item()
        if self._suspect and self._suspect[0] == now:
            samples.restore([self._suspect[1]])
            return False
        recent = (
            key
            for due, key in reversed(samples.queue)
            if 0 <= self.track.time - due < PAGE_STEPS * self._spec.period
        )
        record = next(
            (samples.records[key] for key in recent if samples.records[key].status == "applied"), None
        )
        if record is None or self.redo or self._out_of_reach(record.sample):
            return False
        self._suspect = now, record
        samples.hold(record.id, f"it breaks the model: {cause}")
        self.go_back(samples.due(record.sample))
        while self.redo:
            self._catch_up()
        return True

    def go_back(self, time: float) -> None:
        """The samples that are due at this time have changed."""
        assert self.live
        self.samples.announce(self.track)
        current = self.redo or self.live
        if time > current.track.time:
            self.samples.announce(current.track)
            return
        mark = current.bookmark
        start = self.journal.before(time)
        if mark and start.now.sampled_until < mark.now.sampled_until < time:
            start = mark
        self.redo = Timeline(self._redo_track, self.journal, self.samples, start, is_live=False)
        self.redo.track.fields.time[0] = math.nan
        self.redo.bookmark = mark if start is mark else None
        self.samples.hold_again(self.redo.track)
        # The steps up to that time are not counted, so that it does not matter where they start.
        rows = self.journal.rows(start.now.steps, min(start.now.steps + PAGE_STEPS, self.journal.steps))
        self._run_redo(start.now.steps + int(np.searchsorted(rows[:, 0], time)))

    def _catch_up(self) -> None:
        if self.redo:
            self._run_redo(min(self.redo.track.steps + self._catch_up_steps, self.journal.steps))
        if self.live and self.redo and self.redo.track.steps == self.journal.steps:
            self.live.move_to(self.redo.position())
            self.live.bookmark = self.redo.bookmark
            self.samples.caught_up(self.track.time)
            self.redo = None
        self._watch_redo()

    def _run_redo(self, end: int) -> None:
        assert self.redo
        try:
            if self.redo.track.fields.stop_at_time[0] <= self.redo.track.time:
                self.redo.take_samples()
            self.redo.follow(end)
        except Exception as error:  # the live track came through these rows, so a sample is to blame
            reached = np.fmax(self.redo.track.time, self.redo.track.fields.time[0])
            before = [key for due, key in self.samples.queue if due <= reached]
            suspects = self.samples.pending(reached) or before
            if not suspects or self._out_of_reach(self.samples.records[suspects[-1]].sample):
                self.redo = None  # a withdrawal that cannot be carried out: the live track stands
                return
            self.samples.hold(suspects[-1], f"it breaks the model: {str(error) or type(error).__name__}")
            self.redo.track.fields.track_time[0] = math.inf
            self.go_back(self.samples.due(self.samples.records[suspects[-1]].sample))

    def _watch_redo(self) -> None:
        if self.redo:
            self.track.fields.stop_at_step[0] = 0

    def _out_of_reach(self, sample: Sample) -> str | None:
        if not self.live:
            return "the sensor has no estimate yet to compare the sample with"
        if sample.taken_at < self.track.time - self._spec.sample_buffer:
            hours = self._spec.sample_buffer / 3600
            return f"the sample is older than the sensor's sample_buffer of {hours:.3g} h"
        if self.samples.due(sample) <= self.journal.pages[0].start.now.sampled_until:
            return "the sample was taken before the sensor last started"
        return None
