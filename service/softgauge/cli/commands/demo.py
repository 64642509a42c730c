from typing import Annotated

import typer

from softgauge.cli.commands._service_options import AllowInsecure, Http, LogFormat, OpcUa, StateDir, overrides


def command(
    plants: Annotated[
        list[str] | None, typer.Argument(metavar="PLANT", help="Built-in plants. The default is all.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="Plant seconds per real second. The default suits each plant."),
    ] = None,
    http: Http = None,
    opcua: OpcUa = None,
    state_dir: StateDir = None,
    allow_insecure: AllowInsecure = False,
    log_format: LogFormat = None,
) -> None:
    """Run simulated plants behind real Modbus and OPC UA servers, and the service reading them."""
    from softgauge.demo.launch import run_demo
    from softgauge.servers.process import until_signalled

    changes = overrides(http, opcua, state_dir, insecure=allow_insecure, log_format=log_format)
    until_signalled(lambda: run_demo(plants or [], speed, changes))
