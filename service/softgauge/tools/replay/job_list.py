"""Which jobs a command line means and where each writes, checked before any of them starts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from softgauge.config import Config, SensorConfig, load_config, load_target
from softgauge.config.document import read_document
from softgauge.tools.arguments import target_files
from softgauge.tools.parallel import Failure
from softgauge.tools.replay.job import Outcome, ReplayJob, Work
from softgauge.tools.replay.runs import RunFiles
from softgauge_drivers.files import check_output, is_parquet
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers import ESTIMATORS


def choose_sensors(target: str, names: Sequence[str]) -> tuple[Config, list[SensorConfig]]:
    if "*" in names and Path(target).is_file():
        config = load_config(Path(target))
        return config, list(config.sensors.values())
    chosen: list[str | None] = [name for name in dict.fromkeys(names) if name != "*"]
    loaded = [load_target(target, name) for name in chosen or [None]]
    return loaded[0][0], [sensor for _, sensor in loaded]


def checked_settings(
    settings: DataSettings, pairs: Sequence[str], config: Config, sensors: Sequence[SensorConfig]
) -> DataSettings:
    """Lay `--reference NAME=COLUMN` over the settings, and refuse names that these sensors do not have."""
    references = dict(settings.references)
    for pair in pairs:
        name, _, column = (part.strip() for part in pair.partition("="))
        references[name] = column or name
    estimates = [each.name for sensor in sensors for each in sensor.build().variables]
    signals = [name for sensor in sensors for name in sensor.units]
    columns = [signal.column for sensor in sensors for signal in sensor.signals.values()]
    # The file's own table may also speak of sensors that were not chosen.
    has_others = config.path and len(read_document(config.path)["sensors"]) > len(sensors)
    excused = [*config.data.references, *config.data.on_change] if has_others else []
    for name in references:
        if name not in (*estimates, *excused):
            raise InputError(f"references: {unknown('estimate', name, dict.fromkeys(estimates))}")
    for name in settings.on_change:
        if name not in ("*", *signals, *columns, *excused):
            raise InputError(f"on_change: {unknown('signal', name, dict.fromkeys(signals))}")
    return settings.model_copy(update={"references": references})


def input_files(config: Config, sensors: Sequence[SensorConfig], runs: Sequence[RunFiles]) -> list[Path]:
    """Everything that a command on these runs reads, and so must not write."""
    data = [path for run in runs for path in run.paths + run.samples]
    if absent := [path for path in dict.fromkeys(data) if not path.exists()]:
        raise InputError("\n".join(f"there is no file {path}" for path in absent))
    return [*data, *target_files(config, sensors)]


def plan_jobs(
    config: Config,
    sensors: Sequence[SensorConfig],
    runs: Sequence[RunFiles],
    work: Work,
    out: Path,
    report: Path | None,
    *,
    as_folder: bool,
) -> list[ReplayJob]:
    if stray := [kind for kind in work.estimators if kind not in ESTIMATORS]:
        raise InputError(f"--estimator: {unknown('estimator', stray[0], ESTIMATORS)}")
    inputs = input_files(config, sensors, runs)
    if as_folder := as_folder or len(sensors) * len(runs) > 1:
        _make_folder(out)
    if report:
        check_output(report, inputs)
    jobs = []
    for run in runs:
        for sensor in sensors:
            names = [run.name] * (len(runs) > 1 or len(sensors) == 1) + [sensor.name] * (len(sensors) > 1)
            path = out / f"{'.'.join(names)}.csv" if as_folder else out
            check_output(path, inputs, table=True)
            if report and report.resolve() == path.resolve():
                raise InputError(f"the estimates and the report cannot both go to {report}")
            target = str(config.path.absolute()) if config.path else sensor.reference
            jobs.append(ReplayJob(target, sensor.name, run, path, work, sensor))
    return jobs


def raise_failures(jobs: Sequence[ReplayJob], results: Sequence[Outcome | Failure]) -> None:
    failed = [(job, each) for job, each in zip(jobs, results, strict=True) if not isinstance(each, Outcome)]
    if len(jobs) == len(failed) == 1:
        raise failed[0][1]
    if failed:
        kind = InputError if all(isinstance(error, InputError) for _, error in failed) else OperationError
        lines = [f"{job.sensor} on {job.run.name}: {error}" for job, error in failed]
        raise kind("\n".join([f"{len(failed)} of {len(jobs)} replays failed", *lines]))


def _make_folder(out: Path) -> None:
    if not out.is_dir() and (out.exists() or out.suffix.lower() == ".csv" or is_parquet(out)):
        raise InputError(f"each run and sensor gets a file of its own, so --out must be a folder, not {out}")
    out.mkdir(parents=True, exist_ok=True)


def for_elsewhere(job: ReplayJob) -> ReplayJob:
    """With absolute paths, since a worker on a cluster has its own working folder."""
    paths, samples = ([path.absolute() for path in group] for group in (job.run.paths, job.run.samples))
    return replace(job, run=replace(job.run, paths=paths, samples=samples), out=job.out.absolute())
