"""What can be wrong with the server's configuration. It leaves out asyncua, which is slow to import."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.servers.opcua.access import AllowList
from softgauge_drivers.opcua.certificates import Identity
from softgauge_estimators.errors import InputError
from softgauge_estimators.variables import Variable

FACTS = ("heartbeat", "quality", "reasons", "alerts")
"""The nodes that every sensor has beside its estimates."""


def node_names(sensor: str, variables: Sequence[Variable]) -> list[str]:
    """The string ids that a sensor takes, leaving out its properties."""
    inner = [*FACTS, *(variable.name + suffix for variable in variables for suffix in ("", ".sd"))]
    return [sensor, *(f"{sensor}.{name}" for name in inner)]


def claim_node_names(taken: set[str], sensor: str, variables: Sequence[Variable]) -> None:
    """Add a sensor's ids to those that are taken."""
    names = Counter(node_names(sensor, variables))
    if twice := [each for each, count in names.items() if count > 1 or each in taken]:
        raise InputError(f"sensors.{sensor}: the OPC UA node {twice[0]!r} would mean two things; rename one")
    taken.update(names)


class ServerFiles:
    """The files that the settings name, loaded. Their paths are relative to `folder`."""

    def __init__(self, settings: OpcUaServerSettings, folder: Path, state_dir: Path) -> None:
        self.own_folder = state_dir / "opcua"
        self.allow_list: AllowList | None = None
        self.identity: Identity | None = None
        if settings.clients:
            self.allow_list = AllowList(folder / settings.clients, self.own_folder / "rejected")
        if settings.certificate and settings.private_key:
            files = folder / settings.certificate, folder / settings.private_key
            self.identity = Identity.load(*files, "opcua.certificate")
            self.identity.application_uri("opcua.certificate")
