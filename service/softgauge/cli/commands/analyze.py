"""The `analyze` command."""

from pathlib import Path
from typing import Annotated

import typer

from softgauge.cli.commands._options import AsJson, ModelTarget, SensorName
from softgauge_estimators.errors import InputError


def command(
    target: ModelTarget,
    sensor: SensorName = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Whose error to study; by default the headline. Can be repeated."),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="INPUT=VALUE", help="Another operating point. Can be repeated."),
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help='How long the sensor has run, such as "2 h".')
    ] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Give a controller's margins: one of the configuration, FILE.toml or FILE.toml:NAME.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --controller: draw the Bode plot and root locus."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Tell what the instruments can reveal, which estimators apply, and what to improve first."""
    if plot and not controller:
        raise InputError("--plot needs --controller")
    if controller and (variable or duration):
        raise InputError(f"--{'variable' if variable else 'duration'} cannot be used with --controller")

    import json

    from softgauge.tools.analyze import report
    from softgauge.tools.analyze.request import analyze, analyze_loops
    from softgauge.tools.loop_report import draw_loops

    if controller:
        found = analyze_loops(target, sensor, controller, at or [], plot)
        if plot:
            draw_loops({name: each.loops for name, each in found.items()}, plot)
        print(json.dumps(report.loops_data(found), indent=2) if as_json else report.loops_text(found))
    else:
        study = analyze(target, sensor, variable or [], at or [], duration)
        print(json.dumps(report.data(study), indent=2) if as_json else report.text(study))
