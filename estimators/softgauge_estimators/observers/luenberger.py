"""The extended Luenberger observer (Zeitz, 1987): x <- x + K (y - h), with the poles placed at every step."""

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.classical import Classical, ClassicalSettings
from softgauge_estimators.observers.placement import Placement, place


class Luenberger(Classical[ClassicalSettings]):
    settings_type = ClassicalSettings

    def _design(self, transition: Array, readings: Array, elapsed: float) -> tuple[Array, Placement]:
        placement = place(transition, readings @ transition, elapsed, self.time_constant)
        return placement.gain, placement
