"""What comes out of a sensor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite, nan
from typing import Literal, NamedTuple

from softgauge_estimators.readings import Quality, Reading, Sample
from softgauge_estimators.variables import Variable


class Estimate(NamedTuple):
    """`value` is None when the quality is bad, `sd` also when the estimator has no covariance."""

    value: float | None
    sd: float | None
    unit: str
    quality: Quality


class SampleRecord(NamedTuple):
    """What became of a laboratory sample. A `pending` one is being worked into the estimate."""

    id: str
    sample: Sample
    status: Literal["pending", "applied", "held", "withdrawn"]
    reason: str | None = None
    estimate: float | None = None
    """What the sensor said, without this sample, for the time it was taken."""


@dataclass(eq=False)
class Result:
    """One step of a sensor. Treat it as read-only: publishers share it."""

    time: float
    quality: Quality
    reasons: tuple[str, ...]
    """Why the quality is not good, in an operator's words."""
    rules: tuple[str, ...]
    """The quality rule behind each reason, such as "model_mismatch": few and fixed, fit for labels."""
    alerts: tuple[str, ...]
    """Warnings about the process, which say nothing against the estimate."""
    variables: Sequence[Variable]
    values: list[float]
    """In the order of `variables`; NaN where the estimate is bad."""
    sds: list[float]
    qualities: Sequence[Quality]
    signals: Mapping[str, Reading]
    """The latest reading of every signal, with the sensor's own verdict on it."""
    innovations: Mapping[str, float]
    """Reading minus prediction, in standard deviations, for the measurements used at this step."""

    def __eq__(self, other: object) -> bool:
        """As for any dataclass, except that a missing number equals a missing number."""
        if not isinstance(other, Result):
            return False
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(Result))
        return all(ours == theirs or repr(ours) == repr(theirs) for ours, theirs in pairs)

    @classmethod
    def bad(
        cls,
        time: float,
        variables: Sequence[Variable],
        signals: Mapping[str, Reading],
        rule: str,
        reason: str,
    ) -> "Result":
        nothing, qualities = [nan] * len(variables), [Quality.BAD] * len(variables)
        return cls(
            time, Quality.BAD, (reason,), (rule,), (), variables, nothing, nothing, qualities, signals, {}
        )

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {
            variable.name: Estimate(_known(value), _known(sd), variable.unit, quality)
            for variable, value, sd, quality in zip(
                self.variables, self.values, self.sds, self.qualities, strict=True
            )
        }


def _known(number: float) -> float | None:
    return number if isfinite(number) else None
