"""The records a model is made of. `Model` documents their fields."""

import math
from dataclasses import dataclass
from typing import Literal

from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.model.expressions import Expr, Value
from softgauge_estimators.units import conversion

Range = tuple[float, float]
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Declared:
    """What every named quantity and instrument of a model has."""

    name: str
    unit: str
    symbol: Expr
    description: str = ""
    span: Range | None = None
    bounds: Range = (-math.inf, math.inf)
    display_unit: str | None = None
    """The unit to show it in. Formulas and published numbers keep `unit`."""
    internal: bool = False
    """Made by the model language for its own use: a sensor estimates it, and does not publish it."""

    def __post_init__(self) -> None:
        if self.display_unit is not None:
            try:
                conversion(self.unit, self.display_unit)
            except InputError as error:
                raise ModelError(f"display_unit of {self.name!r}: {error}") from None
        for label, pair in (("bounds", self.bounds), ("span", self.span)):
            if pair is not None and not (len(pair) == 2 and pair[0] < pair[1]):
                raise ModelError(f"{label} of {self.name!r} must be (low, high), not {pair}")
        for label in ("initial_sd", "sd", "prior_sd", "drift", "noise", "accuracy", "delay"):
            size = getattr(self, label, None)
            if isinstance(size, str):
                raise ModelError(f"{label} of {self.name!r} must be a bare number, not {size!r}")
            if size is not None and not isinstance(size, Expr) and not 0 <= size < math.inf:
                raise ModelError(f"{label} of {self.name!r} must be zero or more, not {size}")
        for label in ("initial", "value", "nominal"):
            value = getattr(self, label, None)
            if isinstance(value, float) and not self.bounds[0] <= value <= self.bounds[1]:
                raise ModelError(f"{label} of {self.name!r}, {value:g}, is outside its bounds {self.bounds}")


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Declared):
    initial: Value
    initial_sd: float | None
    drift: float | None
    from_reading: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter(Declared):
    value: float
    sd: float | None
    drift: float | None
    relative: bool
    prior_sd: float | None = None
    """If `sd` comes from a calibration: what it was before, or 0 if there was none."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relative and self.value == 0:
            raise ModelError(f"parameter {self.name!r} is relative, so its value cannot be zero")


@dataclass(frozen=True, eq=False, kw_only=True)
class Input(Declared):
    nominal: float
    noise: float
    accuracy: float
    delay: float
    optional: bool
    fallback: Expr | float | None = None
    fallback_sd: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(Declared):
    noise: Value
    accuracy: float
    delay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.noise, Expr) and self.noise == 0:
            raise ModelError(f"noise of measurement {self.name!r} must be more than zero")


@dataclass(frozen=True, eq=False, kw_only=True)
class Rate(Declared):
    law: Value


@dataclass(frozen=True, eq=False, kw_only=True)
class Output(Declared):
    """Its formula is its `symbol`."""


@dataclass(frozen=True, eq=False)
class Condition:
    """Raised while `formula` is true."""

    formula: Expr
    message: str
    rule: Literal["outside_range", "shut_down", "alert"]


@dataclass(frozen=True, eq=False)
class Transport:
    """A dead time that is held in internal states: `outlet` is `inlet` as it was `delay` time units ago."""

    inlet: Expr
    delay: Value
    outlet: Expr


@dataclass(frozen=True)
class Recipe:
    """The path that a batch is steered along. Quantities are given by name."""

    controlled: str
    manipulated: str
    target: str | float
    approach_rate: str | float
    gain: float
    setpoint: str | None

    def __post_init__(self) -> None:
        if self.gain <= 0:
            raise ModelError("the gain of a recipe must be more than zero")


@dataclass(frozen=True)
class Objective:
    """What a batch is stopped at the peak of. Quantities are given by name, and times in seconds."""

    utility: str
    clock: str
    horizon: float
    confirm: float

    def __post_init__(self) -> None:
        if not 0 < self.confirm < self.horizon:
            raise ModelError("the horizon of a batch must be longer than `confirm`, and that more than zero")


def closed(bounds: Bounds | None) -> Range:
    """Bounds with an infinity in place of each missing limit."""
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ModelError(f"bounds must be (low, high), with None for no limit, not {bounds!r}") from None
    return (-math.inf if low is None else float(low), math.inf if high is None else float(high))
