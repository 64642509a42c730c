"""One state and the estimator that advances it. Trials and corrections run on tracks of their own."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.steady_state import first_belief
from softgauge_estimators.model.system import Belief
from softgauge_estimators.native.fold import STAGES_PER_ROW, Fields, FoldCursor
from softgauge_estimators.observers.base import Tick, unpack
from softgauge_estimators.sensor.gaps import bridge
from softgauge_estimators.sensor.laboratory.lessons import NOTHING_LEARNED, Lessons
from softgauge_estimators.sensor.stages.program import Program, StageIndex


class Snapshot(NamedTuple):
    """All that follows from the journal's rows and the samples, at one step."""

    steps: int
    sampled_until: float
    numbers: Array
    """The track's part of the state."""
    lessons: Lessons


class Track:
    """A state, with the parts of a step that are not formulas."""

    def __init__(self, program: Program, start: Snapshot | None = None) -> None:
        self.program = program
        self.state = program.layout.initial.copy()
        self.fields = Fields(program.layout, self.state)
        self.lessons = NOTHING_LEARNED
        self.problem: str | None = None
        """What the estimator said of its last step."""
        if start:
            self.restore(start)

    @property
    def steps(self) -> int:
        return int(self.fields.steps.item())

    @property
    def time(self) -> float:
        return self.fields.track_time.item()

    def snapshot(self) -> Snapshot:
        numbers = self.state[self.program.track_span].copy()
        return Snapshot(self.steps, self.fields.sampled_until.item(), numbers, self.lessons)

    def restore(self, snapshot: Snapshot) -> None:
        """The snapshot's memory may be longer: a Kalman filter takes the belief with which it starts."""
        own = self.state[self.program.track_span]
        own[:] = snapshot.numbers[: len(own)]
        self.learn(snapshot.lessons)

    def learn(self, lessons: Lessons) -> None:
        if lessons is not self.lessons:
            self.lessons = lessons
            self.state[self.program.lessons_span] = lessons.numbers(self.program)

    def run(self, rows: Array, attend: Callable[[], object] | None = None) -> Array:
        """Step through rows of the journal, and return their evidence. `attend` deals with diagnoses."""
        cursor = self._journal_cursor
        evidence = np.empty((len(rows), 3 * len(self.fields.readings)))
        cursor.load(np.ascontiguousarray(rows), evidence)
        position = cursor.start()
        while position != cursor.end:
            if (stage := position % STAGES_PER_ROW - 1) != StageIndex.DIAGNOSE:
                self.estimate(without_spikes=stage == StageIndex.SCREEN)
            elif attend:
                attend()
            position = cursor.resume(position)
        return evidence

    def estimate(self, *, without_spikes: bool) -> None:
        """Take the step that has been prepared. A user's model and the solvers can raise anything."""
        spec, fields = self.program.spec, self.fields
        observer = spec.observer
        memory = fields.memory[: int(fields.memory_size.item())]
        if without_spikes:
            fields.tick_readings[fields.spiked != 0] = np.nan
        dt = fields.dt.item()
        tick = Tick(dt, fields.tick_held, fields.tick_inputs, fields.tick_readings, fields.tick_parameters)
        if not fields.started.item():
            tick = tick._replace(held=tick.inputs)
            memory = observer.start(
                first_belief(spec.system, tick.inputs, tick.parameters, tick.measurements), tick
            )
        elif dt > spec.longest_step:
            memory = bridge(observer, self.program.kalman if observer.has_covariance else None, memory, tick)
            tick = tick._replace(dt=0.0, held=tick.inputs)
        elif np.count_nonzero(fields.extra_variance):
            memory = self._memory_of(self._widened(fields.extra_variance))
        step = observer.step(memory, tick)
        fields.next_memory_size[0] = len(step.memory)
        fields.next_memory[: len(step.memory)] = step.memory
        fields.innovations[:] = step.innovations
        fields.variances[:] = spec.system.nominal_noise**2 if step.variances is None else step.variances
        if step.problem:
            self.problem = step.problem
            fields.problem[0] = 1
        if not observer.has_covariance:
            fields.has_rates[0] = step.rates is not None
            if step.rates is not None:
                fields.rates[:] = step.rates
            adjustments = observer.adjustments(step.memory)
            fields.adjustments[:] = 0 if adjustments is None else adjustments

    def correct(self) -> None:
        """Bring the fields `estimates` and `estimate_sds` up to date."""
        self._correct_cursor.start()

    def tick(self) -> Tick:
        """The corrected inputs and parameters at the track's time, with no measurement."""
        fields = self.fields
        givens = np.concatenate([fields.held, fields.parameters])
        givens += fields.shift[: len(givens)]
        inputs = givens[: len(fields.held)]
        return Tick(0.0, inputs, inputs, np.full(len(fields.readings), np.nan), givens[len(inputs) :])

    def believe(self, belief: Belief) -> None:
        memory = self._memory_of(belief)
        self.fields.memory_size[0] = len(memory)
        self.fields.memory[: len(memory)] = memory

    def widen(self, variances: Array) -> None:
        self.believe(self._widened(variances))

    def check_finite(self) -> None:
        for name, value in zip(self.program.spec.system.names, self.fields.memory, strict=False):
            if not np.isfinite(value):
                raise DivergenceError(f"{name} is no longer a number")

    def _widened(self, variances: Array) -> Belief:
        belief = unpack(self.program.spec.system, self.fields.memory)
        return belief._replace(covariance=belief.covariance + np.diag(variances))

    def _memory_of(self, belief: Belief) -> Array:
        return self.program.spec.observer.start(belief, self.tick())

    @cached_property
    def _journal_cursor(self) -> FoldCursor:
        layout, stages = self.program.layout, range(StageIndex.PREPARE, StageIndex.CORRECT)
        spans = layout.between("time", "substituted"), layout.between("screened", "lasting_variances")
        return FoldCursor(self.program.fold, self.state, stages, *spans)

    @cached_property
    def _correct_cursor(self) -> FoldCursor:
        stages = range(StageIndex.CORRECT, StageIndex.JUDGE)
        return FoldCursor(self.program.fold, self.state, stages, slice(0, 0), slice(0, 0))
