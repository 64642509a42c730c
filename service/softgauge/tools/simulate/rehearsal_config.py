"""What a user's configuration keeps when it is wired to a simulated plant.

Nothing in the result may reach the real plant or pass for it: its sources, write-backs, analyser tags and
servers are left out, and the state goes to a folder of its own.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from softgauge.tools.simulate.rehearsal import Origin
from softgauge_drivers.conditioning import Conditioner
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_estimators.control.advisors import ControllerAdvisor
from softgauge_estimators.sensor.settings import SignalRules
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

STATE_FOLDER = "softgauge-rehearsal"
_SITE_TABLES = ("version", "sources", "sensors", "cards", "data", "http", "opcua", "storage")
_WIRING_TABLES = ("signals", "write", "samples")


def top_level(origin: Origin) -> dict[str, Any]:
    kept = {key: value for key, value in origin.document.items() if key not in _SITE_TABLES}
    return kept | {"storage": {"state_dir": STATE_FOLDER}}


def sensor_table(origin: Origin) -> dict[str, Any]:
    """The model's path is made absolute unless it is already relative to the current folder."""
    sensor = origin.sensor
    folder = origin.config.folder
    table = {key: value for key, value in _written(origin).items() if key not in _WIRING_TABLES}
    if not sensor.plant and folder != Path.cwd():
        table["model"] = (folder / sensor.reference).as_posix()
    return table


def channels_read(origin: Origin, plant: SimulatedPlant) -> dict[str, str]:
    """For each signal that the sensor reads from the simulated plant, the channel that carries it."""
    sensor = origin.sensor
    constants = constant_signals(origin, plant)
    wired = sensor.rules if sensor.signals else plant.channels
    found = {name: name for name in plant.channels if name in wired or name == BATCH_SIGNAL}
    for advisor in sensor.advisors:
        if isinstance(advisor, ControllerAdvisor):
            found[advisor.actuator] = advisor.connection.manipulated.name
    return {name: channel for name, channel in found.items() if name not in constants}


def constant_signals(origin: Origin, plant: SimulatedPlant) -> dict[str, dict[str, Any]]:
    """The user's constants, and stand-ins for signals that are not the model's.

    A set point starts where the plant is. Any other, such as "the PLC follows the advice", is zero.
    """
    tables = {name: {"value": 0.0} for name in origin.sensor.required if name not in plant.channels}
    for advisor in origin.sensor.advisors:
        if isinstance(advisor, ControllerAdvisor):
            tables.pop(advisor.actuator, None)
            if (setpoint := str(advisor.connection.setpoint)) in tables:
                tables[setpoint] = {"value": plant.truth().get(advisor.connection.controlled.name, 0.0)}
    written = _written(origin).get("signals", {})
    return tables | {name: dict(table) for name, table in written.items() if "value" in table}


def signal_rules(origin: Origin, name: str, conditioner: Conditioner) -> dict[str, Any]:
    """The user's keys for a signal, in the unit of the simulated instrument."""
    if not (signal := origin.sensor.signals.get(name)):
        return {}
    written = _written(origin)["signals"][name]
    rules = signal.rules
    table = {key: written[key] for key in ("delay", *SignalRules.model_fields) if key in written}
    for key, size in (("noise", rules.noise), ("accuracy", rules.accuracy)):
        if size is not None:
            table[key] = size / conditioner.to_model.scale
    if rules.limits:
        table["limits"] = [conditioner.in_signal_unit(limit) for limit in rules.limits]
    return table


def _written(origin: Origin) -> Mapping[str, Any]:
    table: Mapping[str, Any] = origin.document["sensors"][origin.sensor.name]
    return table
