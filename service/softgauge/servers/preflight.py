"""Loading an installation, with its servers, secrets and certificates checked. Nothing is opened."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from softgauge.config.document import read_document
from softgauge.config.loading import Config
from softgauge.config.problems import Problems
from softgauge.host.sockets import collide
from softgauge.runtime.installation import Clocks, Installation, LiveSensor, build_installation
from softgauge.servers.http.credentials import given_token, tls_context
from softgauge.servers.http.diagram import load_diagrams


def load_installation(
    path: Path, clocks: Clocks = lambda source: time.monotonic, **overrides: Mapping[str, Any]
) -> Installation:
    """Raises one `InputError` with a line for each problem. `overrides` replace keys of top-level tables."""
    return install(read_document(path), path, clocks, **overrides)


def install(
    document: Mapping[str, Any], path: Path | None, clocks: Clocks, **overrides: Mapping[str, Any]
) -> Installation:
    problems = Problems()
    document = dict(document)
    for key, changes in overrides.items():
        document[key] = problems.table(document.get(key, {}), key) | dict(changes)
    site = build_installation(document, path, clocks, problems)
    _check_servers(site.config, site.sensors, problems)
    if path:
        _check_state_folder(site.config.folder / site.config.storage.state_dir, problems)
    problems.raise_any(str(path or "the command line"))
    return site


def _check_state_folder(folder: Path, problems: Problems) -> None:
    """It need not exist yet, and `check` may run as a user who cannot look into it."""
    for each in (folder, *folder.parents):
        with suppress(OSError):
            if each.is_file():
                problems.add("storage.state_dir", f"{each} is a file, not a folder")


def _check_servers(config: Config, sensors: Mapping[str, LiveSensor], problems: Problems) -> None:
    for check in (given_token, tls_context):
        with problems.at("http"):
            check(config.http, config.folder)
    with problems.at(""):
        load_diagrams(sensors)
    if config.opcua.enabled:
        from softgauge.servers.opcua.checks import ServerFiles, claim_node_names

        if collide(config.http.listen, config.opcua.listen):
            problems.add("opcua.listen", f"{config.opcua.listen} is the port of http.listen; choose another")
        with problems.at("opcua"):
            ServerFiles(config.opcua, config.folder, config.folder / config.storage.state_dir)
            taken: set[str] = set()
            for name, live in sensors.items():
                with problems.at(f"sensors.{name}"):
                    claim_node_names(taken, name, live.sensor.variables)
