"""What makes one column differ from another in shape: the `options` of its configuration."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from softgauge_estimators.naming import unknown
from softgauge_estimators.plants.column.equilibrium import METHANOL_WATER, Mixture
from softgauge_estimators.settings import Settings
from softgauge_estimators.units import quantity


class ColumnOptions(Settings):
    trays: StrictInt = Field(default=10, ge=1, le=200)
    """Without the reboiler and the feed stage."""
    trays_below_feed: StrictInt | None = Field(default=None, ge=0)
    """The default is half of them."""
    pressure: Annotated[float, BeforeValidator(lambda given: quantity(given, "kPa")), Field(gt=0)] = 83.1
    """Absolute, in kPa or as text such as "1 atm"."""
    mixture: Mixture = METHANOL_WATER
    thermometers: list[StrictInt | str] | None = Field(default=None, min_length=1)
    """Tray numbers or names of stages. The default is the reboiler and six trays along the column."""

    @property
    def stages(self) -> list[str]:
        """From bottom to top."""
        trays = [f"tray_{number}" for number in range(1, self.trays + 1)]
        below = self.trays // 2 if self.trays_below_feed is None else self.trays_below_feed
        return ["reboiler", *trays[:below], "feed_stage", *trays[below:]]

    @property
    def instrumented(self) -> list[str]:
        spread = [max(1, round(self.trays * tenth / 10)) for tenth in (10, 8, 6, 5, 3, 1)]
        given = self.thermometers or [*spread, "reboiler"]
        return list(dict.fromkeys(each if isinstance(each, str) else f"tray_{each}" for each in given))

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.trays_below_feed or 0) > self.trays:
            raise ValueError(f"trays_below_feed is {self.trays_below_feed}, but there are {self.trays} trays")
        for stage in self.instrumented:
            if stage not in self.stages:
                raise ValueError(f"thermometers: {unknown('stage', stage, self.stages)}")
        return self
