"""What happens to a simulated process: its inputs, its hidden disturbances and its control loops."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from softgauge_estimators.control.changes import Change
from softgauge_estimators.model.language import Model
from softgauge_estimators.simulation.rows import Row

Loop = Callable[[Row], Mapping[str, float]]
"""A control loop: from this row's readings to the inputs that hold until the next row."""


class Schedule:
    """Values that change in steps. Between two steps a simulator need not ask for them."""

    def __init__(self, steps: Iterable[tuple[float, Mapping[str, float]]]) -> None:
        self.times: list[float] = []
        self._values: list[dict[str, float]] = [{}]
        for time, values in sorted(steps, key=lambda step: step[0]):
            self.times.append(time)
            self._values.append({**self._values[-1], **values})

    def __call__(self, time: float, truth: object = None) -> dict[str, float]:
        return self._values[bisect_right(self.times, time)].copy()


def schedule(*changes: tuple[float, Mapping[str, float]]) -> Callable[..., Mapping[str, float]]:
    """Steps for a scenario's `inputs` or `hidden`: each is a time and the values that hold from then on."""
    return Schedule(changes)


@dataclass(frozen=True)
class Scenario:
    """One run of a simulated process."""

    description: str
    duration: float
    inputs: Callable[[float], Mapping[str, float]] = field(default_factory=schedule)
    """Logged inputs and set points at a time; the rest stay nominal."""
    hidden: Callable[[float, Mapping[str, float]], Mapping[str, float]] = field(default_factory=schedule)
    """True values of inputs and parameters that the log does not show, from the time and the true states."""
    noisy: bool = False
    initial: Mapping[str, float] | None = None
    """True initial states. Without it a continuous plant starts at rest, a batch at its initial values."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For `Plant.build`."""
    loop: Callable[[Model], Loop] | None = None
    lags: Mapping[str, float] = field(default_factory=dict)
    """Inputs that follow their command with a time constant, in seconds. The log shows what they reached."""
    noise_limit: float = math.inf
    """Noise is cut at this many standard deviations."""
    changes: Sequence[Change] = ()
    """The user's steps on top of all that, earliest first."""
    idle_periods: int = 300
    """Before each batch, where batches repeat."""

    def constant_until(self, time: float) -> float:
        """The time up to which the inputs and parameters are known to stay as they are at `time`."""
        if self.lags or not (isinstance(self.inputs, Schedule) and isinstance(self.hidden, Schedule)):
            return time
        steps = [*self.inputs.times, *self.hidden.times, *(change.time for change in self.changes)]
        return min((each for each in steps if each > time), default=math.inf)


class Upset(NamedTuple):
    """A change that the demo offers as a button: an input, set point or parameter is scaled and shifted."""

    label: str
    name: str
    factor: float = 1.0
    shift: float = 0.0
    is_model_error: bool = False
    """The model does not allow for it, so only laboratory samples can put the estimate right."""
