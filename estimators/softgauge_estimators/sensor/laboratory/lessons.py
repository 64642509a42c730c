"""All that the samples so far have taught a sensor, apart from their effect on its estimator's memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.native.fold import Fields
from softgauge_estimators.sensor.laboratory.undeclared_error import Observation, UndeclaredError
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.program import Program


class Sampled(NamedTuple):
    """What is known of one variable that has had samples."""

    error: UndeclaredError | None = None
    spread: Mapping[str, float] = {}
    """The share of its undeclared error that other variables may have too, by their declared correlation."""
    held: tuple[str, Observation] | None = None
    """Its last sample, with the id, if that was too wild to be used."""
    held_doubt: float = 0.0
    """What the band gains meanwhile, as an sd, if that sample could be true."""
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

    def for_next_batch(self, time: float, duration: float) -> Self:
        kept = {
            name: Sampled(e.error.for_next_batch(time, duration))
            for name, e in self.variables.items()
            if e.error
        }
        return type(self)(variables=kept)

    def numbers(self, program: Program) -> Array:
        """The part of a state from which the stages read them."""
        if self is NOTHING_LEARNED:
            return program.layout.initial[program.lessons_span]
        if "_numbers" not in vars(self):  # they belong to one model, so this is always the same
            state = program.layout.initial[: program.lessons_span.stop].copy()
            self._write(program.spec, Fields(program.layout, state))
            vars(self)["_numbers"] = state[program.lessons_span].copy()
        numbers: Array = vars(self)["_numbers"]
        return numbers

    def _write(self, spec: Specification, fields: Fields) -> None:
        system = spec.system
        fields.offsets_at[0] = self.offsets_at
        if self.offsets is not None and self.offset_covariance is not None:
            fields.shift[:] = system.offset_map @ self.offsets
            jitter = 1e-12 * np.eye(len(self.offsets))
            fields.offset_root[:] = np.linalg.cholesky(self.offset_covariance + jitter).ravel()
        places = {each.name: index for index, each in enumerate(system.published)}
        doubts = np.zeros(len(places))
        for name, sampled in self.variables.items():
            index = places[name]
            fields.lab_mismatch[index] = sampled.is_contradicted
            doubts[index] = sampled.held_doubt**2
            if not sampled.error:
                continue
            summary = sampled.error.summary()
            fields.error_at[index] = sampled.error.time
            fields.error_anchor[index] = sampled.error.anchor
            for key, value in summary._asdict().items():
                getattr(fields, f"error_{key}")[index] = value
            size = summary.bias**2 + summary.variance + 2 * summary.growth * sampled.error.interval
            for other, share in sampled.spread.items():
                fields.borrowed_variance[places[other]] += share**2 * size
        fields.borrowed_variance[fields.error_horizon > 0] = 0  # its own samples know better
        fields.borrowed_variance[:] += doubts


NOTHING_LEARNED = Lessons()
