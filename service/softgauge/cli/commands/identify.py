"""The `identify` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softgauge.cli.commands._data_options import with_data_options
from softgauge.cli.commands._options import AsJson, Plot

Span = tuple[float, float] | None


@with_data_options
def command(
    data: Annotated[list[Path], typer.Argument(metavar="DATA", help="The files of one plant test.")],
    input_column: Annotated[str, typer.Option("--input", metavar="COLUMN", help="What was moved.")],
    output_column: Annotated[str, typer.Option("--output", metavar="COLUMN", help="What answered.")],
    input_before: Annotated[
        float | None,
        typer.Option(
            metavar="VALUE", help="The input before the first row, if the record starts at the step."
        ),
    ] = None,
    input_span: Annotated[
        Span, typer.Option(metavar="LOW HIGH", help="The input's range, for gains in percent of span.")
    ] = None,
    output_span: Annotated[Span, typer.Option(metavar="LOW HIGH", help="The transmitter's range.")] = None,
    per_step: Annotated[bool, typer.Option("--per-step", help="Also fit each step on its own.")] = False,
    hold_back: Annotated[
        float, typer.Option(metavar="SHARE", help="The share at the end to validate on; 0 for none.")
    ] = 0.3,
    validate: Annotated[
        list[Path] | None, typer.Option(metavar="DATA", help="Another run to predict. Can be repeated.")
    ] = None,
    plot: Plot = None,
    loop_plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the Bode plot and the root locus of the loop.")
    ] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar="TOML", help="Your own controllers, as FILE.toml or FILE.toml:NAME."),
    ] = None,
    as_json: AsJson = False,
    *,
    data_options: dict[str, Any],
) -> None:
    """Fit a process model to a step test, and tune P, PI and PID controllers for it."""
    import json
    from dataclasses import replace

    from softgauge.cli.commands._data_options import data_settings
    from softgauge.tools.controllers import controller_files
    from softgauge.tools.figures import check_plot
    from softgauge.tools.identify import report
    from softgauge.tools.identify.loops import given_controllers, identified_loops
    from softgauge.tools.identify.plot import draw
    from softgauge.tools.identify.study import IdentificationRequest, identify
    from softgauge.tools.loop_report import draw_loops, margins_data

    tables = given_controllers(controller or [])
    taken = [*data, *(validate or ()), *controller_files(controller or [])]
    for path in filter(None, (plot, loop_plot)):
        check_plot(path, taken)
        taken.append(path)
    request = IdentificationRequest(
        input_column, output_column, input_before, input_span, output_span, per_step, hold_back
    )
    settings = data_settings(data_options)
    findings = identify(data, validate or [], request, settings)
    if plot:
        draw(findings, plot)
    summary = report.summary(findings)
    if tables or loop_plot:
        loops = identified_loops(
            findings,
            tables,
            lambda column: (
                identify(data, [], replace(request, output=column, per_step=False), settings).study
            ),
        )
        summary["loops"] = margins_data(loops)
        if loop_plot:
            draw_loops(loops, loop_plot)
    print(json.dumps(summary, indent=2) if as_json else report.text(summary))
