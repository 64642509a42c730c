"""The `[sensors.NAME.samples.VARIABLE]` tables: laboratory or analyser results that arrive in a tag."""

from typing import Any, Literal

from pydantic import PositiveFloat

from softgauge_estimators.settings import Delay, Settings


class AnalyserSettings(Settings):
    source: str
    delay: Delay
    """From drawing the sample to the result in the tag."""
    sd: PositiveFloat | None = None
    """Of a result, in the tag's unit."""
    trigger: dict[str, Any] | None = None
    """A tag on the same source that announces a result. Without it, a changed value is a new result."""
    trigger_on: Literal["change", "rise"] = "change"
