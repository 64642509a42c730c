"""The whole of `softgauge calibrate`: read, fit, validate, write."""

from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from softgauge.config import Config, SensorConfig, load_config
from softgauge.tools.calibrate import report
from softgauge.tools.calibrate.document import calibrated_text, starting_text
from softgauge.tools.calibrate.records import CalibrationRequest, RecordedRun, read_records
from softgauge.tools.calibrate.validation import validated
from softgauge.tools.parallel import Workers
from softgauge.tools.progress import Progress
from softgauge_drivers.files import write_whole
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.calibration.fit import calibrate
from softgauge_estimators.calibration.problem import Mapper
from softgauge_estimators.calibration.results import Changes
from softgauge_estimators.errors import InputError

_WORTH_WORKERS = 10.0
"""Seconds of work after which starting other processes pays."""


def study(
    config: Config,
    sensor: SensorConfig,
    request: CalibrationRequest,
    settings: DataSettings,
    workers: Workers,
    progress: Progress,
    *,
    fit: Sequence[str],
    per_run: Sequence[str],
) -> dict[str, Any]:
    """Writes the new configuration and returns the summary."""
    if not 0 <= request.hold_back < 1:
        raise InputError(f"--hold-back must be at least 0 and less than 1, not {request.hold_back:g}")
    records = read_records(config, sensor, request, settings, progress)
    fitted = [each for each in records if each.fitted_steps]
    wired = list(dict.fromkeys(name for each in fitted for name in each.prepared.signals))
    text = starting_text(config, sensor, wired)
    if config.path:  # a mistake elsewhere in the file is better found before the fit than after it
        load_config(request.out, calibrated_text(text, config, sensor, request.out, {}, wired=wired))

    calibration = calibrate(
        [each.for_fit() for each in fitted],
        fit,
        per_run,
        given=[name for each in records for name in each.source.values],
        mapper=_mapper(workers),
        progress=progress,
    )
    validation = validated(records, calibration, progress)
    text = calibrated_text(
        text,
        config,
        sensor,
        request.out,
        _with_settings(validation.changes, request.values, fitted[0]),
        wired=wired,
        sample_sds=validation.sample_sds,
        runs=[each.source.name for each in fitted],
        intervals={
            each.unknown.name: (each.low, each.high)
            for each in calibration.fitted
            if each.unknown.kind == "value" and not each.unknown.per_run
        },
    )
    load_config(request.out, text)
    write_whole(request.out, text)
    return report.summary(sensor, records, calibration, validation, request.out)


def _with_settings(changes: Changes, values: Sequence[str], record: RecordedRun) -> Changes:
    """A parameter that `--set` gives for all runs is part of what was fitted and validated."""
    parameters, names = record.prepared.model.parameters, [text.partition("=")[0].strip() for text in values]
    settings = {
        name: {"value": parameters[name].value} | changes["parameters"].get(name, {})
        for name in names
        if name in parameters and not any(other.endswith(f":{name}") for other in names)
    }
    return changes | {"parameters": changes["parameters"] | settings}


def _mapper(workers: Workers) -> Mapper:
    spent = 0.0

    def run(work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        nonlocal spent
        if workers.scheduler or (spent > _WORTH_WORKERS and min(workers.count, len(jobs)) > 1):
            outcomes = dict(workers.outcomes(work, jobs))
            return [outcomes[index] for index in range(len(jobs))]
        began, found = monotonic(), [work(job) for job in jobs]
        spent += monotonic() - began
        return found

    return run
