"""Logic that runs after the estimator and publishes beside it: controllers, stop advice, online fits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.variables import Variable


class Situation(NamedTuple):
    """What an advisor is told at each step, bad ones included."""

    time: float
    dt: float
    quality: Quality
    estimates: Mapping[str, float]
    """The model's estimates and the advice of earlier advisors, by name; NaN where bad."""
    signals: Mapping[str, Reading]
    """Every signal with the sensor's verdict on it, the advisor's own included."""
    parameters: Mapping[str, float]
    """The fixed parameters in force, which a batch start can change."""


class Advice(NamedTuple):
    memory: Any
    values: Sequence[float]
    """In the order of the advisor's `variables`; NaN for no value."""
    quality: Quality = Quality.GOOD
    """Of this advice alone. It is never published as better than the sensor's."""
    alerts: tuple[str, ...] = ()


class Advisor(ABC):
    """Pure, like an observer: whatever it remembers is in `memory`, plain JSON data that is checkpointed."""

    variables: Sequence[Variable]
    signals: Mapping[str, str] = {}
    """Signals it needs beyond the model's, such as a set point or a mode switch: name to unit."""

    @abstractmethod
    def step(self, memory: Any, situation: Situation) -> Advice:
        """`memory` is None at the first step, after a reset and at the start of a batch."""
