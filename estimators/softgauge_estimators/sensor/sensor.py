"""The one pure step that the service, replay and calibration share."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.advisor import Advisor
from softgauge_estimators.batch.advisors import declared_advisors
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import build_observer
from softgauge_estimators.readings import Frame, Sample
from softgauge_estimators.sensor import checkpoint, tables
from softgauge_estimators.sensor.batches import Batch, Batches
from softgauge_estimators.sensor.blocks import ResultBlock, Rows
from softgauge_estimators.sensor.laboratory.record import Record, Score, records
from softgauge_estimators.sensor.laboratory.samples import sample_id
from softgauge_estimators.sensor.readout import Readout
from softgauge_estimators.sensor.results import Result, SampleRecord
from softgauge_estimators.sensor.settings import QualityRules, SignalRules
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.program import Program
from softgauge_estimators.sensor.stepper import Stepper
from softgauge_estimators.sensor.wiring import check_wiring, wired_system
from softgauge_estimators.units import seconds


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
        may_be_absent = {n for n, each in model.inputs.items() if each.optional and signals is None}
        self.system = wired_system(model, self.signals)
        self.model = self.system.model
        self.observer = build_observer(self.system, estimator or model.estimator, self.period)
        if model.measurements and not self.system.measurements and self.observer.kind != "open_loop":
            raise InputError(
                f"signals: wire at least one of the measurements {', '.join(model.measurements)}"
            )
        rules = quality if isinstance(quality, QualityRules) else QualityRules.parse(quality or {}, "quality")
        self.spec = spec = Specification(self.observer, self.signals, rules, may_be_absent)
        self._advisors = advisors
        self.variables = (*spec.variables, *(variable for each in advisors for variable in each.variables))
        names = [each.name for each in self.variables]
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"{', '.join(sorted(twice))} would be published twice")

        @cache
        def compiled() -> tuple[Program, Readout]:
            """Built at the first use, which checking a configuration never comes to. Twins share it."""
            program = Program(spec)
            return program, Readout(program)

        self._compiled = compiled

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(*self._compiled(), self._advisors, self.variables)

    def twin(self) -> Self:
        """A new sensor like this one was when it was built. They share their compiled equations."""
        other = copy.copy(self)
        vars(other).pop("_stepper", None)
        return other

    @property
    def time(self) -> float | None:
        """Of the last step."""
        return self._stepper.time if self._stepper.time > -math.inf else None

    def step(self, frame: Frame) -> Result:
        """Advance to the frame's time, which must be later than the last one."""
        return self._stepper.step(frame)

    def advance(self, rows: Rows) -> ResultBlock:
        """The same as stepping through these rows one by one."""
        return self._stepper.advance(rows)

    def run(
        self, table: Any, samples: Iterable[Sample | tuple[Sample, float]] = ()
    ) -> dict[str, NDArray[Any]]:
        """Step through every row of a table, and return the results as columns.

        Args:
            table: a column for each signal, in a dict or a frame of pandas or polars. Without a column
                `time`, the rows are a period apart.
            samples: laboratory results, each alone or with the time of its report.
        """
        spec = self.spec
        needed = [each.name for each in spec.channels[spec.inputs] if not each.may_be_absent]
        first_time = 0.0 if self.time is None else self.time + self.period
        rows = tables.table_rows(table, self.signals, needed, first_time, self.period)
        if self.system.measurements and not any(
            each.name in rows.columns for each in self.system.measurements
        ):
            names = ", ".join(each.name for each in self.system.measurements)
            raise InputError(f"table: it needs a column for at least one of the measurements {names}")
        self._stepper.check_times(rows.times)
        reports = [(time, self._checked(sample)) for time, sample in tables.deliveries(samples)]
        return tables.run_table(self.advance, self._deliver, self.variables, rows, reports)

    def reset(self) -> None:
        """Forget all that was learned, and start again from the initial values at the next step."""
        self._stepper.engine.reset()

    def add_sample(self, sample: Sample) -> SampleRecord:
        """Accept a laboratory result. It is applied at its own time during this call or the next steps."""
        estimation = self._stepper.engine.estimation
        with np.errstate(all="ignore"):
            key = estimation.add(self._checked(sample), self.time or 0.0)
        return estimation.samples.records[key]

    def withdraw_sample(self, key: str, /) -> SampleRecord:
        """Undo a sample, by the id that `add_sample` gave."""
        estimation = self._stepper.engine.estimation
        with np.errstate(all="ignore"):
            estimation.withdraw(key)
        return estimation.samples.records[key]

    @property
    def samples(self) -> list[SampleRecord]:
        return list(self._stepper.engine.estimation.samples.records.values())

    @property
    def scores(self) -> list[Score]:
        """Of the samples that it still holds, which are at least the last 200."""
        return list(self._stepper.engine.estimation.samples.scores.values())

    def validation(self) -> dict[str, Record]:
        """The record against the laboratory, for each variable that has had a sample."""
        return records(self.scores)

    def start_batch(self, parameters: Mapping[str, float | str] | None = None) -> None:
        """End the running batch and start another at the next step, with these parameters."""
        batches = self._batch_mode()
        changed = tuned(self.model, parameters=parameters or {}).parameters
        batches.start({name: changed[name].value for name in parameters or {}}, self.time)

    def end_batch(self) -> None:
        self._batch_mode().end(self.time)

    @property
    def batch(self) -> Batch | None:
        """The running batch."""
        return self._batch_mode().current() if self.model.batch else None

    @property
    def last_batch(self) -> Batch | None:
        """The summary of the batch that ended last."""
        return self._batch_mode().last if self.model.batch else None

    def save(self) -> dict[str, bytes]:
        """A checkpoint in named parts. A part that has not changed since the last one is the same object."""
        return checkpoint.save(self._stepper)

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Resume from a checkpoint. One that does not fit raises `InputError` and changes nothing."""
        stepper = self.twin()._stepper
        with np.errstate(all="ignore"):
            checkpoint.restore(stepper, parts)
        self._stepper = stepper

    def _checked(self, sample: Sample) -> Sample:
        known = [each.name for each in self.spec.variables]
        if sample.variable not in known:
            raise InputError(unknown("variable", sample.variable, known))
        has_sd = sample.sd is None or 0 < sample.sd < math.inf
        if not (math.isfinite(sample.value + sample.taken_at) and has_sd):
            raise InputError("a sample needs a finite value and time, and an sd above zero")
        sd = sample.sd and float(sample.sd)
        return Sample(
            sample.variable, float(sample.value), float(sample.taken_at), sd, bool(sample.confirmed)
        )

    def _deliver(self, sample: Sample) -> None:
        """One that cannot be used must not cost the results of a whole run. It may be given again."""
        try:
            self.add_sample(sample)
        except InputError as error:
            refused = SampleRecord(sample_id(sample), sample, "withdrawn", str(error))
            self._stepper.engine.estimation.samples.restore([refused])

    def _batch_mode(self) -> Batches:
        if not (batches := self._stepper.engine.batches):
            raise InputError(f"model {self.model.name!r} does not run in batches")
        return batches
