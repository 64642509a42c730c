"""The `learn` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softgauge.cli.commands._data_options import with_data_options
from softgauge.cli.commands._options import AsJson, Many


@with_data_options
def command(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA", help="The historian's files, or their folder.")
    ],
    target: Annotated[
        str, typer.Option(metavar="NAME", help="What to estimate: a column, or a variable of the samples.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="TOML", help="The configuration. The model goes beside it as .json.")
    ],
    inputs: Annotated[
        Many, typer.Option(metavar="A,B...", help="The tags to choose from; by default all.")
    ] = None,
    samples: Annotated[
        list[Path] | None,
        typer.Option(metavar="CSV", help="Laboratory results of the target. Can be repeated."),
    ] = None,
    sample_every: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The time between samples once it runs, such as 8h or 30rows."),
    ] = None,
    sample_delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="The time from drawing a sample to its result.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="The time between steps; by default that of the rows.")
    ] = None,
    keep_shutdowns: Annotated[
        bool, typer.Option("--keep-shutdowns", help="Learn from what looks like a shutdown too.")
    ] = False,
    report: Annotated[Path | None, typer.Option(metavar="HTML", help="The report with charts.")] = None,
    as_json: AsJson = False,
    *,
    data_options: dict[str, Any],
) -> None:
    """Learn a sensor from historian data and laboratory results, with no equations."""
    import json
    import sys

    from softgauge.cli.commands._data_options import data_settings
    from softgauge.tools.learn.report import summary, text
    from softgauge.tools.learn.request import LearningRequest
    from softgauge.tools.learn.study import learn
    from softgauge.tools.progress import progress_bar
    from softgauge_drivers.files import write_whole

    names = list(
        dict.fromkeys(name.strip() for each in inputs or () for name in each.split(",") if name.strip())
    )
    request = LearningRequest(
        data, target, out, names, samples or [], sample_every, sample_delay, period, keep_shutdowns, report
    )
    with progress_bar() as progress:
        study = learn(request, data_settings(data_options), progress)
    found = summary(study)
    if report:
        from softgauge.tools.learn.page import page

        write_whole(report, page(study, found))
    for note in study.notes:
        print(note, file=sys.stderr)
    print(json.dumps(found, indent=2) if as_json else text(found))
