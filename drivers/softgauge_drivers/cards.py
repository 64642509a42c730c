"""Analog input cards: how counts stand for a current or voltage, and which counts mean a fault."""

from math import inf
from typing import Literal, Self

from pydantic import NonNegativeInt, model_validator

from softgauge_estimators.settings import Settings

Transmitter = Literal["4-20mA", "0-20mA", "0-10V", "2-10V", "0-5V", "1-5V"]


class Card(Settings):
    """A `[cards.NAME]` table."""

    counts: tuple[float, float]
    """The raw values at the two ends of the transmitter's range."""
    transmitter: Transmitter | None = None
    """What is on the wire. Leave it out when the counts stand for nothing electrical."""
    fault_codes: tuple[float, ...] = ()
    """Raw values that are no measurement."""
    fault_bits: NonNegativeInt = 0
    """A mask of diagnostic bits. A raw value with any of them set is no measurement."""
    rails: tuple[float, float] | None = None
    """The lowest and highest raw value that the card can give, whatever the signal does beyond them."""

    @model_validator(mode="after")
    def _has_a_span(self) -> Self:
        if self.counts[0] >= self.counts[1]:
            raise ValueError("counts must rise, such as [0, 27648]")
        if self.rails and self.rails[0] >= self.rails[1]:
            raise ValueError("rails must rise, such as [0, 4095]")
        return self

    @property
    def saturates_at(self) -> tuple[float, float]:
        """Without `rails`: a range that ends at a count such as 4095 or 32767 has no room above it."""
        if self.rails:
            return self.rails
        first, last = self.counts
        if last < 255 or last != 2 ** int(last).bit_length() - 1:
            return -inf, inf
        has_live_zero = self.transmitter is not None and not self.transmitter.startswith("0")
        return first if first == -last - 1 or (first == 0 and has_live_zero) else -inf, last

    def electrical(self, fraction: float) -> tuple[float, str] | None:
        """The current or voltage at a fraction of the range, and its unit."""
        if self.transmitter is None:
            return None
        ends = self.transmitter.rstrip("mAV")
        low, high = map(float, ends.split("-"))
        return low + fraction * (high - low), self.transmitter.removeprefix(ends)


_S7_FAULTS = (32767, -32768)

PRESETS = {
    # For a PLC that hands over the current or voltage itself.
    "4-20mA": Card(transmitter="4-20mA", counts=(4, 20)),
    "0-20mA": Card(transmitter="0-20mA", counts=(0, 20)),
    "0-10V": Card(transmitter="0-10V", counts=(0, 10)),
    "siemens-4-20mA": Card(transmitter="4-20mA", counts=(0, 27648), fault_codes=_S7_FAULTS),
    "siemens-4-20mA-on-0-20mA": Card(transmitter="4-20mA", counts=(5529.6, 27648), fault_codes=_S7_FAULTS),
    "siemens-0-20mA": Card(transmitter="0-20mA", counts=(0, 27648), fault_codes=_S7_FAULTS),
    "siemens-0-10V": Card(transmitter="0-10V", counts=(0, 27648), fault_codes=_S7_FAULTS),
    # A broken loop reads 3 here, which would scale to a believable 4 mA.
    "wago-4-20mA": Card(transmitter="4-20mA", counts=(0, 32760), fault_bits=0b11),
    "wago-0-20mA": Card(transmitter="0-20mA", counts=(0, 32760), fault_bits=0b11),
    "wago-0-10V": Card(transmitter="0-10V", counts=(0, 32760), fault_bits=0b11),
    # Without status bits, 4 mA and a broken loop both read 0.
    "wago-4-20mA-no-status": Card(transmitter="4-20mA", counts=(0, 32767), fault_codes=(0,)),
    "wago-0-20mA-no-status": Card(transmitter="0-20mA", counts=(0, 32767)),
    "wago-0-10V-no-status": Card(transmitter="0-10V", counts=(0, 32767)),
    "allen-bradley-4-20mA": Card(transmitter="4-20mA", counts=(3277, 16384)),
    "allen-bradley-0-10V": Card(transmitter="0-10V", counts=(0, 32767)),
}
