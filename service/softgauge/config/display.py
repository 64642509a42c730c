"""How people are shown a sensor's numbers: in which unit, and where a band stops."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from softgauge.config.sensors import SensorConfig
from softgauge_estimators.control.advisors import ControllerAdvisor
from softgauge_estimators.model.declarations import Parameter, Range
from softgauge_estimators.model.language import Model
from softgauge_estimators.units import Conversion, conversion
from softgauge_estimators.variables import Variable


class DisplayUnit(NamedTuple):
    """A value is shown as `convert(value)`; an sd or a difference as `convert.scale * value`."""

    unit: str
    convert: Conversion


def signal_display(config: SensorConfig, name: str, unit: str) -> DisplayUnit:
    """Of a signal or a fixed parameter in `unit`: the configuration's, the model's or the instrument's."""
    return _named(config, name, unit) or _instrument(config, name, unit) or DisplayUnit(unit, Conversion())


def variable_display(config: SensorConfig, variable: Variable) -> DisplayUnit:
    """The configuration's or the model's, else that of the instrument that measures the variable."""
    unit = variable.unit
    if named := _named(config, variable.name, unit):
        return named
    if variable.kind == "advice":
        subject = _subject_of_advice(config, variable.name)
        if subject in config.model.outputs:
            return variable_display(config, variable._replace(name=subject, kind="output"))
        return signal_display(config, subject, unit)
    for name in _measurements_of(config.model, variable.name):
        if name in config.signals and (
            display := _named(config, name, unit) or _instrument(config, name, unit)
        ):
            return display
    return DisplayUnit(unit, Conversion())


def variable_bounds(model: Model, name: str) -> Range:
    """The values that an estimate can take, in the model's unit. A band is drawn no further."""
    declared = (model.states | model.parameters | model.outputs).get(name)
    low, high = declared.bounds if declared else (-math.inf, math.inf)
    if isinstance(declared, Parameter) and declared.relative:  # it keeps its sign
        return (max(low, 0.0), high) if declared.value > 0 else (low, min(high, 0.0))
    return low, high


def _named(config: SensorConfig, name: str, unit: str) -> DisplayUnit | None:
    chosen = config.display_units.get(name)
    return None if chosen is None else DisplayUnit(chosen, conversion(unit, chosen))


def _instrument(config: SensorConfig, name: str, unit: str) -> DisplayUnit | None:
    """As the instrument reads, which may be a gauge pressure or a difference of temperatures."""
    signal = config.signals.get(name)
    if not signal:
        return None
    conditioner = signal.conditioner
    to_signal = conversion(unit, config.units[name])
    convert = Conversion(
        to_signal.scale / conditioner.to_model.scale, conditioner.in_signal_unit(to_signal.offset)
    )
    is_unmarked_gauge = signal.conditioning.gauge and not conditioner.unit.endswith("g")
    return DisplayUnit(f"{conditioner.unit}(g)" if is_unmarked_gauge else conditioner.unit, convert)


def _measurements_of(model: Model, name: str) -> Iterable[str]:
    declared = (model.states | model.parameters | model.rates | model.outputs).get(name)
    symbols = [declared.symbol] if declared else []
    symbols += [each.outlet for each in model.transports if declared and each.inlet is declared.symbol]
    for key, each in model.measurements.items():
        if key == name or any(each.symbol is symbol for symbol in symbols):
            yield key


def _subject_of_advice(config: SensorConfig, name: str) -> str:
    """The input or the output of which the advice is a value."""
    if name == "best_utility" and config.model.objective:
        return config.model.objective.utility
    for advisor in config.advisors:
        if isinstance(advisor, ControllerAdvisor) and advisor.name == name:
            return advisor.connection.manipulated.name
    return name.removeprefix("recommended_")
