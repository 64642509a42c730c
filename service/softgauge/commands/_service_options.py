"""The options that `run` and `demo` share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Http = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the page, REST and metrics.")
]
OpcUa = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to serve OPC UA.")]
StateDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for checkpoints, history and the token.")
]
AllowInsecure = Annotated[
    bool, typer.Option("--allow-insecure", help="Listen beyond loopback without encryption.")
]
JsonLogs = Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")]


def overrides(http: str | None, opcua: str | None, *, insecure: bool, json_logs: bool) -> dict[str, Any]:
    """The keys of the configuration that the options replace."""
    both = {"allow_insecure": True} if insecure else {}
    return {
        "http": both | ({} if http is None else {"listen": http}),
        "opcua": both | ({} if opcua is None else {"listen": opcua, "enabled": True}),
        "log": {"format": "json"} if json_logs else {},
    }
