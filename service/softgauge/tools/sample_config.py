"""The commented configuration for simulated plants, which `init` prints and the demo runs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.wiring import (
    HOST,
    MODBUS_PORT,
    NAMESPACE,
    OPCUA_PORT,
    REMOTE_REGISTERS,
    Instrument,
    node_name,
)

_COMMENT_COLUMN = 38
_EXPLANATIONS = {
    "modbus url": "also rtu:///dev/ttyUSB0?baudrate=19200 and rtu+tcp://HOST:PORT",
    "security": 'on a plant network use "sign_and_encrypt"',
    "model": 'or a model of your own: "reactor.py:model"',
    "estimator": 'or a table, such as { kind = "mhe", horizon = 20 }',
    "table": 'or "holding", "coil", "discrete"',
    "address": "on the wire, counted from 0; or write reference = 30001",
    "type": 'for 32 and 64 bits mind the byte_order; the default is "ABCD"',
    "card": "raw counts and fault codes; leave out for engineering values",
    "range": "the values at the two ends of the signal",
    "unit": "converted to the model's",
    "limits": "a cut 0-10 V wire reads as the bottom of the range",
    "accuracy": "1 sd of a constant offset, in the signal's unit",
    "node": "the namespace by its URI, since indexes change",
}


def sample_config(
    plants: Sequence[SimulatedPlant],
    modbus_url: str = f"tcp://{HOST}:{MODBUS_PORT}",
    opcua_url: str = f"opc.tcp://{HOST}:{OPCUA_PORT}",
) -> str:
    """A sensor for each plant, named after it. Of several plants each has its own pair of sources."""
    explanations = dict(_EXPLANATIONS)
    lines = [
        f"# {plants[0].plant.description}." if len(plants) == 1 else "# Several simulated plants.",
        "#",
        f"#   softgauge simulate {plants[0].name} --serve",
        "#   softgauge check THIS_FILE --connect",
        "#   softgauge run THIS_FILE",
        "",
        "version = 1",
    ]
    for device_id, plant in enumerate(plants, 1):
        prefix = f"{plant.name}_" if len(plants) > 1 else ""
        sources = {"modbus": f"{prefix}plc", "opcua": f"{prefix}dcs"}
        tables: dict[str, dict[str, Any]] = {
            f"sources.{sources['modbus']}": {"protocol": "modbus", "url": modbus_url, "device_id": device_id},
            f"sources.{sources['opcua']}": {"protocol": "opcua", "url": opcua_url, "security": "none"},
            f"sensors.{plant.name}": _sensor(plant),
        }
        for place, table in tables.items():
            lines += ["", *_table(place, table, explanations)]
        for name, channel in plant.channels.items():
            table = {"source": sources[channel.protocol], **_signal(plant.name, channel)}
            about = [f"# {channel.declared.description}"] if channel.declared.description else []
            lines += ["", *about, *_table(f"sensors.{plant.name}.signals.{name}", table, explanations)]
        lines += ["", *_write_back(plant, sources["modbus"])]
    return "\n".join(lines) + "\n"


def _sensor(plant: SimulatedPlant) -> dict[str, Any]:
    table = {"model": plant.name, "period": f"{plant.model.period:g} s", "estimator": plant.model.estimator}
    return table | ({"options": plant.scenario.options} if plant.scenario.options else {})


def _signal(plant: str, channel: Instrument) -> dict[str, Any]:
    declared, conditioning = channel.declared, channel.conditioning
    table: dict[str, Any]
    if channel.protocol == "opcua":
        table = {"node": f"nsu={NAMESPACE};s={node_name(plant, declared.name)}"}
    else:
        table = {"table": "input", "address": channel.address, "type": channel.codec.type}
        if conditioning.range:
            low, high = conditioning.range
            table |= {"card": conditioning.card, "range": [low, high]}
            if not channel.shows_a_broken_wire:
                table["limits"] = [low + 0.005 * (high - low), high]
    table["unit"] = conditioning.unit
    if declared.accuracy:
        table["accuracy"] = declared.accuracy / channel.conditioner.to_model.scale
    return table


def _write_back(plant: SimulatedPlant, source: str) -> Iterator[str]:
    estimate = next(iter(plant.remotes))
    yield f"# To write {estimate} to the PLC, with its quality and a heartbeat, uncomment these lines."
    for field, (address, kind) in REMOTE_REGISTERS.items():
        place = f"sensors.{plant.name}.write.{estimate if field == 'value' else field}"
        table = {"source": source, "table": "holding", "address": address, "type": kind}
        yield from (f"# {line}" for line in _table(place, table, {}))


def _table(place: str, table: Mapping[str, Any], explanations: dict[str, str]) -> Iterator[str]:
    """Each explanation is used up by the first key that it fits."""
    yield f"[{place}]"
    for key, value in table.items():
        line = f"{key} = {_toml(value)}"
        note = explanations.pop(key, None) or explanations.pop(f"{table.get('protocol')} {key}", None)
        yield f"{line:<{_COMMENT_COLUMN}}  # {note}" if note else line


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
