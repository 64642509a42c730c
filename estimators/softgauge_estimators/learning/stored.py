"""The file of a learned model: plain JSON, in the units of the tags and of the target, and in seconds."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.naming import unknown
from softgauge_estimators.settings import Settings

VERSION = 1
_DIGITS = 10
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+\d.e,\s]*\]")


class Limits(Settings):
    """Outside `usual` the band widens, and outside `valid` the estimate is uncertain."""

    usual: tuple[float, float]
    valid: tuple[float, float]


class Expectation(Settings):
    """An input's departure from its mean, as the others' departures predict it."""

    slopes: dict[str, float]
    sd: PositiveFloat
    usual_sds: PositiveFloat
    """Further from the prediction than this, the band widens."""
    valid_sds: PositiveFloat


class LearnedInput(Settings):
    """Its effect is a weighted sum of the delayed input and of the stages of a chain of equal lags."""

    tag: str
    """What the history called it."""
    unit: str
    mean: float
    sd: PositiveFloat
    dead_time: NonNegativeFloat
    lag: PositiveFloat
    gains: Annotated[list[float], Field(min_length=1)]
    """Of the input itself and then of each stage. Their sum is the steady gain."""
    start_share: float
    """Of the first reading's departure from the mean, at which the stages start."""
    start_sd: PositiveFloat
    effect_sd: NonNegativeFloat
    limits: Limits
    effect_limits: Limits
    expected: Expectation


class Coordinate(Settings):
    """The sum of these inputs' effects, or with a `stage` that of one input's chain; 0 is the input."""

    inputs: Annotated[list[str], Field(min_length=1)]
    stage: NonNegativeInt | None
    range: tuple[float, float]
    width: PositiveFloat


class NonlinearPart(Settings):
    """A sum of Gaussian radial basis functions. Their centres are in widths of the coordinates."""

    coordinates: list[Coordinate]
    centres: list[list[float]]
    heights: list[float]


class ErrorLevels(Settings):
    """Each part of the model's error is a first-order random process with an sd and a time constant."""

    scatter_sd: PositiveFloat
    residual_sd: PositiveFloat
    residual_time: PositiveFloat
    bias_sd: PositiveFloat
    bias_time: PositiveFloat
    gain_sd: PositiveFloat
    """As a share of each input's effect."""
    gain_time: PositiveFloat


class Running(Settings):
    """The plant runs while this input is above a level."""

    input: str
    above: float


class LearnedModel(Settings):
    """target = offset + the inputs' effects + the nonlinear part."""

    version: Literal[1]
    target: str
    unit: str
    period: PositiveFloat
    span: tuple[float, float]
    offset: float
    errors: ErrorLevels
    running: Running | None
    inputs: Annotated[dict[str, LearnedInput], Field(min_length=1)]
    nonlinear: NonlinearPart | None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        part = self.nonlinear or NonlinearPart(coordinates=[], centres=[], heights=[])
        named = [name for each in self.inputs.values() for name in each.expected.slopes]
        named += [name for each in part.coordinates for name in each.inputs]
        for name in named + ([self.running.input] if self.running else []):
            if name not in self.inputs:
                raise ValueError(unknown("input", name, self.inputs))
        for each in part.coordinates:
            if (each.stage or 0) >= len(self.inputs[each.inputs[0]].gains):
                raise ValueError(f"the input {each.inputs[0]!r} has no stage {each.stage}")
        if [len(each) for each in part.centres] != [len(part.coordinates)] * len(part.heights):
            raise ValueError("nonlinear needs a centre for each height, with a number for each coordinate")
        return self

    def text(self) -> str:
        text = json.dumps(_rounded(self.model_dump()), indent=2, ensure_ascii=False)
        return _LIST_OF_NUMBERS.sub(lambda found: json.dumps(json.loads(found[0])), text) + "\n"


def read_learned(path: Path) -> LearnedModel:
    try:
        document = json.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ModelError(f"{path} is not JSON: {error}") from None
    if not isinstance(document, dict) or not {"version", "target"} <= document.keys():
        raise ModelError(f"{path} is not a model that `softgauge learn` wrote")
    if document["version"] != VERSION:
        raise ModelError(f"{path} has version {document['version']!r}, and this softgauge reads {VERSION}")
    try:
        return LearnedModel.parse(document, path.name)
    except InputError as error:
        raise ModelError(str(error)) from None


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
