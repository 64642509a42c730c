"""What a model is learned from."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.learning.validation import Indices, SamplingPlan
from softgauge_estimators.model.kernel import Array

FEWEST_REFERENCES = 12
_SURVEYED_STEPS = 20_000
_RUN_SAMPLES = 12
_SCORED_PER_SAMPLE = 3


class Tag(NamedTuple):
    """A column of the history."""

    name: str
    """In the model."""
    title: str
    """In the files."""
    unit: str = "1"


@dataclass(frozen=True)
class TrainingData:
    """The tags at every step of a sensor, and the references at some of those steps."""

    target: Tag
    period: float
    columns: dict[Tag, Array]
    """NaN where a sensor would have no usable reading."""
    steps: Indices
    """Of each reference, in rising order."""
    references: Array
    reference_sds: Array
    """NaN where the laboratory states none."""
    sample_every: float
    """In steps, as is the delay: the laboratory's schedule that the sensor is tuned for."""
    sample_delay: float

    @property
    def length(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def schedule(self) -> SamplingPlan:
        return SamplingPlan.of(self.steps, self.sample_every, self.sample_delay)

    def with_references(self, kept: Indices | NDArray[np.bool_] | slice) -> Self:
        return replace(
            self,
            steps=self.steps[kept],
            references=self.references[kept],
            reference_sds=self.reference_sds[kept],
        )

    def before(self, reference: int) -> Self:
        """As it was just before this reference."""
        columns = {tag: values[: self.steps[reference]] for tag, values in self.columns.items()}
        return replace(self.with_references(self.steps < self.steps[reference]), columns=columns)

    def thinned(self, most: int) -> Self:
        """At most about so many references, in runs that are dense enough to try the schedule on."""
        count = len(self.steps)
        if count <= most:
            return self
        stride = self.schedule.stride
        skip = min(-(-count // most), max(1, stride // _SCORED_PER_SAMPLE))
        kept = np.arange(0, count, skip)
        run = _RUN_SAMPLES * max(stride // skip, _SCORED_PER_SAMPLE)
        return self.with_references(kept[np.arange(len(kept)) % (run * len(kept) / most) < run])


def held(values: Array) -> Array:
    """Each missing value is the one before it, or at the start the first that there is."""
    is_present = np.isfinite(values)
    latest = np.maximum.accumulate(np.where(is_present, np.arange(len(values)), is_present.argmax()))
    return values[latest]


def surveyed(values: Array) -> Array:
    """Enough evenly spread values for a statistic."""
    return values[:: len(values) // _SURVEYED_STEPS + 1]
