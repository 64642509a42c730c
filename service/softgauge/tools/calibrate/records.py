"""The runs of a calibration, and which of their steps are fitted and which kept for validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from softgauge.config import Config, SensorConfig
from softgauge.tools.calibrate.references import LabSchedule, references_of
from softgauge.tools.progress import Progress
from softgauge.tools.replay import runs as files
from softgauge.tools.replay.job_list import input_files
from softgauge.tools.replay.prepare import Prepared, prepare
from softgauge_drivers.files import check_output
from softgauge_drivers.historian.frames import StepGrid
from softgauge_drivers.historian.samples import Delivery
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.table import counted
from softgauge_estimators.calibration.fit import affordable_steps
from softgauge_estimators.calibration.segments import Reference, Run
from softgauge_estimators.errors import InputError
from softgauge_estimators.sensor.blocks import Rows
from softgauge_estimators.sensor.sensor import Sensor

_MOST_WINDOWS = 10
_BATCH_STEPS = 50_000
_FEWEST_STEPS = 10
_STEPS_INTO_SILENCE = 20
"""Enough for the fit to see a break, and for the sensor to see that its signals are gone."""


@dataclass
class CalibrationRequest:
    """What the command line says of the data."""

    data: Sequence[Path]
    validate: Sequence[Path]
    out: Path
    each: bool
    values: Sequence[str]
    samples: Sequence[str]
    hold_back: float
    max_steps: int | None
    schedule: LabSchedule


@dataclass
class RecordedRun:
    """The steps of one run that are used."""

    source: files.RunFiles
    prepared: Prepared
    sensor: Sensor
    """As it is before the calibration. Its twins share what it has compiled."""
    blocks: list[Rows]
    """There are gaps in them if the run is too long to take whole."""
    references: dict[str, Reference]
    deliveries: list[Delivery]
    """The samples, on the schedule to tune for."""
    fitted_steps: int
    """The steps from here on are kept out of the fit."""

    @property
    def steps(self) -> int:
        return sum(len(each.times) for each in self.blocks)

    def parts(self) -> tuple[list[Rows], list[Rows]]:
        """The blocks to fit, and those kept out."""
        fitted, held = [], []
        left = self.fitted_steps
        for rows in self.blocks:
            fitted += [rows.part(slice(left))] if left else []
            held += [rows.part(slice(left, None))] if left < len(rows.times) else []
            left = max(0, left - len(rows.times))
        return fitted, held

    def for_fit(self) -> Run:
        actions = [(event.time, event.apply) for event in self.prepared.events]
        return Run(self.source.name, self.sensor, self.parts()[0], self.references, actions)


def read_records(
    config: Config,
    sensor: SensorConfig,
    request: CalibrationRequest,
    settings: DataSettings,
    progress: Progress,
) -> list[RecordedRun]:
    def read(each: bool) -> list[RecordedRun]:
        fitted, validated = _sources(request, each)
        check_output(request.out, input_files(config, [sensor], fitted + validated))
        records = [_record(sensor, run, settings, request, progress) for run in fitted + validated]
        if validated:
            return [*records[: len(fitted)], *(replace(e, fitted_steps=0) for e in records[len(fitted) :])]
        return _held_back(records, request.hold_back)

    try:
        records = read(request.each)
    except InputError as error:
        if request.each or all(
            sum(p.is_file() for p in paths) < 2 for paths in (request.data, request.validate)
        ):
            raise
        try:
            records = read(each=True)
        except InputError as other:
            raise (other if "--each" in str(error) else error) from None
        records[0].prepared.notes.insert(0, "the files are not parts of one run, so each is taken as a run")
    for record in records:
        if 0 < record.fitted_steps < _FEWEST_STEPS:
            steps = counted(record.fitted_steps, "step")
            raise InputError(f"{record.source.name}: too few steps to fit anything ({steps})")
    for name, column in settings.references.items():
        if column != config.data.references.get(name) and not any(name in e.references for e in records):
            raise InputError(f"--reference {name}: the data has no values of {column!r}")
    if request.schedule != LabSchedule() and not any(each.deliveries for each in records):
        needed = "--reference or --samples" if request.schedule.every else "--sample-every or --samples"
        raise InputError(f"a schedule for samples needs {needed}")
    return records


def _sources(request: CalibrationRequest, each: bool) -> tuple[list[files.RunFiles], list[files.RunFiles]]:
    """The runs to fit and those to validate on. `--set` and `--samples` may name runs of either."""
    groups = request.data, request.validate
    names = [
        [run.name for run in files.find_runs(paths, each=each, samples=request.samples)] for paths in groups
    ]
    if twice := set(names[0]) & set(names[1]):
        raise InputError(f"--validate: a run named {min(twice)} is already among those to fit")

    def found(paths: Sequence[Path], others: list[str]) -> list[files.RunFiles]:
        values, samples = (
            [text for text in texts if text.partition(":")[0] not in others]
            for texts in (request.values, request.samples)
        )
        return files.find_runs(paths, each=each, values=values, samples=samples) if paths else []

    fitted, validated = found(request.data, names[1]), found(request.validate, names[0])
    if shared := {p.resolve() for run in fitted for p in run.paths} & {
        p.resolve() for run in validated for p in run.paths
    }:
        raise InputError(f"--validate: {min(shared)} is also among the files to fit")
    return fitted, validated


def _record(
    sensor: SensorConfig,
    run: files.RunFiles,
    settings: DataSettings,
    request: CalibrationRequest,
    progress: Progress,
) -> RecordedRun:
    prepared = prepare(sensor, run, settings, progress)
    with_data = _with_data(prepared)
    candidates = np.flatnonzero(with_data)
    total = len(candidates)
    most = request.max_steps or (_BATCH_STEPS if prepared.model.batch else affordable_steps(sensor.build()))
    count = 1 if total <= most or prepared.model.batch else min(max(most // 1000, 2), _MOST_WINDOWS)
    wanted = np.zeros_like(with_data)
    for window in range(count):
        first = window * (most // count + (total - most) // max(count - 1, 1))
        wanted[candidates[first : first + most // count]] = True
    blocks = []
    for rows in prepared.timeline.blocks():
        own, wanted = np.split(wanted, [len(rows.times)])
        edges = np.flatnonzero(np.diff(own, prepend=False, append=False)).reshape(-1, 2)
        blocks += [rows.part(slice(*each)) for each in edges.tolist()]
    if (steps := sum(len(each.times) for each in blocks)) < total:
        where = (
            f"in {count} spans" if count > 1 else "from the start, since a batch cannot be joined half-way"
        )
        prepared.notes.append(f"using {steps:,} of {total:,} steps, {where}; --max-steps allows more")
    return RecordedRun(
        run, prepared, prepared.sensor(), blocks, *references_of(prepared, settings, request.schedule), steps
    )


def _with_data(prepared: Prepared) -> NDArray[np.bool_]:
    """Of each step, whether it is near data. Days between two files must not use up `--max-steps`."""
    timeline = prepared.timeline
    if not isinstance(timeline, StepGrid) or not (logged := timeline.signals.keys() - timeline.on_change):
        return np.ones(len(timeline), bool)
    longest = max(prepared.signals[name].stale_after or 0.0 for name in logged)
    patience, heard_at, found = longest + _STEPS_INTO_SILENCE * timeline.period, timeline.start, []
    for times, points, news in timeline.chunks():
        heard = np.any([news[name] & np.isfinite(points[name]["value"]) for name in logged], axis=0)
        latest = np.maximum.accumulate(np.where(heard, times, heard_at))
        found.append(times - latest <= patience)
        heard_at = latest[-1]
    return np.concatenate(found)


def _held_back(records: list[RecordedRun], share: float) -> list[RecordedRun]:
    """The last runs, or the end of the only one."""
    if not share:
        return records
    if len(records) == 1:
        return [replace(records[0], fitted_steps=max(1, round((1 - share) * records[0].steps)))]
    kept = len(records) - min(max(1, round(share * len(records))), len(records) - 1)
    return [*records[:kept], *(replace(each, fitted_steps=0) for each in records[kept:])]
