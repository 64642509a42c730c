"""A whole configuration."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from softgauge.config.document import VERSION, parse_document, read_document
from softgauge.config.http import HttpSettings
from softgauge.config.opcua import OpcUaServerSettings
from softgauge.config.problems import Problems, SettingsT
from softgauge.config.sensors import SensorConfig, SensorReader
from softgauge.config.storage import StorageSettings
from softgauge.host.logs import LogSettings
from softgauge_drivers.cards import Card
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.plants import PLANTS

_KEYS = ("version", "compile", "sources", "sensors", "cards", "data", "http", "opcua", "storage", "log")
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}")
_NAME_RULE = "a name becomes part of URLs and node ids: use up to 64 of A-Z, a-z, 0-9, _ and -"


@dataclass(frozen=True)
class Config:
    path: Path | None
    """None for a built-in plant."""
    folder: Path
    """What paths in the file are relative to."""
    sources: Mapping[str, Mapping[str, Any]]
    """The tables as written. Only `softgauge.runtime.installation` looks into them."""
    sensors: Mapping[str, SensorConfig]
    cards: Mapping[str, Card]
    data: DataSettings
    http: HttpSettings
    opcua: OpcUaServerSettings
    storage: StorageSettings
    log: LogSettings
    compile: bool
    """Whether to run the equations as machine code."""


def load_config(path: Path, text: str | None = None) -> Config:
    """Raises one `InputError` with a line for each problem. `text` stands in for the file's content."""
    return _checked(read_document(path) if text is None else parse_document(text, str(path)), path)


def load_target(target: str | Path, sensor: str | None = None) -> tuple[Config, SensorConfig]:
    """One sensor of a configuration file, or a built-in plant with its own names, units and defaults."""
    path: Path | None
    if str(target) in PLANTS:
        document, path = {"version": VERSION, "sensors": {str(target): {"model": str(target)}}}, None
    else:
        path = Path(target)
        if not path.exists() and not path.suffix and len(path.parts) == 1:
            raise InputError(f"there is no file {target}, and {unknown('plant', str(target), PLANTS)}")
        document = read_document(path)
    if isinstance(tables := document.get("sensors"), dict) and tables:
        if sensor is None and len(tables) > 1:
            raise InputError(f"{target} has several sensors; choose with --sensor: {', '.join(tables)}")
        if sensor is not None and sensor not in tables:
            raise InputError(f"{target}: {unknown('sensor', sensor, tables)}")
        if sensor is not None:
            document["sensors"] = {sensor: tables[sensor]}
    config = _checked(document, path)
    return config, next(iter(config.sensors.values()))


def read_config(document: Mapping[str, Any], path: Path | None, problems: Problems) -> Config:
    """What is wrong is noted and left out."""
    problems.check_keys(document, _KEYS, "top level")
    if type(document.get("version")) is not int or document["version"] != VERSION:
        problems.add("version", f"the file must start with version = {VERSION}")
    if not isinstance(document.get("compile", True), bool):
        problems.add("compile", "must be true or false")
    groups = {key: problems.tables(document.get(key, {}), key) for key in ("sources", "sensors", "cards")}
    for key in ("sources", "sensors"):
        for name in groups[key]:
            if not _NAME.fullmatch(name):
                problems.add(f"{key}.{name!r}", _NAME_RULE)
    if not groups["sensors"]:
        problems.add("sensors", "there is none; `softgauge init cstr` prints an example")

    def section(kind: type[SettingsT], key: str) -> SettingsT:
        return problems.parse(kind, document.get(key, {}), key) or kind()

    # A stand-in for a wrong card keeps the signals that use it from being reported as well.
    cards = {
        name: problems.parse(Card, table, f"cards.{name}") or Card(counts=(0, 1))
        for name, table in groups["cards"].items()
    }
    folder = path.absolute().parent if path else Path.cwd()
    reader = SensorReader(folder, groups["sources"], cards, problems)
    sensors = {
        name: sensor for name, table in groups["sensors"].items() if (sensor := reader.read(name, table))
    }
    return Config(
        path,
        folder,
        groups["sources"],
        sensors,
        cards,
        section(DataSettings, "data"),
        section(HttpSettings, "http"),
        section(OpcUaServerSettings, "opcua"),
        section(StorageSettings, "storage"),
        section(LogSettings, "log"),
        document.get("compile") is not False,
    )


def _checked(document: Mapping[str, Any], path: Path | None) -> Config:
    problems = Problems()
    config = read_config(document, path, problems)
    problems.raise_any(str(path or "the plant"))
    return config
