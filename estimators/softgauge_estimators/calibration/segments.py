"""The data of a calibration: runs as they are given, and segments as the filter takes them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Frame
from softgauge_estimators.sensor.blocks import Rows
from softgauge_estimators.sensor.sensor import Sensor


class Reference(NamedTuple):
    """Known values of one estimate, in the model's unit and on the time axis of the frames."""

    times: Array
    values: Array
    sds: Array | None = None
    """NaN where it is not stated."""
    reported: Array | None = None
    """When the sensor is given each as a sample; infinite for one that it never gets."""


class Run(NamedTuple):
    """A stretch of recorded operation, and the sensor that is to be fitted to it."""

    name: str
    sensor: Sensor
    """With this run's own initial values. It is not stepped; a twin of it is."""
    frames: Sequence[Frame] | Sequence[Rows]
    references: Mapping[str, Reference] = {}
    actions: Sequence[tuple[float, Callable[[Sensor], None]]] = ()
    """What is done to the sensor before the step at a time, such as starting a batch; in order of time."""


@dataclass
class Segment:
    """Steps that a filter can take without a break, a row each."""

    run: str
    """The run's name, and the batch's number if it has several."""
    parameters: Array
    fresh: bool
    """It begins where its run or batch does, not after a break."""
    taken_over: dict[str, tuple[float, float]]
    """Values and sds to begin with in place of the initial ones: the sensor's own at that step."""
    times: Array
    inputs: Array
    observed: Array
    """The measurements, then the references; NaN where there is none."""
    stated_sds: Array
    """Of the references, as is `reported`."""
    reported: Array
    weights: Array | float = 1.0
    """A factor on the cost of each column."""

    @property
    def references(self) -> Array:
        return self.observed[:, self.observed.shape[1] - self.stated_sds.shape[1] :]
