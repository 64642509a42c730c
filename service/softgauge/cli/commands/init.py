from typing import Annotated

import typer


def command(
    plant: Annotated[str, typer.Argument(metavar="PLANT", help="A built-in plant, such as cstr.")],
) -> None:
    """Print a commented configuration that works against `simulate PLANT --serve`."""
    from softgauge.tools.sample_config import sample_config
    from softgauge_drivers.simulated.plant import SimulatedPlant

    print(sample_config([SimulatedPlant(plant)]), end="")
