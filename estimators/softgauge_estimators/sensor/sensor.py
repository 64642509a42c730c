"""The one pure step that the service, replay and calibration share."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from softgauge_estimators.advisor import Advisor
from softgauge_estimators.batch.advisors import declared_advisors
from softgauge_estimators.errors import DivergenceError, InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import build_observer
from softgauge_estimators.readings import Frame, Sample
from softgauge_estimators.sensor import checkpoint
from softgauge_estimators.sensor.batches import Batch, Batches
from softgauge_estimators.sensor.hindsight import Hindsight
from softgauge_estimators.sensor.journal import Journal
from softgauge_estimators.sensor.monitor import Monitor
from softgauge_estimators.sensor.publication import Publication
from softgauge_estimators.sensor.quality import Finding
from softgauge_estimators.sensor.results import Result, SampleRecord
from softgauge_estimators.sensor.settings import QualityRules, SignalRules
from softgauge_estimators.sensor.tracker import Report, Track, Tracker
from softgauge_estimators.sensor.warm_up import WarmUp, default_length
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL, Wiring, check_wiring, wired_system
from softgauge_estimators.units import seconds

_GIVE_UP_PERIODS = 50
_BUFFER_PERIODS = 14400
_RESTING = ("no_data", "input_lost", "shut_down")
"""Under these rules the estimator does not step, since it could only learn something false."""
_BLIND = ("input_held", "coasting", "measurements_lost")


class Sensor:
    """A model with its estimator. It has no clock, socket or file: the same frames give the same results.

    Args:
        estimator: a name or a table such as `{"kind": "mhe", "horizon": 20}`; by default the model's.
        period: the usual time between frames; by default the model's.
        signals: the signals that are wired, each with a table of rules, which may be empty. By default all
            are, and an optional input is nominal until a frame has it.
        quality: the limits of the quality rules.
        advisors: logic that publishes beside the estimates, such as a controller.
    """

    def __init__(
        self,
        model: Model,
        estimator: str | Mapping[str, Any] | None = None,
        *,
        period: float | str | None = None,
        signals: Mapping[str, SignalRules | Mapping[str, Any]] | None = None,
        quality: QualityRules | Mapping[str, Any] | None = None,
        advisors: Sequence[Advisor] = (),
    ) -> None:
        self.period = model.period if period is None else seconds(period)
        if self.period <= 0:
            raise InputError("period: must be more than zero")
        advisors = [*declared_advisors(model), *advisors]
        self.signals = check_wiring(
            model, {n: u for each in advisors for n, u in each.signals.items()}, signals
        )
        self._may_be_absent = {n for n, each in model.inputs.items() if each.optional and signals is None}
        self.system = wired_system(model, self.signals)
        self.model = self.system.model
        self.observer = build_observer(self.system, estimator or model.estimator, self.period)
        if model.measurements and not self.system.measurements and self.observer.kind != "open_loop":
            raise InputError(
                f"signals: wire at least one of the measurements {', '.join(model.measurements)}"
            )
        self._rules = (
            quality if isinstance(quality, QualityRules) else QualityRules.parse(quality or {}, "quality")
        )
        self._tracker = Tracker(self.observer)
        self._publication = Publication(self.observer, advisors, self._rules.max_sd)
        self.variables = self._publication.variables
        self._warm_up_length = self._rules.warm_up or default_length(self.observer)
        self._give_up_after = self._rules.give_up_after or _GIVE_UP_PERIODS * self.period
        self._begin()

    def _begin(self) -> None:
        """Set everything that changes while the sensor runs."""
        self.time: float | None = None
        self._wiring = Wiring(
            self.system, self.signals, self._may_be_absent, self.period, self._give_up_after
        )
        meters = [*self.system.inputs, *self.system.measurements]
        spikes = [self.signals[each.name].spike if each.name in self.signals else 0.0 for each in meters]
        self._monitor = Monitor(self._tracker, spikes[len(self.system.inputs) :], self._rules.mismatch)
        self._hindsight = Hindsight(self._tracker, spikes)
        span = self._rules.sample_buffer or _BUFFER_PERIODS * self.period
        self._journal = Journal(self._tracker, span, self._wiring.lag)
        self._track: Track | None = None
        self._parameters = self.system.nominal_parameters
        self._warm_up = WarmUp(self.observer, self._warm_up_length)
        self._advice: list[Any] = [None] * len(self._publication.advisors)
        charges = [name for name in self.signals if name in self.model.parameters]
        signalled = BATCH_SIGNAL in self.signals
        self._batches = (
            Batches(charges, signalled=signalled, period=self.period) if self.model.batch else None
        )

    def twin(self) -> Self:
        """A new sensor like this one was when it was built. They share their compiled equations."""
        other = copy.copy(self)
        other._begin()
        return other

    def step(self, frame: Frame) -> Result:
        """Advance to the frame's time, which must be later than the last one."""
        now = frame.time
        if not math.isfinite(now) or (self.time is not None and now <= self.time):
            raise InputError(f"time must move forward, but {now} follows {self.time}")
        dt, self.time = 0.0 if self.time is None else now - self.time, now
        inputs, readings, findings = self._wiring.take(frame)
        if self._batches:
            findings += self._follow_batch(self._batches, now)
        if self._publication.can_shut_down and not np.isnan(inputs).any():
            findings += self._publication.shut_down(self._track, inputs, self._parameters)
        report = None
        innovations: dict[str, float] = {}
        if not (findings and any(finding.rule in _RESTING for finding in findings)):
            try:
                report = self._estimate(now, inputs, readings, findings, innovations)
            except Exception as error:  # a user's model and the solvers can raise anything
                findings.append(Finding("diverged", str(error) or type(error).__name__))
                self._restart()
                self._warm_up.diverged(now)
                if self._batches:
                    self._batches.doubt("the estimator restarted in the middle of the batch")
        result = self._publication.result(
            now, dt, report, findings, self._wiring.verdicts, innovations, self._parameters, self._advice
        )
        if self._batches:
            self._batches.note(result)
        return result

    def reset(self) -> None:
        """Forget all that was learned, and start again from the initial values at the next step."""
        self._restart()
        self._advice = [None] * len(self._advice)
        if self._batches:
            self._batches.doubt("the sensor was reset in the middle of the batch")

    def add_sample(self, sample: Sample) -> SampleRecord:
        """Accept a laboratory result. It is applied at its own time during this call or the next steps."""
        known = [each.name for each in self.variables if each.kind != "advice"]
        if sample.variable not in known:
            raise InputError(unknown("variable", sample.variable, known))
        if not math.isfinite(sample.value + sample.taken_at) or not (
            sample.sd is None or 0 < sample.sd < math.inf
        ):
            raise InputError("a sample needs a finite value and time, and an sd above zero")
        key = self._journal.add(sample._replace(value=float(sample.value)), self.time or 0.0)
        return self._after_sample_change(key)

    def withdraw_sample(self, key: str, /) -> SampleRecord:
        """Undo a sample, by the id that `add_sample` gave."""
        self._journal.withdraw(key)
        return self._after_sample_change(key)

    @property
    def samples(self) -> list[SampleRecord]:
        return list(self._journal.records.values())

    def start_batch(self, parameters: Mapping[str, float | str] | None = None) -> None:
        """End the running batch and start another at the next step, with these parameters."""
        batches, changed = self._batch_mode(), tuned(self.model, parameters=parameters or {}).parameters
        batches.start({name: changed[name].value for name in parameters or {}}, self.time)

    def end_batch(self) -> None:
        self._batch_mode().end(self.time)

    @property
    def batch(self) -> Batch | None:
        """The running batch."""
        return self._batches.current() if self._batches else None

    @property
    def last_batch(self) -> Batch | None:
        """The summary of the batch that ended last."""
        return self._batches.last if self._batches else None

    def save(self) -> dict[str, bytes]:
        """A checkpoint in named parts. A part that has not changed since the last one is the same object."""
        return checkpoint.save(self)

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Resume from a checkpoint. One that does not fit raises `InputError` and changes nothing."""
        other = self.twin()
        checkpoint.restore(other, parts)
        vars(self).update(vars(other))

    def _restart(self) -> None:
        self._track = None
        self._warm_up.forget()
        self._journal.restart(None)
        self._monitor.restart()

    def _estimate(
        self,
        now: float,
        inputs: Array,
        readings: Array,
        findings: list[Finding],
        innovations: dict[str, float],
    ) -> Report:
        """Adds to `findings` and fills `innovations`."""
        before, tracker, monitor = self._track, self._tracker, self._monitor
        used, disputed = readings, []
        blind = bool(findings) and any(finding.rule in _BLIND for finding in findings)
        if monitor.findings.drifting:
            used = self._wiring.without(
                readings, monitor.findings.drifting, "drifting: it disagrees with the others"
            )
            names = ", ".join(f"{monitor.names[row]} (drifting)" for row in monitor.findings.drifting)
            findings.append(Finding("measurement_dropped", names))
        if before is None:
            track, step = tracker.start(now, inputs, used, self._parameters)
            scores = [math.nan] * len(used)
            self._warm_up.start(now)
            self._journal.restart(track)
        else:
            track, step = tracker.advance(before, now, inputs, used)
            scores, gap = monitor.scores(step), now - before.time > tracker.longest_step
            if not gap and (spikes := monitor.spikes(scores)):
                disputed = self._hindsight.steady(self._journal, spikes, used, step)
                used = self._wiring.without(used, spikes, "spike")
                track, step = tracker.advance(before, now, inputs, used)
                scores = monitor.scores(step)
            if gap or blind:
                self._warm_up.blind(before.time, now)
            elif monitor.is_gross:
                self._warm_up.grossly_mismatched(before.time, now)
            track = self._journal.record(track, used)
        report = tracker.report(track)
        self._track = track
        mismatched = monitor.observe(scores, readings, track, report, innovations) or disputed
        if disputed or monitor.is_uneasy or self._batches or self._journal.undoing:
            findings += self._weigh_mismatch(track, mismatched)
        if step.problem:
            findings.append(Finding("estimator", step.problem))
        if now < self._warm_up.ends_at and not blind and not monitor.findings.drifting:
            findings.append(Finding("warming_up"))
        return report

    def _weigh_mismatch(self, track: Track, mismatched: list[str]) -> list[Finding]:
        monitor, journal = self._monitor, self._journal
        if monitor.is_uneasy and self._hindsight.review(journal, monitor, track.time):
            if monitor.is_gross:
                self._warm_up.repaired(track.time)
            monitor.explain()
        if journal.undoing:
            return [Finding("false_readings", ", ".join(journal.undoing))]
        if mismatched:
            self._tracker.check_parameters(track)
            if track.time < self._warm_up.recovered_at and monitor.has_jumped:
                raise DivergenceError("it may have restarted from false readings")
            return [Finding("model_mismatch", ", ".join(mismatched))]
        if self._batches and monitor.has_been_gross:  # what a batch's totals have taken in never washes out
            return [Finding("model_mismatch", "the earlier part of this batch")]
        return []

    def _after_sample_change(self, key: str) -> SampleRecord:
        if self._track:
            try:
                self._track = self._journal.catch_up(self._track)
            except Exception:  # a confirmed absurdity; the next step starts afresh
                self._restart()
        return self._journal.records[key]

    def _batch_mode(self) -> Batches:
        if not self._batches:
            raise InputError(f"model {self.model.name!r} does not run in batches")
        return self._batches

    def _follow_batch(self, batches: Batches, now: float) -> list[Finding]:
        starting = batches.follow(now, self._wiring.verdicts)
        if batches.running is None:
            return [Finding("shut_down", "no batch is running")]
        if starting:
            self._restart()
            self._advice = [None] * len(self._advice)
            values = batches.running.parameters
            self._parameters = np.array(
                [values.get(each.name, each.value) for each in self.system.parameters], dtype=float
            )
        elif self._track is None and now - (batches.running.started_at or 0.0) > self._tracker.longest_step:
            batches.doubt("signals were missing when the batch started")
        return [Finding("batch_unknown", batches.running.doubt)] if batches.running.doubt else []
