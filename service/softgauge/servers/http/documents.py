"""The shapes of the replies. Times are ISO 8601 in UTC, and a number that is not known is null."""

from typing import Any, Literal

from typing_extensions import TypedDict

from softgauge_estimators.readings import Quality


class Problem(TypedDict):
    detail: str


class Estimate(TypedDict):
    value: float | None
    sd: float | None
    unit: str
    quality: Quality


class Measure(TypedDict):
    value: float
    unit: str


class Signal(TypedDict):
    """`value` is in the model's unit, `instrument` in the signal's, and `raw` as the device holds it."""

    value: float | None
    unit: str
    quality: Quality
    reason: str | None
    age: float | None
    raw: float | None
    electrical: Measure | None
    instrument: Measure | None


class Batch(TypedDict):
    number: int
    started_at: str | None
    ended_at: str | None
    parameters: dict[str, float]
    estimates: dict[str, float]
    doubt: str | None


class Batches(TypedDict):
    running: Batch | None
    finished: list[Batch]


class Status(TypedDict):
    name: str
    model: str
    time: str | None
    quality: Quality
    reasons: list[str]
    rules: list[str]
    alerts: list[str]


class Sensor(Status):
    """`step` counts the steps since the start, as the OPC UA heartbeat does."""

    estimator: str
    step: int
    estimates: dict[str, Estimate]
    signals: dict[str, Signal]
    batch: Batch | None


class Display(TypedDict):
    """People are shown `value * display_scale + display_offset`; an sd converts without the offset."""

    display_unit: str
    display_scale: float
    display_offset: float


class Headline(Estimate, Display):
    name: str
    description: str


class Summary(Status):
    """`trend` has the headline at every tenth step, oldest first."""

    description: str
    headline: Headline
    trend: list[float | None]


class Source(TypedDict):
    name: str
    protocol: str
    up: bool
    problem: str | None


class Overview(TypedDict):
    version: str
    demo: bool
    storage_problem: str | None
    sources: list[Source]
    sensors: list[Summary]


class Quantity(Display):
    name: str
    unit: str
    kind: str
    description: str
    span: tuple[float, float] | None


class Variable(Quantity):
    """Its band stops at `bounds`, which are null where there is no limit."""

    bounds: tuple[float | None, float | None]


class Wire(Quantity):
    """A constant has no source."""

    source: str | None
    address: str | None


class Parameter(Quantity):
    value: float


class DiagramElement(TypedDict):
    """An element of the model's SVG diagram, as far as it is allowed. Its children are elements and texts."""

    tag: str
    attributes: dict[str, str]
    children: list[Any]


class Description(TypedDict):
    """`period` is in the sensor's seconds, of which `speed` pass in a real one."""

    name: str
    description: str
    model: str
    estimator: str
    period: float
    speed: float
    headline: str
    batch: Literal["none", "signal", "manual"]
    variables: list[Variable]
    signals: list[Wire]
    parameters: list[Parameter]
    views: list[dict[str, Any]]
    diagram: DiagramElement | None


class SignalSeries(TypedDict):
    unit: str
    value: list[float | None]
    quality: list[Quality]


class EstimateSeries(SignalSeries):
    sd: list[float | None]


class History(TypedDict):
    """`bucket` is null when each point is a step. Otherwise two points stand for that many seconds."""

    name: str
    bucket: float | None
    time: list[str]
    quality: list[Quality]
    estimates: dict[str, EstimateSeries]
    signals: dict[str, SignalSeries]


class Sample(TypedDict):
    """`estimate` is what the sensor said for that time without the sample."""

    id: str
    variable: str
    unit: str
    value: float
    sd: float | None
    taken_at: str
    reported_at: str
    confirmed: bool
    status: Literal["pending", "applied", "held", "withdrawn"]
    reason: str | None
    estimate: float | None
    note: str | None


class ScoredSample(TypedDict):
    """`estimate` and `sd` are what the sensor said for that time, knowing only the samples before it.

    `error` is the estimate minus the sample. `limit` is half its 95 % band, which includes `sample_sd`.
    """

    id: str
    taken_at: str
    value: float
    sample_sd: float
    estimate: float
    sd: float | None
    error: float
    limit: float | None
    held: bool


class LabRecord(TypedDict):
    """Held samples count in no figure. `last_value_` figures are those of the last laboratory value.

    `signals` names the control-chart rules that the latest samples break. `samples` are oldest first.
    """

    unit: str
    count: int
    held: int
    bias: float | None
    rmse: float | None
    in_band: float | None
    last_value_bias: float | None
    last_value_rmse: float | None
    last_value_in_band: float | None
    signals: list[str]
    samples: list[ScoredSample]


class Validation(TypedDict):
    """It has the variables of which a sample has been scored."""

    name: str
    variables: dict[str, LabRecord]


class Event(TypedDict):
    id: int
    time: str
    kind: str
    text: str
    actor: str | None
    note: str | None
    details: dict[str, Any]
