"""The findings, in the shape that `check --json` prints."""

from dataclasses import dataclass, field

from softgauge_estimators.readings import Quality


@dataclass
class TagReport:
    sensor: str
    name: str
    """Its table within the sensor's, such as `signals.temperature`."""
    source: str | None = None
    address: str | None = None
    raw: float | None = None
    electrical: float | None = None
    electrical_unit: str | None = None
    value: float | None = None
    unit: str | None = None
    model_value: float | None = None
    model_unit: str | None = None
    quality: Quality = Quality.GOOD
    reason: str | None = None
    detail: dict[str, str] = field(default_factory=dict)

    @property
    def place(self) -> str:
        return f"sensors.{self.sensor}.{self.name}"


@dataclass
class SourceReport:
    name: str
    url: str
    up: bool
    problem: str | None
    clock_skew: float | None


@dataclass
class CheckReport:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sources: list[SourceReport] = field(default_factory=list)
    tags: list[TagReport] = field(default_factory=list)
