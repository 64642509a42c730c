"""The `replay` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softgauge.cli.commands._data_options import with_data_options
from softgauge.cli.commands._options import AsJson, Each, Jobs, Many, RunValues, Samples, Scheduler, Target


@with_data_options
def command(
    target: Target,
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA", help="The files of one run, or a folder for each run.")
    ],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The estimates, as .csv or .parquet; a folder for several runs."),
    ],
    sensor: Annotated[
        Many, typer.Option(metavar="NAME", help="One of several sensors, or * for all. Can be repeated.")
    ] = None,
    estimator: Annotated[
        Many, typer.Option(metavar="KIND", help="In place of the sensor's own. Repeat it to compare others.")
    ] = None,
    samples: Samples = None,
    values: RunValues = None,
    reference: Annotated[
        Many, typer.Option(metavar="NAME=COLUMN", help="The column to score an estimate against.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="HTML", help="A page of charts and scores.")] = None,
    reasons: Annotated[bool, typer.Option("--reasons", help="Also write the reasons and alerts.")] = False,
    each: Each = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    compiled: Annotated[
        bool,
        typer.Option("--compile", help="Use machine code even if the configuration says compile = false."),
    ] = False,
    as_json: AsJson = False,
    *,
    data_options: dict[str, Any],
) -> None:
    """Run a sensor over recorded data, and score it where the data has a reference."""
    import json
    import sys

    from softgauge.cli.commands._data_options import data_settings
    from softgauge.tools.parallel import run_all
    from softgauge.tools.progress import progress_bar
    from softgauge.tools.replay import job, job_list, summary
    from softgauge.tools.replay.runs import find_runs
    from softgauge_drivers.files import write_whole
    from softgauge_estimators.native.jit import compiling

    with compiling("off"):  # until the configuration has said whether to compile
        config, sensors = job_list.choose_sensors(target, sensor or [])
    settings = job_list.checked_settings(
        data_settings(data_options, config.data), reference or [], config, sensors
    )
    runs = find_runs(data, each=each, values=values or [], samples=samples or [])
    work = job.Work(
        settings,
        list(dict.fromkeys(estimator or [])),
        reasons=reasons,
        report=bool(report),
        compile=compiled or config.compile,
    )
    planned = job_list.plan_jobs(config, sensors, runs, work, out, report, as_folder=each)
    if scheduler:
        planned = list(map(job_list.for_elsewhere, planned))
    with progress_bar() as progress:
        results = run_all(job.replay, planned, progress, workers=jobs, scheduler=scheduler)
        outcomes = [result for result in results if isinstance(result, job.Outcome)]
        if report and outcomes:
            progress("drawing", 0)
            from softgauge.tools.replay.report import page

            write_whole(report, page(outcomes))
    summaries = [outcome.summary for outcome in outcomes]
    for line in dict.fromkeys(line for each_run in summaries for line in summary.warnings(each_run)):
        print(line, file=sys.stderr)
    if summaries and as_json:
        print(json.dumps({"runs": summaries, "mean_scores": summary.mean_scores(summaries)}, indent=2))
    elif summaries:
        print(summary.text(summaries) + (f"\nwrote {report}" if report else ""))
    job_list.raise_failures(planned, results)
