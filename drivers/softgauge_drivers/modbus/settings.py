"""The configuration of a Modbus source and of its tags."""

from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import Field, StrictInt, field_validator, model_validator

from softgauge_drivers.modbus.codec import ByteOrder, Codec, ValueType
from softgauge_drivers.source import SourceSettings
from softgauge_estimators.settings import Duration, Settings

Table = Literal["holding", "input", "coil", "discrete"]
DeviceId = Annotated[StrictInt, Field(ge=0, le=255)]

_REFERENCE_DIGIT = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
_URL_FORMS = "tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baudrate=19200"


class SerialOptions(Settings):
    """The query of an `rtu://` URL."""

    baudrate: int = Field(default=19200, ge=50, le=12_000_000)
    parity: Literal["N", "E", "O"] = "N"
    stopbits: int = Field(default=1, ge=1, le=2)

    @property
    def byte_time(self) -> float:
        return (9 + (self.parity != "N") + self.stopbits) / self.baudrate


class Endpoint(NamedTuple):
    rtu: bool
    host: str
    """Or the name of the serial port."""
    port: int = 0
    serial: SerialOptions | None = None

    @classmethod
    def parse(cls, url: str) -> "Endpoint":
        parts = urlsplit(url)
        if parts.scheme == "rtu" and (port_name := unquote(parts.netloc + parts.path)):
            if parts.netloc and ":" in parts.netloc:
                raise ValueError("rtu:// is for a serial port; for RTU frames over a network use rtu+tcp://")
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            try:
                return cls(True, port_name, serial=SerialOptions.parse(options, "serial port"))
            except ValueError as error:
                raise ValueError("; ".join(str(error).splitlines())) from None
        extras = parts.path.strip("/") or parts.query or parts.username or parts.password
        if parts.scheme not in ("tcp", "rtu+tcp") or not parts.hostname or parts.port == 0 or extras:
            raise ValueError(f"must look like {_URL_FORMS}")
        return cls(parts.scheme == "rtu+tcp", parts.hostname, parts.port or 502)

    def __str__(self) -> str:
        return self.host if self.serial else f"{self.host}:{self.port}"


class ModbusSettings(SourceSettings):
    device_id: DeviceId = 1
    """The device that a tag is on, unless the tag names another."""
    byte_order: ByteOrder = "ABCD"
    """The order of a value's bytes on the wire, A the most significant, unless the tag gives its own."""
    max_registers: int = Field(default=125, ge=1, le=125)
    """The most registers in one request."""
    max_gap: int = Field(default=0, ge=0, le=123)
    """How many unused addresses a request may span to save a second one."""
    pause: Duration | None = None
    """Silence between a reply and the next request, for a device that needs time to turn round."""
    echo: bool = False
    """The RS-485 adapter hears its own requests."""

    @field_validator("url")
    @classmethod
    def _is_an_endpoint(cls, url: str) -> str:
        Endpoint.parse(url)
        return url


class ModbusTag(Settings):
    table: Table
    address: Annotated[StrictInt, Field(ge=0, le=65535)] | None = None
    """The address on the wire, counted from 0."""
    reference: StrictInt | None = None
    """In place of `address`: the number in the 40001 or 400001 notation, counted from 1."""
    type: ValueType | Literal["bool"] | None = None
    bit: Annotated[StrictInt, Field(ge=0, le=15)] | None = None
    """Read one bit of a register, 0 being the least significant."""
    byte_order: ByteOrder | None = None
    device_id: DeviceId | None = None

    @property
    def is_bit(self) -> bool:
        """Whether it is in one of the two tables of single bits."""
        return self.table in ("coil", "discrete")

    @property
    def wire_address(self) -> int:
        if self.reference is None:
            return self.address or 0
        digit = _REFERENCE_DIGIT[self.table]
        for first, count in ((digit * 100_000 + 1, 65536), (digit * 10_000 + 1, 9999)):
            if first <= self.reference < first + count:
                return self.reference - first
        raise ValueError(
            f"reference {self.reference} is not in the {self.table} table, which runs from {digit}0001 to "
            f"{digit}9999 or from {digit}00001 to {digit}65536; for a number on the wire use address"
        )

    def codec(self, default_order: ByteOrder) -> Codec:
        value_type = "uint16" if self.type is None or self.type == "bool" else self.type
        return Codec(value_type, self.byte_order or default_order)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.address is None) == (self.reference is None):
            raise ValueError("give either address (on the wire, from 0) or reference (such as 40001)")
        if self.is_bit:
            if self.type not in (None, "bool") or self.bit is not None or self.byte_order:
                raise ValueError(
                    f"the {self.table} table holds single bits: leave out type, bit and byte_order"
                )
        elif self.bit is not None:
            if self.type not in (None, "bool", "int16", "uint16"):
                raise ValueError(f"bit is a bit of one register, so it cannot go with {self.type}")
        elif self.type in (None, "bool"):
            raise ValueError('a register needs a type, such as "int16" or "float32", or else a bit')
        if self.wire_address + self.codec("ABCD").registers > 65536:
            raise ValueError(f"{self.type} at {self.wire_address} runs past the last register")
        return self
