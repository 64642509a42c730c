"""What every controller's table has. Numbers are in the model's units."""

from typing import Annotated

from pydantic import AfterValidator, Field, PositiveFloat

from softgauge_estimators.settings import Delay, Settings


def _not_zero(gain: float) -> float:
    if gain == 0:
        raise ValueError("must not be 0")
    return gain


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("the low limit must come first and be under the high one")
    return limits


Gain = Annotated[float, AfterValidator(_not_zero)]
Limits = Annotated[tuple[float, float], AfterValidator(_rising)]


class FeedforwardSettings(Settings):
    """gain (lead s + 1) / (lag s + 1) exp(-delay s), on the change of a disturbance since the start."""

    gain: float
    lead: Delay = 0.0
    lag: Delay = 0.0
    delay: Delay = 0.0


class ControllerSettings(Settings):
    limits: Limits | None = None
    """The lowest and highest output. The default is the range of the manipulated input."""
    max_rate: PositiveFloat | None = None
    """The fastest change of the output, per second."""
    feedforward: dict[str, FeedforwardSettings] = Field(default_factory=dict)
    """What to add to the output for each measured or estimated disturbance."""


class TransferSettings(ControllerSettings):
    transfer: Delay | None = None
    """Without integral action: the time constant with which the output goes over from the actuator's
    position to the law's own value. The default is ten periods, and 0 takes the law's value at once."""
