"""From what a device holds to a reading in the model's unit, and back.

The order matters: fault codes are tested on the raw value, then the signal range, and scaling comes last.
Nothing is clamped before it has been judged.
"""

import struct
from collections.abc import Iterable, Mapping
from math import copysign, inf, isfinite, sqrt
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from softgauge_drivers.cards import PRESETS, Card
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.settings import SignalRules
from softgauge_estimators.settings import Settings
from softgauge_estimators.units import Conversion, conversion, parse_unit, quantity
from softgauge_estimators.units.definitions import ABSOLUTE_PRESSURES, GAUGE_PRESSURES, pressure_spelling

# NAMUR NE 43, as fractions of the range so that they serve every kind of signal. A saturated transmitter
# rests at 3.8 or 20.5 mA whatever the process does, so the last 0.02 mA are not trusted either.
FAILED_LOW, SATURATED_LOW, SATURATED_HIGH, FAILED_HIGH = (
    (ma - 4) / 16 for ma in (3.601, 3.82, 20.48, 20.999)
)

STANDARD_ATMOSPHERE = 101325.0
_AT_THE_RAIL = "at the end of what the card can measure"


def _is_gauge(unit: str | None) -> bool:
    return pressure_spelling(unit or "") in GAUGE_PRESSURES


def _is_absolute(unit: str | None) -> bool:
    return pressure_spelling(unit or "") in ABSOLUTE_PRESSURES


def _pascals(given: float | str) -> float:
    if not isinstance(given, str) or not given.strip()[-1:].isalpha():
        raise ValueError('give it with its unit, such as "95 kPa"')
    return quantity(given, "Pa")


class Conditioning(Settings):
    """The keys of a signal, or of a write-back, that say what the device's number means."""

    unit: str | None = None
    """The unit of the scaled value. The default is the model's."""
    card: str | None = None
    """The input card, when the device gives raw counts."""
    range: tuple[float, float] | None = None
    """The values at the two ends of the transmitter's range."""
    scale: float = 1.0
    """Without a card, the value is `raw * scale + offset`."""
    offset: float = 0.0
    fault_codes: tuple[float, ...] = ()
    """Raw values that mean "no value", besides the card's own."""
    square_root: bool = False
    """The signal is a differential pressure, and `range` the flow that it stands for."""
    cutoff: PositiveFloat | None = None
    """A value closer to zero than this reads as zero, as for a flow meter at rest."""
    gauge: bool = False
    """The pressure is measured against the atmosphere; the model's is absolute."""
    atmosphere: Annotated[float, BeforeValidator(_pascals), Field(gt=0)] | None = None
    """The local air pressure. The default is one standard atmosphere."""
    difference: bool = False
    """The value is a difference of temperatures: 5 degC is then 5 K."""

    @property
    def is_gauge(self) -> bool:
        return self.gauge or _is_gauge(self.unit)

    def may_lose_an_atmosphere(self, model_unit: str) -> bool:
        """Whether a plain "bar" is taken as absolute although the model's pressure is a gauge pressure."""
        is_unmarked = self.unit is not None and not _is_absolute(self.unit) and not self.is_gauge
        return _is_gauge(model_unit) and is_unmarked and not self.difference

    def scaled_to_model(self, model_unit: str, stated: str | None = None) -> Conversion:
        """For values that are already scaled, and perhaps `stated` to be in another unit than the signal's.

        A plain "bar" is a gauge pressure where one is expected, and "bara" never is.
        """
        expects_gauge = self.is_gauge or (self.unit is None and _is_gauge(model_unit))
        is_gauge = expects_gauge and not _is_absolute(stated) and not self.difference
        settings = self.model_copy(update={"unit": stated or self.unit, "gauge": is_gauge})
        return _unit_conversion(settings, model_unit)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        conflicts = {
            "card needs range, the values at the two ends of the signal": self.card and not self.range,
            "range needs card; for the possible values of a scaled signal use limits": (
                self.range and not self.card
            ),
            "the two ends of range must differ": self.range and self.range[0] == self.range[1],
            "give card and range, or scale and offset, not both": (
                self.card and (self.scale != 1 or self.offset)
            ),
            "scale cannot be 0": self.scale == 0,
            "square_root needs card, and a range that starts at 0": (
                self.square_root and (not self.range or self.range[0] != 0)
            ),
            "atmosphere needs gauge = true": self.atmosphere and not self.is_gauge,
            f"{self.unit} is absolute, so it cannot be a gauge pressure": (
                self.gauge and _is_absolute(self.unit)
            ),
            "a difference cannot be a gauge pressure": self.difference and self.is_gauge,
        }
        if found := [message for message, applies in conflicts.items() if applies]:
            raise ValueError("; ".join(found))
        return self


class Conditioner:
    """Call it with a source's reading to get the model's."""

    __slots__ = (
        "_card",
        "_cutoff",
        "_faults",
        "_rails",
        "_square_root",
        "_to_fraction",
        "_to_signal",
        "to_model",
        "unit",
    )

    def __init__(
        self, settings: Conditioning, model_unit: str, cards: Mapping[str, Card] | None = None
    ) -> None:
        """`cards` are the user's own, which hide presets of the same name. Raises `InputError`."""
        known = {**PRESETS, **(cards or {})}
        if settings.card is not None and settings.card not in known:
            raise InputError(unknown("card", settings.card, known))
        self.unit = settings.unit or model_unit
        self.to_model = _unit_conversion(settings, model_unit)
        """From the signal's unit to the model's, for values that are already scaled."""
        self._card = card = None if settings.card is None else known[settings.card]
        self._faults = _spellings([*settings.fault_codes, *(card.fault_codes if card else ())])
        self._rails = card.saturates_at if card else (-inf, inf)
        self._square_root = settings.square_root
        self._cutoff = settings.cutoff or 0.0
        self._to_fraction = Conversion()
        self._to_signal = Conversion(settings.scale, settings.offset)
        if card and settings.range:
            first, last = card.counts
            low, high = settings.range
            self._to_fraction = Conversion(1 / (last - first), -first / (last - first))
            self._to_signal = Conversion(high - low, low)

    def __call__(self, reading: Reading) -> Reading:
        value, time, quality, reason = reading
        if quality is Quality.BAD:
            return reading
        if value in self._faults:
            return Reading.bad(time, f"fault code {value:.10g}")
        if not isfinite(value):
            return Reading.bad(time, "not a finite number")
        if card := self._card:
            if card.fault_bits and (bits := int(value) & card.fault_bits):
                return Reading.bad(time, f"the card reports a fault (status bits {bits:#b})")
            if not self._rails[0] < value < self._rails[1]:
                quality = Quality.UNCERTAIN
                reason = _AT_THE_RAIL
            value = self._to_fraction(value)
            if not SATURATED_LOW <= value <= SATURATED_HIGH:
                if not FAILED_LOW < value < FAILED_HIGH:
                    return Reading.bad(time, _failure(card, value))
                quality = Quality.UNCERTAIN
                reason = f"saturated {'below' if value < 0 else 'above'} its range"
            if self._square_root:
                value = sqrt(max(value, 0.0))
        value = self._to_signal(value)
        value = self.to_model(0.0 if abs(value) < self._cutoff else value)
        if not isfinite(value):
            return Reading.bad(time, "not a finite number")
        return Reading(value, time, quality, reason)

    def raw(self, value: float) -> float:
        """What the device holds for a value in the model's unit. Not limited to the range."""
        value = _undo(self._to_signal, self.in_signal_unit(value))
        if self._card is None:
            return value
        counts = _undo(self._to_fraction, copysign(value * value, value) if self._square_root else value)
        return (
            round(counts) & ~self._card.fault_bits if self._card.fault_bits and isfinite(counts) else counts
        )

    def objection_to_writing(self, raw: float) -> str | None:
        """Why a number must not go out as a value: the PLC's own input would take it for a fault."""
        reason = self(Reading(raw, 0.0)).reason
        return None if reason == _AT_THE_RAIL else reason

    def in_signal_unit(self, value: float) -> float:
        return _undo(self.to_model, value)

    def electrical(self, raw: float) -> tuple[float, str] | None:
        """What a meter in the loop would show, such as `(12.0, "mA")`, if the raw value tells."""
        card = self._card
        if card is None or raw in self._faults or not isfinite(raw) or int(raw) & card.fault_bits:
            return None
        return card.electrical(self._to_fraction(raw))

    def rules(self, given: SignalRules) -> SignalRules:
        """The rules with `noise`, `accuracy` and `limits` taken from the signal's unit to the model's."""
        changes: dict[str, object] = {
            name: spread * self.to_model.scale
            for name, spread in (("noise", given.noise), ("accuracy", given.accuracy))
            if spread is not None
        }
        if given.limits:
            changes["limits"] = tuple(self.to_model(limit) for limit in given.limits)
        return given.model_copy(update=changes)


def _unit_conversion(settings: Conditioning, model_unit: str) -> Conversion:
    unit = settings.unit or model_unit
    to_model = conversion(unit, model_unit, difference=settings.difference)
    if not settings.is_gauge:
        return to_model
    if parse_unit(model_unit).dimensionality != parse_unit("Pa").dimensionality:
        raise InputError(f"gauge is for pressures, and {model_unit!r} is not one")
    return Conversion(
        to_model.scale, conversion("Pa", model_unit)(settings.atmosphere or STANDARD_ATMOSPHERE)
    )


def _undo(forward: Conversion, value: float) -> float:
    return (value - forward.offset) / forward.scale


def _spellings(codes: Iterable[float]) -> frozenset[float]:
    """Each code as it may arrive: 0xFFFF is -1 in a signed word, and -999.9 is rounded in a float."""
    found = set()
    for code in codes:
        found.add(code)
        if abs(code) < 3.4028235e38:
            found.update(struct.unpack("f", struct.pack("f", code)))
        if code == int(code):
            found.update(code - size for size in (2**16, 2**32, 2**64) if size / 2 <= code < size)
            found.update(code + size for size in (2**16, 2**32) if -size / 2 <= code < 0)
    return frozenset(found)


def _failure(card: Card, fraction: float) -> str:
    if card.transmitter != "4-20mA":
        return f"far {'below' if fraction < 0 else 'above'} its range"
    if fraction < 0:
        return "3.6 mA or less: broken loop or failed transmitter"
    return "21 mA or more: short circuit or failed transmitter"
