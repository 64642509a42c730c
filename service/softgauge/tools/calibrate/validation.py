"""The sensor before and after, stepped as `replay` steps it. It is given no reference and no sample."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from softgauge.tools.calibrate.records import RecordedRun
from softgauge.tools.progress import Progress
from softgauge.tools.replay.scoring import Errors, Score, Whiteness
from softgauge.tools.replay.stepping import Stepper
from softgauge_drivers.historian.series import Series
from softgauge_estimators.calibration.results import Calibration, applied
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.readings import Frame, Quality
from softgauge_estimators.sensor.sensor import Sensor

FIT, VALIDATION = "fit", "validation"
BEFORE, AFTER, MODEL_ALONE = "before", "after", "model_alone"
_ENOUGH_COVERAGE = 0.9


def validated(
    records: Sequence[RecordedRun], calibration: Calibration, progress: Progress
) -> tuple[Calibration, list[dict[str, Any]]]:
    """The calibration to write, and its scores. Its band is narrowed only if data kept out allows it."""
    narrowed = calibration.narrowed(records[0].prepared.model)
    if narrowed != calibration and any(
        each.references and each.fitted_steps < each.steps for each in records
    ):
        found = _scores(records, narrowed, progress)
        held = [score for each in found if each["used_for"] == VALIDATION for score in each[AFTER]["scores"]]
        shares = [each["coverage"] for each in held if each["coverage"] is not None]
        if shares and min(shares) >= _ENOUGH_COVERAGE:
            return narrowed, found
    return calibration, _scores(records, calibration, progress)


def _scores(
    records: Sequence[RecordedRun], calibration: Calibration, progress: Progress
) -> list[dict[str, Any]]:
    """An entry for the fitted part of each run, and one for the part that was kept out."""
    entries: list[dict[str, Any]] = []
    for number, record in enumerate(records):
        prepared = record.prepared
        model, signals = applied(calibration.changes, prepared.model, prepared.signals, calibration.own)
        sensors = {BEFORE: prepared.sensor(), AFTER: prepared.config.build(model=model, signals=signals)}
        if record.references:
            sensors[MODEL_ALONE] = prepared.config.build(BASELINE, model=model, signals=signals)
        parts: dict[str, dict[str, Any]] = {}
        for index, (stage, sensor) in enumerate(sensors.items()):
            progress("validating", (number + index / len(sensors)) / len(records))
            stepper = Stepper(sensor, prepared.events, [], innovations=True)
            for use, windows in _parts(record):
                about = {"run": record.source.name, "used_for": use, "steps": sum(map(len, windows))}
                parts.setdefault(use, about)[stage] = _scored(record, sensor, stepper, windows)
        entries += parts.values()
    return entries


def _parts(record: RecordedRun) -> Iterator[tuple[str, list[list[Frame]]]]:
    fitted, held, left = [], [], record.fitted_steps
    for window in record.windows:
        fitted.append(window[:left])
        held.append(window[left:])
        left = max(0, left - len(window))
    for use, windows in ((FIT, fitted), (VALIDATION, held)):
        if any(windows):
            yield use, list(filter(None, windows))


def _scored(
    record: RecordedRun, sensor: Sensor, stepper: Stepper, windows: list[list[Frame]]
) -> dict[str, Any]:
    names = [each.name for each in sensor.variables]
    errors = {name: Errors() for name in record.references if name in names}
    whiteness, qualities = {name: Whiteness() for name in stepper.measurements}, Counter[Quality]()
    for frames in windows:
        stretch = stepper.advance(frames)
        qualities.update(stretch.qualities)
        for name in errors:  # a score for each window, or it would interpolate across the gaps between them
            score = Score(names.index(name), Series.of(name, *record.references[name][:2]))
            score.errors = errors[name]
            score.add(stretch)
        for column, each in enumerate(whiteness.values()):
            each.add(stretch.innovations[:, column])
    return {
        "quality": {quality.value: qualities[quality] for quality in Quality},
        "scores": [
            {"variable": name, "unit": sensor.variables[names.index(name)].unit} | each.summary()
            for name, each in errors.items()
        ],
        "innovations": {name: each.summary() for name, each in whiteness.items()},
    }
