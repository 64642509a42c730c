"""The simulated plants that `init`, `simulate --serve` and `demo` put in place of a real one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from softgauge.config import Config, SensorConfig
from softgauge.tools.arguments import duration_given, read_target
from softgauge.tools.simulate.changes import changeable_units, parse_changes
from softgauge.tools.simulate.process import process
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_estimators.control.changes import changed_name
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Parameter
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.simulation import Plant, Upset

_DEMO_STEPS_PER_SECOND = 10
_DEFAULT_BATCH_PERIODS = 1000
_PERIODS_BETWEEN_BATCHES = 10
_MOST_MODBUS_DEVICES = 247
_UPSETS_OF_EACH_KIND = 3
_UPSET_FACTOR = 1.2
_MODEL_ERROR_FACTOR = 1.1


class Rehearsal(NamedTuple):
    """What the command line says about the simulated process."""

    sensor: str | None = None
    scenario: str | None = None
    duration: str | None = None
    """Of one batch."""
    changes: Sequence[str] = ()
    seed: int = 0


class Origin(NamedTuple):
    """The user's configuration that a simulated plant stands in for."""

    document: Mapping[str, Any]
    config: Config
    sensor: SensorConfig


class RehearsedPlants(NamedTuple):
    plants: list[SimulatedPlant]
    origins: dict[str, Origin]
    """By the plant's name. A built-in plant as it comes has none."""


def rehearsed_plants(targets: Sequence[str], rehearsal: Rehearsal, speed: float) -> RehearsedPlants:
    """One for each sensor of each target. A change goes to every plant that has its name."""
    origins = _origins(targets, rehearsal)
    plants = {name: _plant(each.sensor, rehearsal) for name, each in origins.items()}
    truths = {name: (plant.truth or plant.build)() for name, plant in plants.items()}
    changeable = [name for truth in truths.values() for name in changeable_units(truth)]
    for text in rehearsal.changes:
        if (changed := changed_name(text)) and changed not in changeable:
            raise InputError(f"--change {text}: {unknown('input or parameter', changed, changeable)}")
    simulated = []
    for name, plant in plants.items():
        scenario = plant.scenario()
        truth = truths[name]
        units = changeable_units(truth)
        own = [text for text in rehearsal.changes if changed_name(text) in (*units, None)]
        changes = parse_changes(own, units, truth, scenario.duration if truth.batch else math.inf)
        scenario = replace(scenario, changes=changes)
        simulated.append(SimulatedPlant(name, scenario, seed=rehearsal.seed, speed=speed, plant=plant))
    of_users = {name: each for name, each in origins.items() if each.config.path or not each.sensor.plant}
    return RehearsedPlants(simulated, of_users)


def _origins(targets: Sequence[str], rehearsal: Rehearsal) -> dict[str, Origin]:
    origins: dict[str, Origin] = {}
    for target in dict.fromkeys(targets):
        document, config = read_target(target, rehearsal.sensor)
        for name, sensor in config.sensors.items():
            if name in origins:
                raise InputError(f"{target}: an earlier target has a sensor named {name!r} too")
            origins[name] = Origin(document, config, sensor)
    if len(origins) > _MOST_MODBUS_DEVICES:
        raise InputError(f"at most {_MOST_MODBUS_DEVICES} sensors can be simulated; choose one with --sensor")
    if rehearsal.duration is not None and not any(each.sensor.model.batch for each in origins.values()):
        raise InputError("--duration is the length of a batch; a continuous plant runs until it is stopped")
    return origins


def _plant(sensor: SensorConfig, rehearsal: Rehearsal) -> Plant:
    """With one scenario, and with the configuration's numbers in its models."""
    built_in = sensor.plant
    if built_in:
        scenario, truth, model = process(sensor, rehearsal.scenario or built_in.demo_scenario, None, True)
    else:
        length = sensor.model.objective.horizon if sensor.model.objective else None
        duration = f"{length or _DEFAULT_BATCH_PERIODS * sensor.period} s"
        scenario, truth, model = process(sensor, rehearsal.scenario, duration, True)
        scenario = replace(scenario, idle_periods=_PERIODS_BETWEEN_BATCHES)
    if rehearsal.duration is not None and model.batch:
        scenario = replace(scenario, duration=duration_given(rehearsal.duration))
    return Plant(
        sensor.description or (built_in.description if built_in else f"The model {sensor.reference}"),
        build=lambda **options: model if options else sensor.model,
        scenarios={"rehearsal": scenario},
        demo_scenario="rehearsal",
        demo_speed=built_in.demo_speed if built_in else max(1.0, _DEMO_STEPS_PER_SECOND * sensor.period),
        upsets=built_in.upsets if built_in else tuple(_upsets(model)),
        truth=lambda **options: truth,
    )


def _upsets(model: Model) -> Iterator[Upset]:
    """A learned parameter that moves is an upset. A fixed one that moves makes the model wrong."""
    movable = [each for each in model.parameters.values() if not each.internal and _can_rise(each)]
    for each in [each for each in movable if each.drift is not None][:_UPSETS_OF_EACH_KIND]:
        yield Upset(f"Raise {each.name} by {_UPSET_FACTOR - 1:.0%}", each.name, _UPSET_FACTOR)
    for each in [each for each in movable if each.drift is None][:_UPSETS_OF_EACH_KIND]:
        label = f"Make the model wrong: {_MODEL_ERROR_FACTOR - 1:.0%} more {each.name}"
        yield Upset(label, each.name, _MODEL_ERROR_FACTOR, is_model_error=True)


def _can_rise(parameter: Parameter) -> bool:
    low, high = parameter.bounds
    return parameter.value != 0 and low <= parameter.value * _UPSET_FACTOR <= high
