"""The extended Luenberger observer (Zeitz, 1987): x <- x + K (y - h), with the poles placed at every step."""

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.fixed_gain.classical import Classical, ClassicalSettings
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement, place


class Luenberger(Classical[ClassicalSettings]):
    settings_type = ClassicalSettings

    def _design(
        self, transition: Array, readings: Array, elapsed: float, time_constant: float
    ) -> tuple[Array, PolePlacement]:
        placement = place(transition, readings @ transition, elapsed, time_constant)
        return placement.gain, placement

    def _correction(
        self, gain: Array, readings: Array, errors: Array, noise: Array, ages: Array, span: float
    ) -> Array:
        # A reading stands in for those that were skipped, but never pulls its prediction past itself.
        count = np.maximum(np.minimum(ages, self.time_constant) / span, 1)
        own = np.abs((readings @ gain).diagonal())
        weighted: Array = errors / noise * count / (1 + own * (count - 1))
        return gain @ weighted
