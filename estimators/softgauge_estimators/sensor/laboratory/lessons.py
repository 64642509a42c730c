"""All that the samples so far have taught a sensor, apart from their effect on its estimator's memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.laboratory.undeclared_error import Observation, Summary, UndeclaredError
from softgauge_estimators.sensor.specification import Specification


class Sampled(NamedTuple):
    """What is known of one variable that has had samples."""

    error: UndeclaredError | None = None
    spread: Mapping[str, float] = {}
    """The share of its undeclared error that other variables may have too, by their declared correlation."""
    held: tuple[str, Observation] | None = None
    """Its last sample, with the id, if that was too wild to be used."""
    surprise: float = 0.0
    """By how many sd its last sample was off."""
    is_contradicted: bool = False


@dataclass(frozen=True, eq=False)
class Lessons:
    """It is never changed in place, so the journal's pages share one until the next sample."""

    offsets_at: float = 0.0
    offsets: Array | None = None
    """The system's declared offsets, in their own standard deviations."""
    offset_covariance: Array | None = None
    variables: Mapping[str, Sampled] = field(default_factory=dict)

    def after_restart(self) -> Self:
        """The offsets go with the estimator's memory. How wrong the model is has not changed."""
        return replace(self, offsets=None, offset_covariance=None)

    def for_next_batch(self, time: float) -> Self:
        kept = {name: Sampled(e.error.for_next_batch(time)) for name, e in self.variables.items() if e.error}
        return type(self)(variables=kept)

    @cached_property
    def _summaries(self) -> dict[str, Summary]:
        return {name: each.error.summary() for name, each in self.variables.items() if each.error}

    def write(self, spec: Specification, fields: Any) -> None:
        """Set the fields of a state that the stages read."""
        system = spec.system
        fields.offsets_at[0] = self.offsets_at
        if self.offsets is None or self.offset_covariance is None:
            fields.shift[:] = 0
            fields.offset_root[:] = np.eye(len(system.offsets)).ravel()
        else:
            fields.shift[:] = system.offset_map @ self.offsets
            jitter = 1e-12 * np.eye(len(self.offsets))
            fields.offset_root[:] = np.linalg.cholesky(self.offset_covariance + jitter).ravel()
        names = [each.name for each in system.published]
        table = np.zeros((len(Summary._fields) + 3, len(names)))
        bias, gain, variance, covariance, gain_variance, growth, horizon, time, anchor, contradicted = table
        variance[:] = 0 if spec.observer.has_covariance else np.nan
        fields.borrowed_variance[:] = 0
        for name, summary in self._summaries.items():
            for other, share in self.variables[name].spread.items():
                if other not in self._summaries:
                    fields.borrowed_variance[names.index(other)] += share**2 * (
                        summary.bias**2 + summary.variance
                    )
        for name, sampled in self.variables.items():
            index = names.index(name)
            contradicted[index] = sampled.is_contradicted
            if sampled.error:
                table[:-1, index] = *self._summaries[name], sampled.error.time, sampled.error.anchor
        fields.error_bias[:] = bias
        fields.error_gain[:] = gain
        fields.error_variance[:] = variance
        fields.error_covariance[:] = covariance
        fields.error_gain_variance[:] = gain_variance
        fields.error_growth[:] = growth
        fields.error_horizon[:] = horizon
        fields.error_at[:] = time
        fields.error_anchor[:] = anchor
        fields.lab_mismatch[:] = contradicted


NOTHING_LEARNED = Lessons()
