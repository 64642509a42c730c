"""`softgauge calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softgauge.cli.commands._data_options import with_data_options
from softgauge.cli.commands._options import (
    AsJson,
    Each,
    Jobs,
    Many,
    RunValues,
    Samples,
    Scheduler,
    SensorName,
    Target,
)


@with_data_options
def command(
    target: Target,
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA", help="The files of one run, or a file or folder for each run."),
    ],
    out: Annotated[Path, typer.Option(metavar="TOML", help="The calibrated configuration.")],
    sensor: SensorName = None,
    fit: Annotated[
        Many,
        typer.Option(
            metavar="A,B...",
            help="Parameters, learned functions, states, SIGNAL.noise, SIGNAL.delay, NAME.drift, or the "
            "groups parameters, noise, drift and delays. By default the four groups.",
        ),
    ] = None,
    per_run: Annotated[
        Many, typer.Option(metavar="A,B...", help="Parameters and initial states to fit for each run.")
    ] = None,
    reference: Annotated[
        Many, typer.Option(metavar="NAME=COLUMN", help="A column with known values of an estimate.")
    ] = None,
    samples: Samples = None,
    sample_every: Annotated[
        str | None, typer.Option(metavar="TIME", help="Tune for a sample of each reference this often.")
    ] = None,
    sample_delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="Tune for results that come this long after sampling.")
    ] = None,
    values: RunValues = None,
    validate: Annotated[
        list[Path] | None, typer.Option(metavar="DATA", help="Data to score on, not to fit. Can be repeated.")
    ] = None,
    hold_back: Annotated[
        float,
        typer.Option(
            metavar="SHARE", help="Without --validate: the last runs or steps to keep out; 0 for none."
        ),
    ] = 0.3,
    max_steps: Annotated[
        int | None,
        typer.Option(
            min=500, metavar="N", help="The most steps to use of a run; by default 3,000 to 50,000."
        ),
    ] = None,
    each: Each = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    data_options: dict[str, Any],
) -> None:
    """Fit a sensor's parameters, noise, drift and dead times to data, and write the new configuration."""
    import json
    import sys

    from softgauge.cli.commands._data_options import data_settings
    from softgauge.config import load_target
    from softgauge.tools.calibrate import report
    from softgauge.tools.calibrate.records import CalibrationRequest
    from softgauge.tools.calibrate.references import LabSchedule
    from softgauge.tools.calibrate.study import study
    from softgauge.tools.parallel import Workers
    from softgauge.tools.progress import progress_bar
    from softgauge.tools.replay.job_list import checked_settings

    config, chosen = load_target(target, sensor)
    settings = checked_settings(data_settings(data_options, config.data), reference or [], config, [chosen])
    schedule = LabSchedule.parse(sample_every, sample_delay)
    request = CalibrationRequest(
        data, validate or [], out, each, values or [], samples or [], hold_back, max_steps, schedule
    )
    with progress_bar() as progress, Workers(jobs, scheduler) as workers:
        summary = study(
            config, chosen, request, settings, workers, progress, fit=_names(fit), per_run=_names(per_run)
        )
    for note in summary["notes"]:
        print(note, file=sys.stderr)
    print(json.dumps(summary, indent=2) if as_json else report.text(summary))


def _names(given: Many) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",") if name.strip()]
