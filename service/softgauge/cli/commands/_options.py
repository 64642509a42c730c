"""Arguments and options that mean the same in several commands."""

from pathlib import Path
from typing import Annotated

import typer

Many = list[str] | None

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]
Target = Annotated[
    str, typer.Argument(metavar="TARGET", help="A configuration file, or the name of a built-in plant.")
]
ModelTarget = Annotated[
    str,
    typer.Argument(metavar="TARGET", help="A configuration, a model file, or the name of a built-in plant."),
]
Changes = Annotated[
    Many,
    typer.Option(
        "--change",
        metavar="NAME=VALUE@TIME",
        help="Step an input, a parameter or a controller's `setpoint`; also +=, -= and *=. Can be repeated.",
    ),
]
SensorName = Annotated[str | None, typer.Option(metavar="NAME", help="One of a configuration's sensors.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="A .png, .svg or .pdf to draw.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

Samples = Annotated[
    Many, typer.Option(metavar="CSV", help="Laboratory results; RUN:CSV for one run. Can be repeated.")
]
RunValues = Annotated[
    Many,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="An initial value, a parameter or a constant input; RUN:NAME=VALUE for one run.",
    ),
]
Each = Annotated[bool, typer.Option("--each", help="Every file is a run of its own.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Processes for several runs; by default one a core.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="URL", help="Run on this Dask cluster.")]
