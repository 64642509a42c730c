"""From the latest raw values of a sensor's tags to its readings."""

from collections.abc import Mapping

from softgauge.runtime.installation import Binding
from softgauge_estimators.readings import Reading


class Acquisition:
    """Takes what the sources last read, and conditions it to the model's units."""

    def __init__(self, bindings: Mapping[str, Binding]) -> None:
        self._wired = [
            (name, each.slot, each.signal.conditioner) for name, each in bindings.items() if each.slot
        ]
        self._constants = {
            name: each.signal.constant for name, each in bindings.items() if each.signal.constant is not None
        }

    def take(self, stamp: float) -> tuple[dict[str, Reading], dict[str, Reading]]:
        """The raw readings, and the conditioned ones with the constants."""
        raw = {name: slot.reading for name, slot, _ in self._wired}
        readings = {name: condition(raw[name]) for name, _, condition in self._wired}
        for name, value in self._constants.items():
            readings[name] = Reading(value, stamp)
        return raw, readings
