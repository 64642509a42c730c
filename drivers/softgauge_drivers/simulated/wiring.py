"""The instruments of a simulated plant, and where a client finds them."""

from dataclasses import dataclass
from math import isfinite, nan
from typing import Literal

from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.modbus.codec import Codec
from softgauge_estimators.model.declarations import Input, Measurement
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.language import Model
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

HOST = "127.0.0.1"
MODBUS_PORT = 5020
OPCUA_PORT = 4841
NAMESPACE = "urn:softgauge:plant"
REMOTE_REGISTERS = {"value": (0, "float32"), "quality": (2, "int16"), "heartbeat": (3, "int16")}
"""What the PLC takes by write-back: each field's offset in its group of holding registers, and its type."""
REGISTERS_PER_REMOTE = 4

_CURRENT_CARD = "siemens-4-20mA"
_VOLTAGE_CARD = "siemens-0-10V"
_FULL_SCALE_COUNTS = 27648
_LOWEST_COUNTS = -4864
_HIGHEST_COUNTS = 32511
_WIRE_BREAK_COUNTS = 32767
_FIELD_UNITS = {"K": "degC", "m^3/s": "m^3/h", "kg/s": "kg/h", "Pa": "bar"}
_BATCH_FLAG = Input(
    name=BATCH_SIGNAL,
    unit="1",
    symbol=Expr(0.0),
    description="1 while a batch runs",
    nominal=0.0,
    noise=0.0,
    accuracy=0.0,
    delay=0.0,
    optional=True,
)


@dataclass(frozen=True)
class Instrument:
    """One signal. Every signal is served over both protocols; `protocol` is the one to configure."""

    declared: Input | Measurement
    protocol: Literal["modbus", "opcua"]
    address: int
    conditioning: Conditioning
    conditioner: Conditioner

    @property
    def codec(self) -> Codec:
        return Codec("int16" if self.conditioning.card else "float32")

    @property
    def shows_a_broken_wire(self) -> bool:
        return self.conditioning.card != _VOLTAGE_CARD

    def registers(self, value: float) -> list[int]:
        """What the PLC holds for a value in the model's unit. NaN stands for a broken wire."""
        raw = self.conditioner.raw(value) if isfinite(value) else nan
        if not self.conditioning.card:
            return self.codec.encode(raw) if abs(raw) < 3e38 else [0x7FC0, 0]
        if not isfinite(raw):
            return [_WIRE_BREAK_COUNTS if self.shows_a_broken_wire else 0]
        return self.codec.encode(min(max(raw, _LOWEST_COUNTS), _HIGHEST_COUNTS))


def wire(*models: Model) -> dict[str, Instrument]:
    """The channels of the first model, and after them those that only the others have."""
    channels: dict[str, Instrument] = {}
    address = 0
    for model in models:
        signals: dict[str, Input | Measurement] = {**model.measurements, **model.inputs}
        if model.batch:
            signals[BATCH_SIGNAL] = _BATCH_FLAG
        for name, declared in signals.items():
            if name not in channels:
                by_opcua = name in list(model.inputs)[::2]
                conditioning = _transmitter(declared)
                conditioner = Conditioner(conditioning, declared.unit)
                channels[name] = Instrument(
                    declared, "opcua" if by_opcua else "modbus", address, conditioning, conditioner
                )
                address += channels[name].codec.registers
    return channels


def remote_names(model: Model) -> list[str]:
    """What the PLC takes by write-back, in register order: the main estimate to display, then each input."""
    shown = [name for name, each in model.states.items() if not each.internal]
    return [model.headline or next(iter(shown or model.outputs)), *model.inputs]


def node_name(plant: str, signal: str, remote_field: str | None = None) -> str:
    return f"{plant}.{signal}" if remote_field is None else f"{plant}.remote.{signal}.{remote_field}"


def _transmitter(declared: Input | Measurement) -> Conditioning:
    scaled = Conditioning(unit=_FIELD_UNITS.get(declared.unit, declared.unit))
    if declared.span is None or not isinstance(declared.noise, int | float):
        return scaled
    # Counts serve where they are finer than the noise, and noise at rest does not saturate the card.
    if not 2 / _FULL_SCALE_COUNTS < declared.noise / (declared.span[1] - declared.span[0]) < 0.003:
        return scaled
    low, high = (
        float(f"{round(Conditioner(scaled, declared.unit).raw(end), 9):.6g}") for end in declared.span
    )
    # A cut 0-10 V wire reads as the bottom of the range, so that suits only values that are never there.
    voltage = isinstance(declared, Input) and declared.unit == "K" and declared.nominal > declared.span[0] + 2
    return Conditioning(unit=scaled.unit, card=_VOLTAGE_CARD if voltage else _CURRENT_CARD, range=(low, high))
