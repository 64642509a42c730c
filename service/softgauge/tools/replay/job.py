"""One sensor over one run: the unit of work, here or on a cluster."""

from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from softgauge.config import SensorConfig, load_target
from softgauge.tools.progress import Progress, quietly
from softgauge.tools.replay.prepare import Prepared, prepare
from softgauge.tools.replay.runs import RunFiles
from softgauge.tools.replay.scoring import BAND, Score, Whiteness, last_value_errors
from softgauge.tools.replay.stepping import ResultBlock, Stepper
from softgauge.tools.replay.traces import Trace
from softgauge_drivers.files import whole_file
from softgauge_drivers.historian.frames import CHUNK_STEPS
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.native.jit import compiling
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.readings import Quality
from softgauge_estimators.variables import Variable

MODEL_ALONE, LAST_VALUE = "model alone", "last lab value"
_SPARSE_PERIODS = 5
_MOST_REASONS = 8


@dataclass
class Work:
    """What all jobs of one command have in common."""

    settings: DataSettings
    estimators: list[str] = field(default_factory=list)
    """The first one's estimates are written. None at all means the sensor's own."""
    reasons: bool = False
    report: bool = False
    compile: bool = True


@dataclass
class ReplayJob:
    target: str
    sensor: str
    run: RunFiles
    out: Path
    work: Work
    loaded: SensorConfig | None = None
    """Saves loading the target again, in the process that planned the job."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"loaded": None}


@dataclass
class Picture:
    """What the report draws of one estimator."""

    label: str
    variables: list[Variable]
    measurements: list[str]
    values: Trace
    bands: Trace
    """The lower edges of all variables, then the upper ones."""
    innovations: Trace
    qualities: Trace
    """The share of steps with each quality."""


@dataclass
class Outcome:
    summary: dict[str, Any]
    form: TimeForm
    headline: str | None
    pictures: list[Picture]
    references: dict[str, Trace]


class _EstimatorRun:
    """One estimator on its way through the run."""

    def __init__(
        self, prepared: Prepared, estimator: str | None, references: dict[str, Series], work: Work
    ) -> None:
        self.is_baseline = estimator == MODEL_ALONE
        sensor = prepared.sensor(BASELINE if self.is_baseline else estimator)
        self.label = estimator or sensor.observer.kind
        deliveries = [] if self.is_baseline else prepared.deliveries
        self.stepper = Stepper(sensor, prepared.events, deliveries, innovations=work.report)
        names, measurements = [each.name for each in sensor.variables], self.stepper.measurements
        self.scores = {
            name: Score(names.index(name), each) for name, each in references.items() if name in names
        }
        self.units = {each.name: each.unit for each in sensor.variables}
        self.whiteness = {name: Whiteness() for name in measurements if work.report}
        sizes = (len(names), 2 * len(names), len(measurements), len(Quality))
        traces = (_trace(prepared, size) for size in sizes)
        self.picture = (
            Picture(self.label, list(sensor.variables), measurements, *traces) if work.report else None
        )

    def note(self, stretch: ResultBlock) -> None:
        for score in self.scores.values():
            score.add(stretch)
        for column, whiteness in enumerate(self.whiteness.values()):
            whiteness.add(stretch.innovations[:, column])
        if picture := self.picture:
            times, values, half = stretch.times, stretch.values, BAND * stretch.sds
            picture.values.add(times, values)
            picture.bands.add(times, np.hstack([values - half, values + half]))
            picture.innovations.add(times, stretch.innovations)
            picture.qualities.add(
                times, (np.array(stretch.qualities)[:, None] == list(Quality)).astype(float)
            )

    def summary(self) -> dict[str, Any]:
        stepper = self.stepper
        return {
            "estimator": self.label,
            "quality": {quality.value: stepper.qualities[quality] for quality in Quality},
            "reasons": dict(stepper.reasons.most_common(_MOST_REASONS)),
            "innovations": {name: each.summary() for name, each in self.whiteness.items()},
        }


def replay(job: ReplayJob, progress: Progress = quietly) -> Outcome:
    config, work = job.loaded or load_target(job.target, job.sensor)[1], job.work
    prepared = prepare(config, job.run, work.settings, progress)
    references = _sampled(prepared) | prepared.references
    estimators: list[str | None] = [*work.estimators] or [None]
    estimators += [MODEL_ALONE] * work.report
    contenders = [_EstimatorRun(prepared, estimator, references, work) for estimator in estimators]
    timeline, frames, done = prepared.timeline, prepared.frames(), 0
    variables = list(contenders[0].stepper.sensor.variables)
    judged = {each.name for advisor in config.advisors for each in advisor.variables}
    size = 100 if any(each.stepper.sensor.observer.is_slow for each in contenders) else CHUNK_STEPS
    with compiling("on_demand" if work.compile else "off"), whole_file(job.out) as stream:
        while done < len(timeline):
            chunk = islice(frames, size) if len(contenders) == 1 else list(islice(frames, size))
            for contender in contenders:
                stretch = contender.stepper.advance(chunk)
                contender.note(stretch)
                if contender is contenders[0]:
                    table = _table(stretch, variables, judged, timeline.form, reasons=work.reasons)
                    stream.write(table.write_csv(include_header=not done).encode())
            done += len(stretch.times)
            progress("estimating", done / len(timeline))
    summary = {
        "run": job.run.name,
        "sensor": config.name,
        "model": config.model.name,
        "files": [str(path) for path in job.run.paths],
        "out": str(job.out),
        "start": timeline.form.text(timeline.start),
        "end": timeline.form.text(timeline.end),
        "period": config.period,
        "steps": done,
        "set": job.run.values,
        "notes": prepared.notes,
        "estimators": [each.summary() for each in contenders if not each.is_baseline],
        "samples": [
            {"place": each.place, "variable": each.sample.variable, "value": each.sample.value}
            | {"taken_at": timeline.form.text(each.sample.taken_at), "status": status, "reason": reason}
            for each, status, reason in contenders[0].stepper.fates()
        ],
        "scores": [
            row for name in references for row in _scores(prepared, name, references[name], contenders)
        ],
    }
    pictures = [each.picture for each in contenders if each.picture]
    drawn = {name: _drawn(prepared, series) for name, series in references.items() if work.report}
    return Outcome(summary, timeline.form, config.model.headline, pictures, drawn)


def _table(
    stretch: ResultBlock, variables: list[Variable], judged: set[str], form: TimeForm, *, reasons: bool
) -> pl.DataFrame:
    """Those that are `judged` have a quality of their own, which can be worse than the sensor's."""
    columns = [form.format(stretch.times), pl.Series("quality", stretch.qualities, pl.String)]
    for index, name in enumerate(each.name for each in variables):
        columns.append(pl.Series(name, stretch.values[:, index], nan_to_null=True))
        columns.append(pl.Series(f"{name}_sd", stretch.sds[:, index], nan_to_null=True))
        if name in judged:
            qualities = stretch.qualities.copy()
            for row, result in stretch.remarks.items():
                qualities[row] = result.qualities[index]
            columns.append(pl.Series(f"{name}_quality", qualities, pl.String))
    for kind in ("reasons", "alerts") if reasons else ():
        texts = {row: "; ".join(getattr(result, kind)) or None for row, result in stretch.remarks.items()}
        columns.append(pl.Series(kind, [texts.get(row) for row in range(len(stretch.times))], pl.String))
    return pl.DataFrame(columns)


def _sampled(prepared: Prepared) -> dict[str, Series]:
    """Samples as references, each compared with an estimate made before it was reported."""
    points: dict[str, dict[float, float]] = {}
    for reported_at, sample, _ in prepared.deliveries:
        time = min(sample.taken_at, reported_at - 2 * prepared.config.period)
        points.setdefault(sample.variable, {})[time] = sample.value
    return {name: Series.of(name, *zip(*sorted(each.items()), strict=True)) for name, each in points.items()}


def _scores(
    prepared: Prepared, name: str, reference: Series, contenders: list[_EstimatorRun]
) -> list[dict[str, Any]]:
    errors = {each.label: each.scores[name].errors for each in contenders if name in each.scores}
    if not errors:  # such as a learned parameter, under an estimator that learns none
        return []
    span = prepared.timeline.start, prepared.timeline.end
    held = {fate.delivery for fate in contenders[0].stepper.fates() if fate.status == "held"}
    believed = [each for each in prepared.deliveries if each.sample.variable == name and each not in held]
    if lab := [(each.reported_at, each.sample.value) for each in believed]:
        reported_at, values = np.array(lab).T
        errors[LAST_VALUE] = last_value_errors(reference, reported_at, values, *span)
    elif reference.spacing > _SPARSE_PERIODS * prepared.config.period:
        good = reference.points[reference.points["verdict"] == 0]
        errors[LAST_VALUE] = last_value_errors(reference, good["time"], good["value"], *span)
    about = {"variable": name, "unit": next(each.units[name] for each in contenders if name in each.units)}
    about["reference"] = reference.title if name in prepared.references else "samples"
    return [about | {"estimator": label} | each.summary() for label, each in errors.items()]


def _trace(prepared: Prepared, columns: int) -> Trace:
    return Trace(prepared.timeline.start, prepared.timeline.end, prepared.config.period, columns)


def _drawn(prepared: Prepared, reference: Series) -> Trace:
    trace = _trace(prepared, 1)
    for block in reference.blocks():
        good = block[block["verdict"] == 0]
        trace.add(good["time"], good["value"][:, None])
    return trace
