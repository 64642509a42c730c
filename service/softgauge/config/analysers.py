"""The `[sensors.NAME.samples.VARIABLE]` tables: laboratory or analyser results that arrive in a tag."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import PositiveFloat

from softgauge_drivers.conditioning import Conditioner
from softgauge_drivers.source import Slot
from softgauge_estimators.control.settings import Delay
from softgauge_estimators.settings import Settings


class AnalyserSettings(Settings):
    source: str
    delay: Delay
    """From drawing the sample to the result in the tag."""
    sd: PositiveFloat | None = None
    """Of a result, in the tag's unit."""
    trigger: dict[str, Any] | None = None
    """A tag on the same source that announces a result. Without it, a changed value is a new result."""
    trigger_on: Literal["change", "rise"] = "change"


@dataclass(frozen=True)
class Analyser:
    variable: str
    settings: AnalyserSettings
    conditioner: Conditioner
    slot: Slot
    trigger: Slot | None
