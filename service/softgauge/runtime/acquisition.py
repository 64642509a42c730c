"""From the latest raw values of a sensor's tags to its readings."""

from collections.abc import Mapping

from softgauge.runtime.installation import Binding
from softgauge.runtime.standstill import StandstillCheck
from softgauge_estimators.readings import Reading


class Acquisition:
    """Takes what the sources last read, and conditions it to the model's units."""

    def __init__(self, bindings: Mapping[str, Binding]) -> None:
        self._bindings = bindings
        self._wired = [
            (name, each.slot, each.signal.conditioner) for name, each in bindings.items() if each.slot
        ]
        self._constants = {
            name: each.signal.constant for name, each in bindings.items() if each.signal.constant is not None
        }
        self._checks = {
            name: StandstillCheck(
                each.slot, each.signal.conditioner, each.noise, each.signal.rules.frozen_after
            )
            for name, each in bindings.items()
            if each.slot and each.noise and each.signal.rules.frozen_after
        }

    def take(self, stamp: float) -> tuple[dict[str, Reading], dict[str, Reading]]:
        """The raw readings, and the conditioned ones with the constants."""
        raw = {name: slot.reading for name, slot, _ in self._wired}
        readings = {name: condition(raw[name]) for name, _, condition in self._wired}
        for name in [name for name, check in self._checks.items() if check.observe(raw[name])]:
            if self._bindings[name].is_measurement or self._all_stand_still(self._bindings[name]):
                readings[name] = self._checks[name].doubted(readings[name])
        for name, value in self._constants.items():
            readings[name] = Reading(value, stamp)
        return raw, readings

    def _all_stand_still(self, binding: Binding) -> bool:
        """An input may be a set point, so it is doubted only if no noisy signal of its source moves."""
        return all(
            check.has_repeated_to_the_limit
            for name, check in self._checks.items()
            if self._bindings[name].source is binding.source
        )
