"""The extended Luenberger observer (Zeitz, 1987): x <- x + K (y - h), with the poles placed at every step."""

from typing import Any

import casadi as ca

from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.fixed_gain.classical import Classical, ClassicalSettings
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement, write_placement
from softgauge_estimators.observers.fixed_gain.prediction import Prediction, own_gains


class Luenberger(Classical[ClassicalSettings]):
    settings_type = ClassicalSettings

    def _design(
        self, writer: Writer, transition: Any, readings: Any, elapsed: Any, time_constant: Any
    ) -> PolePlacement:
        return write_placement(writer, transition, readings @ transition, elapsed, time_constant)

    def _correction(self, gain: Any, prior: Prediction) -> Any:
        # A reading stands in for those that were skipped, but never pulls its prediction past itself.
        count = ca.fmax(ca.fmin(prior.ages, self.time_constant) / prior.span, 1)
        return gain @ (
            prior.errors / prior.noise * count / (1 + own_gains(gain, prior.readings) * (count - 1))
        )
