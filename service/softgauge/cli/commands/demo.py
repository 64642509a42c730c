"""The `demo` command."""

from typing import Annotated

import typer

from softgauge.cli.commands._options import Changes, SensorName
from softgauge.cli.commands._service_options import AllowInsecure, Http, LogFormat, OpcUa, StateDir, overrides


def command(
    plants: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PLANT",
            help="Built-in plants, model files or configurations. The default is every built-in plant.",
        ),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="Plant seconds per real second. The default suits each plant."),
    ] = None,
    sensor: SensorName = None,
    change: Changes = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help='Of one batch, such as "2 h".')] = None,
    http: Http = None,
    opcua: OpcUa = None,
    state_dir: StateDir = None,
    allow_insecure: AllowInsecure = False,
    log_format: LogFormat = None,
) -> None:
    """Run simulated plants behind real Modbus and OPC UA servers, and the service reading them."""
    print("Starting the demo. This takes a few seconds.", flush=True)  # before the slow imports
    from softgauge.demo.launch import run_demo
    from softgauge.servers.process import until_signalled
    from softgauge.tools.simulate.rehearsal import Rehearsal

    changes = overrides(http, opcua, state_dir, insecure=allow_insecure, log_format=log_format)
    rehearsal = Rehearsal(sensor, duration=duration, changes=change or ())
    until_signalled(lambda: run_demo(plants or [], rehearsal, speed, changes))
