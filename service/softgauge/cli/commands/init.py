"""The `init` command."""

from typing import Annotated

import typer

from softgauge.cli.commands._options import SensorName


def command(
    plant: Annotated[
        str,
        typer.Argument(
            metavar="PLANT", help="A built-in plant such as cstr, a model file or a configuration."
        ),
    ],
    sensor: SensorName = None,
) -> None:
    """Print a commented configuration that works against `simulate PLANT --serve`."""
    from softgauge.tools.sample_config import sample_config
    from softgauge.tools.simulate.rehearsal import Rehearsal, rehearsed_plants

    plants, origins = rehearsed_plants([plant], Rehearsal(sensor), speed=1.0)
    print(sample_config(plants, origins=origins), end="")
