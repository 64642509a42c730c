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
    as_json: AsJson = False,
    *,
    data_options: dict[str, Any],
) -> None:
    """Fit a process model to a step test, and tune P, PI and PID controllers for it."""
    import json

    from softgauge.cli.commands._data_options import data_settings
    from softgauge.tools.figures import check_plot
    from softgauge.tools.identify import report
    from softgauge.tools.identify.plot import draw
    from softgauge.tools.identify.study import IdentificationRequest, identify

    if plot:
        check_plot(plot, [*data, *(validate or ())])
    request = IdentificationRequest(
        input_column, output_column, input_before, input_span, output_span, per_step, hold_back
    )
    findings = identify(data, validate or [], request, data_settings(data_options))
    if plot:
        draw(findings, plot)
    summary = report.summary(findings)
    print(json.dumps(summary, indent=2) if as_json else report.text(summary))
