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
LogFormat = Annotated[
    str | None, typer.Option(metavar="FORMAT", help="text, or json for one JSON object a line.")
]


def overrides(
    http: str | None, opcua: str | None, state_dir: Path | None, *, insecure: bool, log_format: str | None
) -> dict[str, Any]:
    """The keys of the configuration that the options replace."""
    both = {"allow_insecure": True} if insecure else {}
    return {
        "http": both | ({} if http is None else {"listen": http}),
        "opcua": both | ({} if opcua is None else {"listen": opcua, "enabled": True}),
        "storage": {} if state_dir is None else {"state_dir": str(state_dir.absolute())},
        "log": {} if log_format is None else {"format": log_format},
    }
