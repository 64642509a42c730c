"""Routes that only the demo has: the simulated truth, and ways to disturb the plant."""

import math
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from pydantic import Field, StrictBool
from typing_extensions import TypedDict

from softgauge.demo.clock import PlantClock
from softgauge.demo.open_loop import Formula
from softgauge.host.timestamps import timestamp
from softgauge.runtime.runner import Runner
from softgauge.runtime.service import Service
from softgauge.servers.http.history_routes import MOST_POINTS, TimeRange, names_among
from softgauge.servers.http.operation_routes import Number, Word
from softgauge.servers.http.routing import Named, StrictRequest, on_loop, reply, router, who
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

truths = router("demo")
buttons = router("demo", changes=True)


class Knob(TypedDict):
    """An input or set point. `held` is the value that it has been set to, if any."""

    unit: str
    description: str
    span: tuple[float, float] | None
    value: float | None
    held: float | None


class DemoPlant(TypedDict):
    """`truth`, and the `formula` that no measurement corrects, are for the sensor's latest step."""

    description: str
    time: str | None
    truth: dict[str, float | None]
    formula: dict[str, float | None]
    inputs: dict[str, Knob]
    upsets: dict[str, bool]
    broken_wires: dict[str, bool]
    link_cut: bool


class Truth(TypedDict):
    """True values over time, and the headline as the uncorrected formula gives it."""

    time: list[str]
    truth: dict[str, list[float | None]]
    formula: dict[str, list[float | None]]


class TruthQuery(TimeRange):
    points: int = Field(default=1000, ge=2, le=MOST_POINTS)
    variables: str | None = None


class Disturbance(StrictRequest):
    """What is left out stays as it is."""

    inputs: dict[Word, Number | None] = Field(default_factory=dict)
    """Values to hold, in the model's units; null gives an input back to the scenario."""
    upsets: dict[Word, StrictBool] = Field(default_factory=dict)
    broken_wires: dict[Word, StrictBool] = Field(default_factory=dict)
    link_cut: StrictBool | None = None


@truths.get("/demo/{name}", response_model=DemoPlant)
async def read_plant(request: Request, runner: Named) -> Response:
    """The simulated plant behind a sensor."""
    return reply(await on_loop(request, _disturb(request, runner, Disturbance())))


@truths.get("/demo/{name}/truth", response_model=Truth)
async def read_truth(request: Request, runner: Named, query: Annotated[TruthQuery, Query()]) -> Response:
    """The true values over the last 10000 steps at most, evenly thinned."""
    clock = request.app.state.demo[runner.name]
    start, end = query.bounds(runner)

    end = min(end, runner.view().result.time)  # the plant is a step ahead of its sensor

    async def collect() -> tuple[list[str], list[tuple[float, dict[str, float]]]]:
        stamps = [each for each in clock.remembered() if start - 1e-5 <= each <= end + 1e-5]
        chosen = stamps[:: -max(math.ceil(len(stamps) / query.points), 1)][::-1]
        return names_among(query.variables, clock.plant.truth()), [
            (each, clock.truth(each)) for each in chosen
        ]

    names, rows = await on_loop(request, collect())
    truth = {name: [values.get(name) for _, values in rows] for name in names}
    formula = request.app.state.formulas[runner.name]
    times = [timestamp(stamp) for stamp, _ in rows]
    uncorrected = {formula.name: [formula.at(stamp) for stamp, _ in rows]}
    return reply({"time": times, "truth": truth, "formula": uncorrected}, depth=2)


@buttons.post("/demo/{name}", response_model=DemoPlant)
async def disturb_plant(request: Request, runner: Named, body: Disturbance) -> Response:
    """Set an input, start or end an upset, break or mend a wire, cut or restore the link."""
    return reply(await on_loop(request, _disturb(request, runner, body)))


async def _disturb(request: Request, runner: Runner, change: Disturbance) -> DemoPlant:
    clock = request.app.state.demo[runner.name]
    formula = request.app.state.formulas[runner.name]
    plant = clock.plant
    before = _state(runner, clock, formula)
    for kind, names, known in (
        ("input", change.inputs, before["inputs"]),
        ("upset", change.upsets, before["upsets"]),
        ("signal", change.broken_wires, before["broken_wires"]),
    ):
        if wrong := [name for name in names if name not in known]:
            raise InputError(unknown(kind, wrong[0], known))
    for name, value in change.inputs.items():
        declared = plant.model.inputs[name]
        low, high = declared.span or declared.bounds
        if value is not None and not max(low, declared.bounds[0]) <= value <= min(high, declared.bounds[1]):
            raise InputError(f"{name} must be from {low:g} to {high:g} {declared.unit}")
    told = []
    for name, value in change.inputs.items():
        plant.set(name, value)
        told.append(f"{name} let go" if value is None else f"{name} set to {value:g}")
    for label, active in change.upsets.items():
        plant.upset(label, active)
        told.append(label if active else f"undone: {label}")
    for name, broken in change.broken_wires.items():
        plant.break_wire(name, broken)
        told.append(f"the wire of {name} is {'broken' if broken else 'mended'}")
    if change.link_cut is not None:
        plant.cut_link(change.link_cut)
        told.append(f"the link is {'cut' if change.link_cut else 'restored'}")
    if told:
        runner.recorder.add_event("demo", "; ".join(told), *who(request, None))
    return _state(runner, clock, formula)


def _state(runner: Runner, clock: PlantClock, formula: Formula) -> DemoPlant:
    plant = clock.plant
    step = runner.view()
    return {
        "description": plant.plant.description,
        "time": None if step.time is None else timestamp(step.time),
        "truth": dict(clock.truth(step.result.time)),
        "formula": {formula.name: formula.at(step.result.time)},
        "inputs": {
            name: {
                "unit": each.unit,
                "description": each.description,
                "span": each.span,
                "value": plant.signal(name),
                "held": plant.settings.get(name),
            }
            for name, each in plant.model.inputs.items()
        },
        "upsets": {each.label: each.label in plant.upsets for each in plant.plant.upsets},
        "broken_wires": {name: name in plant.broken for name in plant.channels},
        "link_cut": plant.link_cut,
    }


def add_routes(clocks: dict[str, PlantClock], app: FastAPI, service: Service) -> None:
    app.state.demo = clocks
    app.state.formulas = {name: Formula(runner) for name, runner in service.runners.items()}
    app.include_router(truths)
    app.include_router(buttons)
