"""What every protocol provides. A source polls on its own and leaves the latest value of each tag."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from softgauge_estimators.errors import OperationError
from softgauge_estimators.naming import load_registered
from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.settings import Duration, Settings

PROTOCOLS = {
    "modbus": "softgauge_drivers.modbus:ModbusSource",
    "opcua": "softgauge_drivers.opcua:OpcUaSource",
    "simulated": "softgauge_drivers.simulated.source:SimulatedSource",
}


class WriteError(OperationError):
    """A value did not reach its tag."""


class SourceSettings(Settings):
    """The keys that every `[sources.NAME]` table has."""

    protocol: str
    url: str
    poll: Duration | None = None
    """Time between polls. The default follows the fastest sensor that reads the source."""
    timeout: Duration = 2.0
    """How long to wait for a reply."""


@dataclass(slots=True)
class Slot:
    """The latest reading of one tag, as the device gave it: decoded, but not scaled."""

    address: str
    """Where it is, for people: the wire address or the node id."""
    reading: Reading = field(default=Reading(nan, nan, Quality.BAD, "waiting for the first reading"))
    detail: dict[str, str] = field(default_factory=dict)
    """What `probe` found out for commissioning, such as the raw words."""
    resolution: float = 0.0
    """The smallest step that the value can take: 1 for an integer, and 0 for a float or if unknown."""


SettingsT = TypeVar("SettingsT", bound=SourceSettings)
TagT = TypeVar("TagT", bound=Settings)


class Source(ABC, Generic[SettingsT, TagT]):
    """One device or line. Building it checks the settings and opens nothing."""

    settings_type: ClassVar[type[SourceSettings]]
    tag_type: ClassVar[type[Settings]]
    """The keys that locate a value on the device, in a signal's table or a write-back's."""

    def __init__(self, name: str, settings: SettingsT, folder: Path, clock: Callable[[], float]) -> None:
        """Paths in `settings` are relative to `folder`. Readings are stamped with `clock`."""
        self.name = name
        self.settings = settings
        self.folder = folder
        self.clock = clock
        self.up = False
        self.problem: str | None = "not connected yet"
        self.clock_skew: float | None = None
        """The device's clock minus ours in seconds, where the protocol tells."""
        self.certificate_expiry: float | None = None
        """Unix time at which the first certificate of this connection expires."""

    @abstractmethod
    def watch(self, tag: TagT) -> Slot:
        """Add a tag to every poll. Call before `run` or `probe`."""

    @abstractmethod
    def writable(self, tag: TagT) -> str:
        """Check that a tag is of a kind that can be written, and return its address for people."""

    @abstractmethod
    async def write(self, tag: TagT, value: float) -> None:
        """Write once, in the target's type, while `run` is running. Raises `WriteError`."""

    async def is_bit(self, tag: TagT) -> bool:
        """Whether a tag takes only 0 and 1. This may ask the device, and raises `WriteError`."""
        return False

    def stored(self, tag: TagT, value: float) -> float:
        """What a write would leave in a tag, as far as the settings tell. Raises `InputError` if it fails."""
        return value

    @abstractmethod
    async def run(self, interval: float) -> None:
        """Connect, poll every `interval` seconds and reconnect, until cancelled; then close cleanly.

        Never raises for a device's fault: the slots it affects turn bad, with the reason.
        """

    @abstractmethod
    async def probe(self) -> None:
        """Connect, fill every slot once with its `detail`, and close."""


def source_type(protocol: str) -> type[Source[SourceSettings, Settings]]:
    found: type[Source[SourceSettings, Settings]] = load_registered("protocol", protocol, PROTOCOLS)
    return found
