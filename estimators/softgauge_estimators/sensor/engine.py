"""The live step: the stages run natively, and this deals with the events that they raise."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from softgauge_estimators.native.fold import STAGES_PER_ROW, FoldCursor
from softgauge_estimators.sensor.batches import Batches
from softgauge_estimators.sensor.estimation import Estimation
from softgauge_estimators.sensor.faults import Fault
from softgauge_estimators.sensor.laboratory.lessons import NOTHING_LEARNED, Lessons
from softgauge_estimators.sensor.readout import Notes
from softgauge_estimators.sensor.stages.program import Program, StageIndex
from softgauge_estimators.sensor.stages.validate import fill_dead_times
from softgauge_estimators.sensor.state import Status
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

_MOST_RECOVERY_PERIODS = 200


class FoundFault(NamedTuple):
    """A fault on the frames' time axis, for those who fit a model to the same data."""

    kind: str
    signal: str | None
    first_time: float
    last_time: float


class Engine:
    """All that changes while a sensor runs: the state, and the few things that are not numbers."""

    def __init__(self, program: Program, advisor_count: int) -> None:
        self.program = program
        self.spec = spec = program.spec
        self.estimation = Estimation(program)
        self.track = self.estimation.track
        self.fields = self.track.fields
        self.notes = Notes((None,) * len(spec.channels))
        self.advice: list[object] = [None] * advisor_count
        self.batches = None
        if spec.system.model.batch:
            charges = [name for name in spec.signals if name in spec.system.model.parameters]
            self.batches = Batches(charges, signalled=BATCH_SIGNAL in spec.signals, period=spec.period)
        self._found: list[FoundFault] = []

    def cursor(self, last_of_row: str, last_of_result: str) -> FoldCursor:
        layout = self.program.layout
        spans = layout.between("row_time", last_of_row), layout.between("time", last_of_result)
        return FoldCursor(self.program.fold, self.track.state, range(len(StageIndex)), *spans)

    def handle(self, position: int) -> int:
        """Deal with the event that stopped a cursor. Returns the position from which it goes on."""
        stage = position % STAGES_PER_ROW - 1
        if stage == StageIndex.VALIDATE:
            fill_dead_times(self.spec, self.fields)
            if self.batches:
                self._follow_batch(self.batches)
            return position
        if stage == StageIndex.JUDGE:
            self._explain_outputs()
            return position
        try:
            if stage == StageIndex.DIAGNOSE:
                self._attend()
            else:
                self.track.estimate(without_spikes=stage == StageIndex.SCREEN)
                if self.track.problem and self.track.problem != self.notes.problem:
                    self.notes = self.notes._replace(problem=self.track.problem)
        except Exception as error:  # a user's model and the solvers can raise anything
            cause = str(error) or type(error).__name__
            if stage != StageIndex.DIAGNOSE and self.estimation.retry_without_sample(cause):
                return position - stage + StageIndex.ALIGN
            self._diverge(cause)
            self.fields.active[0] = 0
            self.fields.diverged[0] = 1
            return position - stage + StageIndex.DIAGNOSE
        return position

    def reset(self) -> None:
        self._restart(NOTHING_LEARNED, "the sensor was reset in the middle of the batch")
        self.advice[:] = [None] * len(self.advice)

    def take_found(self) -> list[FoundFault]:
        """The faults that the latest event has found, once."""
        found, self._found = self._found, []
        return found

    def note_source(self, channel: int, reason: str | None) -> None:
        sources = self.notes.sources
        self.notes = self.notes._replace(sources=(*sources[:channel], reason, *sources[channel + 1 :]))

    def _attend(self) -> None:
        spec, fields, track = self.spec, self.fields, self.track
        if self.estimation.live is None:
            fields.warm_at[0] = max(fields.warm_at[0], track.time + spec.warm_up)
        if np.count_nonzero(fields.no_prediction):
            self._explain_predictions()
        if faults := self.estimation.attend():
            self._note_faults(faults)

    def _note_faults(self, faults: Sequence[Fault]) -> None:
        signals = [*self.spec.system.inputs, *self.spec.system.measurements]
        self._found = []
        for fault in faults:
            times = self.estimation.journal.rows(fault.onset, fault.end)[:, 0]
            name = signals[fault.signal].name if fault.signal >= 0 else None
            self._found.append(FoundFault(fault.kind, name, float(times[0]), float(times[-1])))
        if false := [str(each.signal) for each in self._found if each.kind == "pulse"]:
            self.notes = self.notes._replace(false_readings=", ".join(false))
            self.fields.false_readings[0] = 1

    def _explain_predictions(self) -> None:
        causes = [""] * len(self.spec.channels)
        for row in np.flatnonzero(self.fields.no_prediction):
            name = self.spec.system.measurements[row].name
            causes[self.spec.measurements.start + row] = self._why_no_number("measurement", name)
        self.notes = self.notes._replace(no_prediction=tuple(causes))

    def _explain_outputs(self) -> None:
        values = zip(self.spec.variables, self.fields.values.tolist(), strict=True)
        lacking = [each.name for each, value in values if each.kind == "output" and math.isnan(value)]
        causes = {name: self._why_no_number("output", name) for name in lacking}
        text = "; ".join(f"{name} has no value: {cause}" for name, cause in causes.items() if cause)
        self.notes = self.notes._replace(lacking_outputs=text)

    def _why_no_number(self, kind: Literal["measurement", "output"], name: str) -> str:
        system, tick = self.spec.system, self.track.tick()
        return system.why_not_a_number(
            kind, name, self.fields.memory[: system.size], tick.inputs, tick.parameters
        )

    def _diverge(self, cause: str) -> None:
        self.notes = self.notes._replace(diverged=cause)
        self._restart(
            self.track.lessons.after_restart(), "the estimator restarted in the middle of the batch"
        )
        recovery = self.spec.settling_time(_MOST_RECOVERY_PERIODS)
        self.fields.warm_at[0] = self.fields.recovered_at[0] = self.fields.time[0] + recovery

    def _restart(self, lessons: Lessons, doubt: str | None = None) -> None:
        self.estimation.restart(lessons)
        self.fields.warm_at[0] = self.fields.recovered_at[0] = -math.inf
        if self.batches and doubt:
            self.batches.doubt(doubt)

    def _follow_batch(self, batches: Batches) -> None:
        fields, now = self.fields, self.fields.time.item()
        channels = zip(self.spec.channels, fields.verdict.tolist(), fields.value.tolist(), strict=True)
        is_starting = batches.follow(
            now, {each.name: value for each, verdict, value in channels if verdict == Status.GOOD}
        )
        running = batches.running
        if running and is_starting:
            self._restart(self.track.lessons.for_next_batch(now, self.track.steps * self.spec.period))
            self.advice[:] = [None] * len(self.advice)
            fields.parameters[:] = [
                running.parameters.get(e.name, e.value) for e in self.spec.system.parameters
            ]
        elif (
            running
            and not self.estimation.live
            and now - (running.started_at or 0.0) > self.spec.longest_step
        ):
            batches.doubt("signals were missing when the batch started")
        doubt = batches.running and batches.running.doubt
        fields.no_batch[0] = running is None
        fields.batch_doubt[0] = bool(doubt)
        if doubt and doubt != self.notes.batch_doubt:
            self.notes = self.notes._replace(batch_doubt=doubt)
