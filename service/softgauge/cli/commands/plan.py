"""The `plan` command."""

from pathlib import Path
from typing import Annotated

import typer

from softgauge.cli.commands._options import AsJson, Plot, SensorName


def command(
    target: Annotated[
        str, typer.Argument(metavar="TARGET", help="A built-in batch plant, a model file or a configuration.")
    ],
    sensor: SensorName = None,
    values: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="An initial value, a parameter or a constant input. Can be repeated.",
        ),
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help='Such as "6 h"; by default a little past the best stop.'),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the trajectory.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Work out the nominal trajectory of a batch and the best time to stop it."""
    import json

    from softgauge.tools import planning
    from softgauge.tools.arguments import duration_given, one_sensor, target_files
    from softgauge.tools.figures import check_plot
    from softgauge_drivers.files import check_output, write_whole
    from softgauge_estimators.batch.plan import plan_batch

    config, chosen = one_sensor(target, sensor)
    inputs = target_files(config, [chosen])
    if out:
        check_output(out, inputs)
    if plot:
        check_plot(plot, [*inputs, *filter(None, [out])])
    model = planning.planned_model(chosen, values or [])
    plan = plan_batch(model, None if duration is None else duration_given(duration))
    if out:
        write_whole(out, planning.csv_text(plan))
    if plot:
        planning.draw(model, plan, plot)
    summary = planning.summary(model, plan)
    print(json.dumps(summary, indent=2) if as_json else planning.text(summary))
