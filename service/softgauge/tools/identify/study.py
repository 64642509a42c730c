"""Reading a plant test from files and studying it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite
from pathlib import Path
from typing import NamedTuple

from softgauge_drivers.historian.reader import read
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.record import PlantTest
from softgauge_estimators.identification.study import Check, IdentificationStudy, StepChange, each_step, study

_MOST_STEPS_PER_VALUE = 100


@dataclass(frozen=True)
class IdentificationRequest:
    """The options of `identify`, checked."""

    input: str
    output: str
    input_before: float | None
    input_span: tuple[float, float] | None
    output_span: tuple[float, float] | None
    per_step: bool
    hold_back: float

    def __post_init__(self) -> None:
        if self.input == self.output:
            raise InputError("--input and --output are the same column")
        if not 0 <= self.hold_back < 1:
            raise InputError("--hold-back is a share of the record: from 0 up to 1")
        if not isfinite(self.input_before or 0.0):
            raise InputError("--input-before must be a finite number")
        for flag, span in (("--input-span", self.input_span), ("--output-span", self.output_span)):
            if span and not 0 < span[1] - span[0] < inf:
                raise InputError(f"{flag} is LOW HIGH, with the low end first")
        if self.input_span and not self.output_span:
            raise InputError("--input-span needs --output-span")

    @property
    def percent_factor(self) -> float | None:
        """From a controller gain in engineering units to one in percent per percent."""
        if not self.output_span:
            return None
        low, high = self.input_span or (0.0, 100.0)
        return (self.output_span[1] - self.output_span[0]) / (high - low)


class IdentificationResult(NamedTuple):
    request: IdentificationRequest
    units: list[str | None]
    """Of the input and the output, where the file states them."""
    study: IdentificationStudy
    steps: list[StepChange]
    checks: dict[Path, Check]


def identify(
    paths: Sequence[Path], others: Sequence[Path], request: IdentificationRequest, settings: DataSettings
) -> IdentificationResult:
    record, units = _read(paths, request, settings, [None, None])
    if (
        request.output_span
        and not request.input_span
        and not 0 <= record.input.min() <= record.input.max() <= 100.001
    ):
        raise InputError(f"{request.input} is not within 0 to 100, so give --input-span too")
    other_records = {path: _read([path], request, settings, units)[0] for path in others}
    try:
        found = study(record, request.hold_back)
        steps = each_step(record) if request.per_step else []
    except InputError as error:
        hint = "" if record.moves.any() else ". If the record starts at the step, give --input-before VALUE"
        raise InputError(f"cannot identify {request.output} from {request.input}: {error}{hint}") from None
    return IdentificationResult(
        request, units, found, steps, {path: found.check(each) for path, each in other_records.items()}
    )


def _read(
    paths: Sequence[Path], request: IdentificationRequest, settings: DataSettings, units: list[str | None]
) -> tuple[PlantTest, list[str | None]]:
    names = [request.input, request.output]
    recording = read(paths, names, settings)
    recording.check_apart(names)
    moved, answer = (
        recording.in_unit(name, unit)
        if unit and recording.series[name].unit not in (None, unit)
        else recording.series[name]
        for name, unit in zip(names, units, strict=True)
    )
    if settings.on_change:
        recording.notes.append("--on-change has no effect here: the input always holds until its next value")
    for note in recording.notes:
        print(note, file=sys.stderr)
    if answer.end - answer.start > _MOST_STEPS_PER_VALUE * len(answer) * answer.spacing:
        start, end = max(answer.gaps, key=lambda gap: gap[1] - gap[0])
        raise InputError(
            f"{', '.join(map(str, paths))}: {request.output} has no values from "
            f"{recording.time_form.text(start)} to {recording.time_form.text(end)}, far longer than "
            "the test itself. Is a time mistyped?"
        )
    try:
        record = PlantTest.of(moved.times, moved.values, answer.times, answer.values, request.input_before)
    except InputError as error:
        raise InputError(f"{', '.join(map(str, paths))}: {error}") from None
    return record, [moved.unit, answer.unit]
