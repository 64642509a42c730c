"""Routes for the latest step and the model. They answer even when the loop is stuck."""

from importlib import metadata
from typing import cast

from fastapi import Request, Response

from softgauge.host.timestamps import timestamp
from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.operations import batch_summary
from softgauge.runtime.runner import Runner
from softgauge.servers.http import documents
from softgauge.servers.http.description import describe
from softgauge.servers.http.routing import Named, reply, router, service_of
from softgauge_estimators.readings import Quality

VERSION = metadata.version("softgauge")
routes = router("sensors")


@routes.get("/sensors", response_model=list[documents.Sensor])
async def list_sensors(request: Request) -> Response:
    """The latest step of every sensor."""
    return reply([_sensor(runner) for runner in service_of(request).runners.values()], depth=1)


@routes.get("/sensors/{name}", response_model=documents.Sensor)
async def read_sensor(runner: Named) -> Response:
    """The latest step of one sensor."""
    return reply(_sensor(runner))


@routes.get("/overview", response_model=documents.Overview)
async def read_overview(request: Request) -> Response:
    """The state of the service, and each sensor's main estimate with a short trend."""
    service = service_of(request)
    displays = request.app.state.headline_displays
    overview: documents.Overview = {
        "version": VERSION,
        "demo": request.app.state.demo is not None,
        "storage_problem": service.storage.problem,
        "sources": [
            {"name": name, "protocol": each.settings.protocol, "up": each.up, "problem": each.problem}
            for name, each in service.sources.items()
        ],
        "sensors": [_summary(runner, displays[name]) for name, runner in service.runners.items()],
    }
    return reply(overview, depth=2)


@routes.get("/sensors/{name}/model", response_model=documents.Description)
async def read_model(request: Request, runner: Named) -> Response:
    """What does not change while the service runs: variables, signals, fixed parameters, views, diagram."""
    return reply(describe(runner, request.app.state.diagrams.get(runner.name)))


def running_batch(runner: Runner, step: PublishedStep) -> documents.Batch | None:
    """Its estimates are the last that were not bad, so they are withheld while the sensor is."""
    batch = step.batch
    if batch and step.result.quality is Quality.BAD:
        batch = batch._replace(estimates={})
    return cast(documents.Batch, batch_summary(batch, runner.clock.offset)) if batch else None


def _status(runner: Runner, step: PublishedStep) -> documents.Status:
    return {
        "name": runner.name,
        "model": runner.sensor.model.name,
        "time": None if step.time is None else timestamp(step.time),
        "quality": step.result.quality,
        "reasons": list(step.result.reasons),
        "rules": list(step.result.rules),
        "alerts": list(step.result.alerts),
    }


def _estimate(step: PublishedStep, index: int) -> documents.Estimate:
    result = step.result
    unit = result.variables[index].unit
    return {
        "value": result.values[index],
        "sd": result.sds[index],
        "unit": unit,
        "quality": result.qualities[index],
    }


def _sensor(runner: Runner) -> documents.Sensor:
    step = runner.view()
    return {
        **_status(runner, step),
        "estimator": runner.sensor.observer.kind,
        "step": step.number,
        "estimates": {each.name: _estimate(step, index) for index, each in enumerate(step.result.variables)},
        "signals": {name: _signal(runner, step, name) for name in runner.live.bindings},
        "batch": running_batch(runner, step),
    }


def _signal(runner: Runner, step: PublishedStep, name: str) -> documents.Signal:
    reading = step.result.signals[name]
    raw = step.raw.get(name)
    signal = runner.live.bindings[name].signal
    usable = reading.quality is not Quality.BAD
    electrical = signal.conditioner.electrical(raw.value) if raw else None
    shown = signal.conditioner.in_signal_unit(reading.value)
    unit = signal.conditioning.unit
    return {
        "value": reading.value if usable else None,
        "unit": runner.live.config.units[name],
        "quality": reading.quality,
        "reason": reading.reason,
        "age": round(max(step.result.time - reading.time, 0.0), 3),
        "raw": raw.value if raw else None,
        "electrical": {"value": electrical[0], "unit": electrical[1]} if electrical else None,
        "instrument": {"value": shown, "unit": unit} if usable and unit else None,
    }


def _summary(runner: Runner, display: documents.Display) -> documents.Summary:
    step = runner.view()
    variable = runner.sensor.variables[runner.headline]
    return {
        **_status(runner, step),
        "description": runner.live.config.description,
        "headline": {
            "name": variable.name,
            "description": variable.description,
            **_estimate(step, runner.headline),
            **display,
        },
        "trend": list(runner.trend.values.copy()),
    }
