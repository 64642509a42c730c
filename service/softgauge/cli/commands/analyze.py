"""The `analyze` command."""

from typing import Annotated

import typer

from softgauge.cli.commands._options import AsJson, ModelTarget, SensorName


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
    as_json: AsJson = False,
) -> None:
    """Tell what the instruments can reveal, which estimators apply, and what to improve first."""
    import json

    from softgauge.tools.analyze import report
    from softgauge.tools.analyze.request import analyze

    study = analyze(target, sensor, variable or [], at or [], duration)
    print(json.dumps(report.data(study), indent=2) if as_json else report.text(study))
