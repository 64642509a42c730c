"""One sensor over one run: the unit of work, here or on a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from softgauge.config import SensorConfig, load_target
from softgauge.config.display import DisplayUnit, variable_display
from softgauge.tools.progress import Progress, quietly
from softgauge.tools.replay.estimator_run import MODEL_ALONE, EstimatorRun, Traces, run_trace
from softgauge.tools.replay.output import output_table
from softgauge.tools.replay.prepare import Prepared, prepare
from softgauge.tools.replay.runs import RunFiles
from softgauge.tools.replay.scoring import last_value_errors
from softgauge.tools.replay.traces import Trace
from softgauge_drivers.files import is_parquet
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_drivers.historian.writer import table_file
from softgauge_estimators.native.jit import compiling
from softgauge_estimators.sensor.blocks import Rows
from softgauge_estimators.sensor.laboratory.record import Record

LAST_VALUE = "last lab value"
_SPARSE_PERIODS = 5
_SLOW_BLOCK_ROWS = 100
"""For a slow estimator, so that the progress bar keeps moving."""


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
    """Names its sensor by target and name, so that another process can load it."""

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
class Outcome:
    """The summary of a replay, as `--json` prints it, and what the report needs beside that."""

    summary: dict[str, Any]
    form: TimeForm
    headline: str | None
    displays: dict[str, DisplayUnit]
    traces: list[Traces]
    references: dict[str, Trace]
    sample_errors: dict[str, Trace]
    """The first estimator's: the error at each applied sample, and half its 95 % band."""


def replay(job: ReplayJob, progress: Progress = quietly) -> Outcome:
    work = job.work
    with compiling("on_demand" if work.compile else "off"):
        config = job.loaded or load_target(job.target, job.sensor)[1]
        prepared = prepare(config, job.run, work.settings, progress)
        references = _sampled(prepared) | prepared.references
        estimators: list[str | None] = [*work.estimators] or [None]
        estimators += [MODEL_ALONE] * work.report
        runs = [EstimatorRun(prepared, each, references, report=work.report) for each in estimators]
        _write_estimates(job, prepared, runs, progress)
    validation = runs[0].playback.validation() if work.report else {}
    return Outcome(
        _summary(job, prepared, runs, references),
        prepared.timeline.form,
        config.model.headline,
        {each.name: variable_display(config, each) for run in runs for each in run.sensor.variables},
        [each.traces for each in runs if each.traces],
        {name: _reference_trace(prepared, series) for name, series in references.items() if work.report},
        {name: _error_trace(prepared, record) for name, record in validation.items() if record.count},
    )


def _write_estimates(
    job: ReplayJob, prepared: Prepared, runs: list[EstimatorRun], progress: Progress
) -> None:
    """The estimators take each block in turn, and the first one's results are written."""
    timeline = prepared.timeline
    time_column = timeline.form.typed if is_parquet(job.out) else timeline.form.format
    judged = {each.name for advisor in prepared.config.advisors for each in advisor.variables}
    variables = runs[0].sensor.variables
    blocks = timeline.blocks()
    if any(each.sensor.observer.is_slow for each in runs):
        blocks = _shortened(blocks)
    done = 0
    with table_file(job.out) as append:
        for rows in blocks:
            block, *_ = [each.advance(rows) for each in runs]
            append(output_table(time_column(rows.times), block, variables, judged, reasons=job.work.reasons))
            done += len(rows.times)
            progress("estimating", done / len(timeline))


def _shortened(blocks: Iterator[Rows]) -> Iterator[Rows]:
    for rows in blocks:
        for first in range(0, len(rows.times), _SLOW_BLOCK_ROWS):
            yield rows.part(slice(first, first + _SLOW_BLOCK_ROWS))


def _summary(
    job: ReplayJob, prepared: Prepared, runs: list[EstimatorRun], references: dict[str, Series]
) -> dict[str, Any]:
    config = prepared.config
    timeline = prepared.timeline
    return {
        "run": job.run.name,
        "sensor": config.name,
        "model": config.model.name,
        "files": [str(path) for path in job.run.paths],
        "out": str(job.out),
        "start": timeline.form.text(timeline.start),
        "end": timeline.form.text(timeline.end),
        "period": config.period,
        "steps": len(timeline),
        "set": job.run.values,
        "notes": prepared.notes,
        "estimators": [each.summary() for each in runs if not each.is_baseline],
        "samples": [
            {"place": each.place, "variable": each.sample.variable, "value": each.sample.value}
            | {"taken_at": timeline.form.text(each.sample.taken_at), "status": status, "reason": reason}
            for each, status, reason in runs[0].playback.outcomes()
        ],
        "scores": [row for name in references for row in _scores(prepared, name, references[name], runs)],
    }


def _sampled(prepared: Prepared) -> dict[str, Series]:
    """Samples as references, each compared with an estimate made before it was reported."""
    points: dict[str, dict[float, float]] = {}
    for delivery in prepared.deliveries:
        sample = delivery.sample
        time = min(sample.taken_at, delivery.reported_at - 2 * prepared.config.period)
        points.setdefault(sample.variable, {})[time] = sample.value
    return {name: Series.of(name, *zip(*sorted(each.items()), strict=True)) for name, each in points.items()}


def _scores(
    prepared: Prepared, name: str, reference: Series, runs: list[EstimatorRun]
) -> list[dict[str, Any]]:
    errors = {each.label: each.scores[name].errors for each in runs if name in each.scores}
    if not errors:  # such as a learned parameter, under an estimator that learns none
        return []
    span = prepared.timeline.start, prepared.timeline.end
    held = {each.delivery for each in runs[0].playback.outcomes() if each.status == "held"}
    believed = [each for each in prepared.deliveries if each.sample.variable == name and each not in held]
    if lab := [(each.reported_at, each.sample.value) for each in believed]:
        reported_at, values = np.array(lab).T
        errors[LAST_VALUE] = last_value_errors(reference, reported_at, values, *span)
    elif reference.spacing > _SPARSE_PERIODS * prepared.config.period:
        good = reference.points[reference.points["verdict"] == 0]
        errors[LAST_VALUE] = last_value_errors(reference, good["time"], good["value"], *span)
    about = {"variable": name, "unit": next(each.units[name] for each in runs if name in each.units)}
    about["reference"] = reference.title if name in prepared.references else "samples"
    return [about | {"estimator": label} | each.summary() for label, each in errors.items()]


def _reference_trace(prepared: Prepared, reference: Series) -> Trace:
    trace = run_trace(prepared, 1)
    for block in reference.blocks():
        good = block[block["verdict"] == 0]
        trace.add(good["time"], good["value"][:, None])
    return trace


def _error_trace(prepared: Prepared, record: Record) -> Trace:
    trace = run_trace(prepared, 2)
    rows = np.array([(each.taken_at, each.error, each.limit) for each in record.scores if not each.is_held])
    trace.add(rows[:, 0], rows[:, 1:])
    return trace
