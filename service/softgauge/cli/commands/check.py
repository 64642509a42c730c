import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from softgauge.cli.commands._options import AsJson, ConfigFile
from softgauge.tools.tables import table
from softgauge_estimators.errors import InputError, OperationError

if TYPE_CHECKING:
    from softgauge.tools.commissioning.report import CheckReport, TagReport


def command(
    config: ConfigFile,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag once. Nothing is written.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """List every problem of a configuration; with --connect, show what each signal reads."""
    import asyncio

    from softgauge.servers.preflight import load_installation
    from softgauge.tools.commissioning.probing import probe
    from softgauge.tools.commissioning.report import CheckReport
    from softgauge.tools.commissioning.review import review

    try:
        site = load_installation(config)
    except InputError as error:
        if as_json:
            heading, *lines = str(error).splitlines()
            _print_json(CheckReport(problems=[line.strip() for line in lines] or [heading]))
        raise
    report = review(site)
    if connect:
        asyncio.run(probe(site, report))
    if as_json:
        _print_json(report)
    else:
        _print_text(report)
        if not report.problems:
            sensors = ", ".join(site.sensors) if len(site.sensors) < 10 else f"{len(site.sensors)} sensors"
            print(f"{config} is in order{', and every tag was read' if connect else ''}: {sensors}")
    if report.problems:
        count = "a problem" if len(report.problems) == 1 else f"{len(report.problems)} problems"
        raise OperationError("\n  ".join([f"reading the sources showed {count}:", *report.problems]))


def _print_json(report: "CheckReport") -> None:
    print(json.dumps({"ok": not report.problems, **asdict(report)}, indent=2), flush=True)


def _print_text(report: "CheckReport") -> None:
    if report.sources:
        rows = [(each.name, each.url, each.problem or "up") for each in report.sources]
        print(table(("source", "url", "state"), rows), end="\n\n")
    for sensor in dict.fromkeys(tag.sensor for tag in report.tags):
        header = (sensor, "source", "address", "raw", "mA or V", "value", "quality")
        print(table(header, (_cells(tag) for tag in report.tags if tag.sensor == sensor)), end="\n\n")
    for warning in report.warnings:
        print(f"warning: {warning}")
    print(end="", flush=True)  # the problems follow on standard error


def _cells(tag: "TagReport") -> list[str | None]:
    raw = [f"{tag.raw:.7g}"] if tag.raw is not None else []
    raw += [f"({note})" for note in [tag.detail.get("words") or tag.detail.get("type")] if note]
    return [
        tag.name.removeprefix("signals."),
        tag.source or "constant",
        tag.address,
        " ".join(raw) or None,
        None if tag.electrical is None else f"{tag.electrical:.2f} {tag.electrical_unit}",
        None if tag.value is None else f"{tag.value:.6g} {tag.unit}".removesuffix(" 1"),
        tag.quality,
    ]
