"""The description of a sensor that `GET .../model` gives."""

from softgauge.config.display import DisplayUnit, signal_display, variable_bounds, variable_display
from softgauge.config.sensors import SensorConfig
from softgauge.runtime.installation import Binding
from softgauge.runtime.runner import Runner
from softgauge.servers.http import documents
from softgauge_estimators.model.declarations import Parameter
from softgauge_estimators.model.language import Model
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL
from softgauge_estimators.variables import Variable


def describe(runner: Runner, diagram: documents.DiagramElement | None) -> documents.Description:
    sensor = runner.sensor
    model = sensor.model
    config = runner.live.config
    return {
        "name": runner.name,
        "description": config.description,
        "model": model.name,
        "estimator": sensor.observer.kind,
        "period": sensor.period,
        "speed": runner.clock.speed,
        "headline": sensor.variables[runner.headline].name,
        "batch": "none" if not model.batch else "signal" if BATCH_SIGNAL in sensor.signals else "manual",
        "variables": [_variable(config, each) for each in sensor.variables],
        "signals": [_wire(config, model, binding) for binding in runner.live.bindings.values()],
        "parameters": [_parameter(config, each) for each in model.parameters.values() if each.drift is None],
        "views": model.views,
        "diagram": diagram,
    }


def headline_display(runner: Runner) -> documents.Display:
    return _display(variable_display(runner.live.config, runner.sensor.variables[runner.headline]))


def _display(display: DisplayUnit) -> documents.Display:
    scale, offset = display.convert
    return {"display_unit": display.unit, "display_scale": scale, "display_offset": offset}


def _variable(config: SensorConfig, variable: Variable) -> documents.Variable:
    return {
        "name": variable.name,
        "unit": variable.unit,
        **_display(variable_display(config, variable)),
        "kind": variable.kind,
        "description": variable.description,
        "span": variable.span,
        "bounds": variable_bounds(config.model, variable.name),
    }


def _wire(config: SensorConfig, model: Model, binding: Binding) -> documents.Wire:
    name = binding.signal.name
    declared = model.inputs.get(name) or model.measurements.get(name) or model.parameters.get(name)
    return {
        "name": name,
        "unit": config.units[name],
        **_display(signal_display(config, name, config.units[name])),
        "kind": "input" if name in model.inputs else "measurement" if name in model.measurements else "other",
        "description": declared.description if declared else "",
        "span": declared.span if declared else None,
        "source": binding.signal.source,
        "address": binding.slot.address if binding.slot else None,
    }


def _parameter(config: SensorConfig, parameter: Parameter) -> documents.Parameter:
    return {
        "name": parameter.name,
        "unit": parameter.unit,
        **_display(signal_display(config, parameter.name, parameter.unit)),
        "kind": "parameter",
        "description": parameter.description,
        "span": parameter.span,
        "value": parameter.value,
    }
