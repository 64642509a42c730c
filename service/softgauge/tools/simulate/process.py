"""The simulated process of a configured sensor, and the model that its estimator has of it."""

import copy
from dataclasses import fields, replace
from typing import Any, NamedTuple

from softgauge.config.sensors import SensorConfig
from softgauge.tools.arguments import duration_given
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.simulation import Scenario


class SimulatedProcess(NamedTuple):
    """`truth` is what is simulated, and `model` what the estimator and the controllers know of it."""

    scenario: Scenario
    truth: Model
    model: Model


def process(
    sensor: SensorConfig, name: str | None, duration: str | None, noise: bool | None
) -> SimulatedProcess:
    truth = model = sensor.model
    if plant := sensor.plant:
        scenario = plant.scenario(name)
        options = {**scenario.options, **sensor.options}
        plain = plant.build(**sensor.options)
        if scenario.options:
            truth = model = _tuned_alike(plant.build(**options), plain, sensor.model)
        if plant.truth:
            truth = _tuned_alike(plant.truth(**options), plain, sensor.model)
    elif name is not None:
        raise InputError(f"--scenario: {sensor.reference} has no scenarios; give --duration and --change")
    elif duration is None:
        raise InputError(f"--duration is needed, because {sensor.reference} has no scenarios")
    else:
        scenario = Scenario("Nominal inputs", 0.0, noisy=True)
    if duration is not None:
        scenario = replace(scenario, duration=duration_given(duration))
    if noise is not None:
        scenario = replace(scenario, noisy=noise)
    return SimulatedProcess(scenario, _instrumented(truth, sensor), model)


def _tuned_alike(other: Model, plain: Model, configured: Model) -> Model:
    """`other` with each number that the configuration changed."""
    other = copy.copy(other)
    for group in ("parameters", "states", "inputs", "measurements"):
        table = dict(getattr(other, group))
        for name, declared in getattr(configured, group).items():
            before = getattr(plain, group)[name]
            pairs = {
                key.name: (getattr(before, key.name), getattr(declared, key.name)) for key in fields(declared)
            }
            changes = {
                key: new
                for key, (old, new) in pairs.items()
                if not isinstance(new, Expr) and (isinstance(old, Expr) or new != old)
            }
            if name in table:
                table[name] = replace(table[name], **changes)
        setattr(other, group, table)
    return other


def _instrumented(truth: Model, sensor: SensorConfig) -> Model:
    """With the sensor's period, its constants, and the noise that its signals declare."""
    stated: dict[str, dict[str, Any]] = {}
    for name, signal in sensor.signals.items():
        if signal.constant is not None:
            stated[name] = {"nominal": signal.constant, "noise": 0.0}
        elif signal.rules.noise is not None:
            stated[name] = {"noise": signal.rules.noise}
    inputs, meters = (
        {name: stated[name] for name in group if name in stated}
        for group in (truth.inputs, truth.measurements)
    )
    truth = tuned(truth, inputs=inputs, measurements=meters)
    truth.period = sensor.period
    return truth
