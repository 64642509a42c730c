"""The `simulate` command."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softgauge.cli.commands._options import Changes, ModelTarget, SensorName
from softgauge_estimators.errors import InputError

if TYPE_CHECKING:
    from softgauge.tools.simulate.rehearsal import Rehearsal


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_CONTROL = "Control"
_SERVE = "Serving"


def command(
    target: ModelTarget,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of the plant's scenarios.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same noise.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write signals and true values.")] = None,
    sensor: SensorName = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help='Such as "20 min". With --serve, of one batch.')
    ] = None,
    noise: Annotated[
        bool | None, typer.Option("--noise/--no-noise", help="In place of the scenario's choice.")
    ] = None,
    change: Changes = None,
    controller: Annotated[
        list[str] | None,
        _option(
            _CONTROL, "NAME", "Of the configuration, or FILE.toml, or FILE.toml:NAME. Repeat to compare."
        ),
    ] = None,
    together: Annotated[bool, _option(_CONTROL, None, "Run them all at once.", "--together")] = False,
    feedback: Annotated[
        str | None,
        _option(_CONTROL, "WHICH", "measured or estimated, in place of each controller's choice."),
    ] = None,
    estimator: Annotated[
        str | None, _option(_CONTROL, "KIND", "Another estimator, or `true` for true values.")
    ] = None,
    band: Annotated[
        float | None,
        _option(_CONTROL, "SIZE", "An error that counts as settled; by default 2 % of the peak."),
    ] = None,
    plot: Annotated[Path | None, _option(_CONTROL, "FILE", "A .png, .svg or .pdf to draw.")] = None,
    as_json: Annotated[bool, _option(_CONTROL, None, "Print the comparison as JSON.", "--json")] = False,
    serve: Annotated[bool, _option(_SERVE, None, "Run behind Modbus and OPC UA servers.", "--serve")] = False,
    speed: Annotated[float | None, _option(_SERVE, "N", "Times real time. The default is 1.")] = None,
    host: Annotated[str | None, _option(_SERVE, "ADDRESS", "The default is 127.0.0.1.", "--host")] = None,
    modbus_port: Annotated[int | None, _option(_SERVE, "PORT", "The default is 5020.")] = None,
    opcua_port: Annotated[int | None, _option(_SERVE, "PORT", "The default is 4841.")] = None,
) -> None:
    """Simulate a plant: to a file, behind real servers, or under controllers to compare."""
    given = {name for name, value in locals().items() if value is not None and value is not False}
    given |= {"noise"} if noise is False else set()
    _check_flags(given - {"target", "scenario", "seed", "sensor", "duration", "change"})
    if serve:
        from softgauge.tools.simulate.rehearsal import Rehearsal

        addresses = {"host": host, "modbus_port": modbus_port, "opcua_port": opcua_port}
        addresses = {key: value for key, value in addresses.items() if key in given}
        _serve(target, Rehearsal(sensor, scenario, duration, change or (), seed), speed, addresses)
        return

    import json

    from softgauge.tools.figures import check_plot
    from softgauge.tools.simulate import comparison
    from softgauge.tools.simulate.setup import Setup
    from softgauge_drivers.files import check_output

    setup = Setup(target, sensor, scenario, duration, noise)
    connections = setup.connections(controller or [], feedback)
    changes = setup.changes(change or [], connections)
    if out:
        check_output(out, setup.files, table=True)
    if plot:
        check_plot(plot, [*setup.files, *filter(None, [out])])
    if band is not None and not 0 < band < math.inf:
        raise InputError("--band must be a number above zero")
    groups = (
        [connections] if together or not connections else [{name: connections[name]} for name in connections]
    )
    runs = comparison.run([setup.trial(group, changes, estimator, seed) for group in groups], out)
    if connections:
        scores = comparison.scores(runs, band)
        if plot:
            comparison.draw(runs, plot)
        print(json.dumps({"scores": scores}, indent=2) if as_json else comparison.text(scores))


def _check_flags(given: set[str]) -> None:
    serving = {"serve", "speed", "host", "modbus_port", "opcua_port"}
    controlling = {"together", "feedback", "estimator", "band", "plot", "as_json"}
    rules = [
        (given - serving if "serve" in given else set(), "cannot be used with --serve"),
        (given & serving if "serve" not in given else set(), "needs --serve"),
        (given & controlling if "controller" not in given else set(), "needs --controller"),
    ]
    for wrong, problem in rules:
        if wrong:
            raise InputError(f"--{min(wrong).removeprefix('as_').replace('_', '-')} {problem}")
    if not given & {"out", "serve", "controller"}:
        raise InputError("say what to do: --out CSV, --serve or --controller")


def _serve(target: str, rehearsal: "Rehearsal", speed: float | None, addresses: dict[str, Any]) -> None:
    import asyncio

    from softgauge.tools.simulate.rehearsal import rehearsed_plants
    from softgauge_drivers.simulated.site import serve_until_stopped

    plants, _ = rehearsed_plants([target], rehearsal, 1.0 if speed is None else speed)
    asyncio.run(serve_until_stopped(plants, **addresses))
