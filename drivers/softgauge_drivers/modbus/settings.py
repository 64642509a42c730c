"""The configuration of a Modbus source and of its tags."""

from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import Field, StrictInt, field_validator, model_validator

from softgauge_drivers.heartbeat import HEARTBEAT_TIMEOUT_SECONDS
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


class ModbusTag(Settings):
    table: Table
    address: Annotated[StrictInt, Field(ge=0, le=65535)] | None = None
    """The address on the wire, counted from 0."""
    reference: StrictInt | None = None
    """In place of `address`: the number in the 40001 or 400001 notation, counted from 1."""
    type: Literal[ValueType, "bool", "text"] | None = None
    length: Annotated[StrictInt, Field(ge=1, le=32)] | None = None
    """How many registers a number held as text takes."""
    scale_register: Annotated[StrictInt, Field(ge=0)] | None = None
    """The register with the value's power of ten, written in the same notation as the tag's own place."""
    bit: Annotated[StrictInt, Field(ge=0, le=15)] | None = None
    """Read one bit of a register, 0 being the least significant."""
    byte_order: ByteOrder | None = None
    device_id: DeviceId | None = None
    write_function: Literal[5, 6, 15, 16] | None = None

    @property
    def is_bit(self) -> bool:
        """Whether it is in one of the two tables of single bits."""
        return self.table in ("coil", "discrete")

    @property
    def wire_address(self) -> int:
        return self.on_the_wire((self.address or 0) if self.reference is None else self.reference)

    def on_the_wire(self, number: int) -> int:
        """The address for a number in this tag's notation."""
        if self.reference is None:
            return number
        digit = _REFERENCE_DIGIT[self.table]
        for first, count in ((digit * 100_000 + 1, 65536), (digit * 10_000 + 1, 9999)):
            if first <= number < first + count:
                return number - first
        raise ValueError(
            f"reference {number} is not in the {self.table} table, which runs from {digit}0001 to "
            f"{digit}9999 or from {digit}00001 to {digit}65536; for a number on the wire use address"
        )

    def codec(self, default_order: ByteOrder) -> Codec:
        value_type = (
            "uint16" if self.type is None or self.type == "bool" or self.type == "text" else self.type
        )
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
        if (self.type == "text") != (self.length is not None):
            raise ValueError('type = "text" and length, its number of registers, go together')
        if self.wire_address + (self.length or self.codec("ABCD").registers) > 65536:
            raise ValueError(f"{self.type} at {self.wire_address} runs past the last register")
        if self.scale_register is not None:
            if self.is_bit or self.bit is not None:
                raise ValueError("a bit cannot have a scale_register")
            if self.on_the_wire(self.scale_register) > 65535:
                raise ValueError(f"scale_register {self.scale_register} is past the last register")
        if self.write_function and (self.write_function in (5, 15)) != self.is_bit:
            raise ValueError("write_function is 5 or 15 for a coil, and 6 or 16 for a register")
        return self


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
    write_function: Literal[6, 16] | None = None
    """The function that writes registers, unless the tag names one. The default is to find one that works."""
    heartbeat: ModbusTag | None = None
    """A tag that the PLC's program keeps changing. While it stands still, every tag of the source is bad."""
    heartbeat_timeout: Duration = HEARTBEAT_TIMEOUT_SECONDS

    @field_validator("url")
    @classmethod
    def _is_an_endpoint(cls, url: str) -> str:
        Endpoint.parse(url)
        return url
