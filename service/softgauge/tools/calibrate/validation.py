"""The sensor before and after, stepped as `replay` steps it, and the settings that this decides."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from softgauge.tools.calibrate.passes import FIT, VALIDATION, Comparison, Pass, passes_of
from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.progress import Progress
from softgauge_estimators.calibration.results import Calibration, Changes, applied
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.sensor.laboratory.record import BAND_SD

BEFORE = "before"
AFTER = "after"
WITH_SAMPLES = "with_samples"
MODEL_ALONE = "model_alone"
_ENOUGH_COVERAGE = 0.9
_WIDENINGS = (1.5, 2.0, 3.0, 5.0, 10.0, 30.0)
_HARMLESS_RMSE_RATIO = 1.02
"""With samples over without. It leaves room for other data under the 5 % that samples may ever cost."""
_SAMPLE_SD_FACTORS = (1, 3, 10, 30, 100)


class Validation(NamedTuple):
    """What is to be written, and how the sensor does with it."""

    changes: Changes
    widening: float
    """Of the fit's uncertainty. It is infinite if the stated sds stay."""
    sample_sds: dict[str, float]
    sample_sd_factor: float
    """By how much the fitted sds of samples were raised, so that samples do no harm."""
    runs: list[dict[str, Any]]
    """An entry for the fitted part of each run, and one for the part that was kept out."""


def validated(records: Sequence[RecordedRun], calibration: Calibration, progress: Progress) -> Validation:
    scatters = {e.unknown.subject: e.value for e in calibration.fitted if e.unknown.kind == "scatter"}

    def changes(widening: float) -> Changes:
        return calibration.stated(records[0].prepared.model, widening)

    def stepped(
        widening: float,
        estimator: Mapping[str, Any] | None = None,
        sample_sds: Mapping[str, float] | None = None,
    ) -> list[Pass]:
        found = []
        for record in records:
            config = record.prepared.config
            model, signals = applied(
                changes(widening), record.prepared.model, record.prepared.signals, calibration.own
            )
            if sample_sds:
                quality = config.quality.model_copy(
                    update={"sample_sd": {**config.quality.sample_sd, **sample_sds}}
                )
                config = replace(config, quality=quality)
            sensor = config.build(estimator, model=model, signals=signals)
            found += passes_of(record, sensor, scatters, with_samples=sample_sds is not None)
        return found

    progress("validating", 0)
    stages = {
        BEFORE: [each for record in records for each in passes_of(record, record.sensor.twin(), scatters)]
    }
    progress("validating", 0.25)
    has_references = any(
        len(each.errors) for one in _judged(stages[BEFORE]) for each in one.comparisons.values()
    )
    if has_references and calibration.uncertainty.names:
        widening, stages[AFTER] = _least_widening(stepped)
    else:
        widening = math.inf
        stages[AFTER] = stepped(widening)
    progress("validating", 0.5)
    sample_sds, factor = calibration.sample_sds, 1
    if any(record.deliveries for record in records):
        for factor in _SAMPLE_SD_FACTORS if sample_sds else (1,):
            sample_sds = {name: float(f"{factor * sd:.3g}") for name, sd in calibration.sample_sds.items()}
            stages[WITH_SAMPLES] = stepped(widening, None, sample_sds)
            if _worst_ratio(stages[WITH_SAMPLES], stages[AFTER]) <= _HARMLESS_RMSE_RATIO:
                break
    progress("validating", 0.75)
    if any(record.references for record in records):
        stages[MODEL_ALONE] = stepped(widening, BASELINE)
    runs = [
        {"run": row[0].run, "used_for": row[0].used_for, "steps": row[0].steps}
        | {stage: each.summary for stage, each in zip(stages, row, strict=True)}
        for row in zip(*stages.values(), strict=True)
    ]
    return Validation(changes(widening), widening, sample_sds, factor, runs)


def _least_widening(stepped: Callable[[float], list[Pass]]) -> tuple[float, list[Pass]]:
    """The least factor on the fit's uncertainty with which the band holds the references."""

    def holds(found: dict[str, Comparison], variances: Mapping[str, Array] | None = None) -> bool:
        shares = []
        for name, each in found.items():
            variance = each.sds**2 if variances is None else variances[name]
            limits = BAND_SD * np.sqrt(variance)
            if np.isfinite(limits).any():
                shares.append(np.mean((np.abs(each.errors) <= limits)[np.isfinite(limits)]))
        return bool(shares and min(shares) >= _ENOUGH_COVERAGE)

    narrow = stepped(1.0)
    if holds(once := _pooled(_judged(narrow))):
        return 1.0, narrow
    # A variance is linear in the factor's square, so two passes foretell the others.
    twice = _pooled(_judged(stepped(2.0)))
    for widening in _WIDENINGS if all(len(e.sds) == len(twice[n].sds) for n, e in once.items()) else ():
        share = (widening**2 - 1) / 3
        if holds(once, {n: e.sds**2 + share * np.abs(twice[n].sds ** 2 - e.sds**2) for n, e in once.items()}):
            if holds(_pooled(_judged(wider := stepped(widening)))):
                return widening, wider
            break
    return math.inf, stepped(math.inf)


def _judged(passes: Sequence[Pass]) -> Sequence[Pass]:
    """The data that was kept out, if there is any."""
    return [each for each in passes if each.used_for == VALIDATION] or passes


def _pooled(passes: Sequence[Pass]) -> dict[str, Comparison]:
    parts: dict[str, list[Comparison]] = {}
    for each in passes:
        for name, comparison in each.comparisons.items():
            parts.setdefault(name, []).append(comparison)
    return {name: Comparison.joined(each) for name, each in parts.items()}


def _worst_ratio(passes: Sequence[Pass], others: Sequence[Pass]) -> float:
    """Of their RMSEs, over the variables, on the fitted data and on that kept out."""
    ratios = [1.0]
    for use in (FIT, VALIDATION):
        ours, theirs = (_pooled([each for each in side if each.used_for == use]) for side in (passes, others))
        for name, each in ours.items():
            if len(each.errors) and theirs[name].errors.any():
                ratios.append(math.sqrt(np.mean(each.errors**2) / np.mean(theirs[name].errors ** 2)))
    return max(ratios)
