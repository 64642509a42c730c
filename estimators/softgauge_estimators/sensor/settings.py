"""How a sensor judges its signals and itself. Values are in the model's units."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from softgauge_estimators.settings import Duration, Settings


class SignalRules(Settings):
    noise: NonNegativeFloat | None = None
    """One sd of the noise on a reading. The default is the model's."""
    accuracy: NonNegativeFloat | None = None
    """One sd of a constant offset. The default is the model's."""
    limits: tuple[float, float] | None = None
    """A reading outside these is impossible and is dropped. The default is the model's bounds."""
    stale_after: Duration | None = None
    """How long a reading stands for the signal. The default is two and a half periods."""
    frozen_after: int = Field(default=20, ge=0)
    """This many identical readings of a noisy signal mean that it is frozen; 0 turns the check off."""
    spike: NonNegativeFloat = 8.0
    """A measurement that jumps by this many sd has to last before it is believed; 0 turns it off."""


class QualityRules(Settings):
    warm_up: Duration | None = None
    """How long after a start the estimate is uncertain. The default comes from the model and estimator."""
    give_up_after: Duration | None = None
    """How long an input may be held, or all measurements absent, before the estimate is bad: 50 periods."""
    max_sd: dict[str, PositiveFloat] = Field(default_factory=dict)
    """The estimate is uncertain while the sd of one of these variables is over its limit."""
    mismatch: NonNegativeFloat = 2.0
    """Innovations lastingly this many times their expected size mean model mismatch; 0 turns it off."""
    sample_sd: dict[str, PositiveFloat] = Field(default_factory=dict)
    """The sd of a sample of these variables, unless it states its own. The default is 1 % of it."""
    sample_buffer: Duration | None = None
    """How late a laboratory sample may arrive: 14400 periods."""
