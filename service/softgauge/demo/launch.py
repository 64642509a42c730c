"""Starting the demo, and what it prints."""

import asyncio
import math
import os
import sys
import tomllib
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from softgauge.demo.clock import STANDSTILL_SPEED, PlantClock
from softgauge.demo.laboratory import Laboratory
from softgauge.demo.routes import add_routes
from softgauge.host.logs import logging_to
from softgauge.host.worker import Worker
from softgauge.runtime.operations import Who
from softgauge.runtime.service import Service
from softgauge.servers.preflight import install
from softgauge.servers.process import Endpoints, published, stay
from softgauge.tools.sample_config import sample_config
from softgauge.tools.simulate.rehearsal import Rehearsal, rehearsed_plants
from softgauge.tools.tables import table
from softgauge_drivers.simulated.site import Site, serve
from softgauge_estimators.errors import InputError
from softgauge_estimators.plants import PLANTS

_REDRAW_SECONDS = 0.5
_REPRINT_SECONDS = 5.0


@asynccontextmanager
async def simulated_service(
    targets: Sequence[str], rehearsal: Rehearsal, speed: float | None, overrides: Mapping[str, Any]
) -> AsyncIterator[tuple[Service, dict[str, PlantClock], Site]]:
    """Plants served on free ports, and a service that is configured for them but not yet started."""
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed must be more than zero, not {speed:g}")
    plants, origins = rehearsed_plants(targets or list(PLANTS), rehearsal, STANDSTILL_SPEED)
    clocks = {plant.name: PlantClock(plant, speed or plant.plant.demo_speed) for plant in plants}
    async with serve(plants, modbus_port=0, opcua_port=0) as site:
        document = tomllib.loads(sample_config(plants, site.modbus_url, site.opcua_url, origins))
        readers: dict[str, PlantClock] = {}
        for name, sensor in document["sensors"].items():
            sensor["description"] = clocks[name].plant.plant.description
            readers |= {
                each["source"]: clocks[name] for each in sensor["signals"].values() if "source" in each
            }
        # The clock waits for the readings, so one poll a step is enough.
        document["sources"] = {
            name: document["sources"][name] | {"poll": 0.9 * min(clock.plant.period, clock.speed / 2)}
            for name, clock in readers.items()
        }
        service = Service(install(document, None, readers.__getitem__, **overrides), clocks.__getitem__)
        resets: set[asyncio.Task[Any]] = set()

        def reset(name: str) -> None:
            resets.add(task := asyncio.create_task(service.operations[name].reset(Who("the simulator"))))
            task.add_done_callback(resets.discard)

        for name, clock in clocks.items():
            clock.slots = [each.slot for each in service.site.sensors[name].bindings.values() if each.slot]
            clock.plant.on_restart.append(partial(reset, name))
        yield service, clocks, site


async def run_demo(
    targets: Sequence[str], rehearsal: Rehearsal, speed: float | None, overrides: Mapping[str, Any]
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    on_terminal = sys.stdout.isatty()
    with ExitStack() as stack:
        changes = {**overrides, "log": overrides["log"] | {"level": "error" if on_terminal else "info"}}
        if is_temporary := not overrides["storage"]:
            folder = stack.enter_context(TemporaryDirectory(prefix="softgauge-demo-"))
            changes["storage"] = {"state_dir": folder}
        async with simulated_service(targets, rehearsal, speed, changes) as (service, clocks, site):
            with logging_to(service.config.log):
                async with published(service, partial(add_routes, clocks)) as places:
                    for name, runner in service.runners.items():
                        Laboratory(runner, service.operations[name], clocks[name])
                    # A terminal is not a log, and this token ends with the folder.
                    print(_directions(places, site, with_token=on_terminal and is_temporary), flush=True)
                    showing = asyncio.create_task(_show(service, clocks, console if on_terminal else None))
                    try:
                        await stay(service)
                    finally:
                        showing.cancel()
                        await asyncio.wait([showing])


def _directions(places: Endpoints, site: Site, *, with_token: bool) -> str:
    key = f"#token={Path(places.token_file).read_text().strip()}" if with_token and places.token_file else ""
    rows = [
        ("REST", f"{places.http}/api/v1/sensors, described at {places.http}/docs"),
        ("Metrics", f"{places.http}/metrics"),
        ("OPC UA", places.opcua),
        ("Token", f"in {places.token_file or 'SOFTGAUGE_TOKEN'}"),
        ("Simulated PLCs", f"Modbus {site.modbus_url}, {site.opcua_url}"),
    ]
    return f"{table(('Operator page', f'{places.http}/{key}'), rows)}\n\nCtrl-C stops the demo.\n"


def comparison(service: Service, clocks: Mapping[str, PlantClock]) -> str:
    rows = []
    for name, runner in service.runners.items():
        result = runner.view().result
        clock = clocks[name]
        variable = runner.sensor.variables[runner.headline]
        estimate = result.estimates[variable.name]
        truth = clock.truth(result.time).get(variable.name)
        quality = f"{result.quality}: {result.reasons[0]}" if result.reasons else result.quality
        minutes = int(clock.plant.time / 60)
        age = f"{minutes // 60}:{minutes % 60:02} h"
        rows.append((name, age, variable.name, estimate.value, estimate.sd, truth, variable.unit, quality))
    return table(("plant", "time", "variable", "estimate", "sd", "truth", "unit", "quality"), rows)


async def _show(service: Service, clocks: Mapping[str, PlantClock], terminal: Console | None) -> None:
    if terminal:
        with Live(console=terminal, auto_refresh=False) as live:
            while True:
                live.update(Text(comparison(service, clocks), no_wrap=True, overflow="ellipsis"))
                await asyncio.to_thread(live.refresh)
                await asyncio.sleep(_REDRAW_SECONDS)
    printer = Worker("table")  # a pipe that nobody reads must not stop the sensors
    try:
        with suppress(OSError):
            await asyncio.sleep(1)
            while True:
                await printer.do(partial(os.write, 1, f"{comparison(service, clocks)}\n\n".encode()))
                await asyncio.sleep(_REPRINT_SECONDS)
    finally:
        printer.close()
