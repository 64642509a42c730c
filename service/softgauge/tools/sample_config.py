"""The commented configuration for simulated plants, which `init` prints and the demo runs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomlkit

from softgauge.config.document import VERSION
from softgauge.tools.simulate import rehearsal_config
from softgauge.tools.simulate.rehearsal import Origin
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
_LONGEST_INLINE_TABLE = 60
_EXPLANATIONS = {
    "storage": "a rehearsal must not teach the real sensor anything",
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
    origins: Mapping[str, Origin] | None = None,
) -> str:
    """A sensor for each plant, named after it. Of several plants each has its own pair of sources.

    `origins` has the user's own configuration of each plant that is not just a built-in one.
    """
    origins = origins or {}
    explanations = dict(_EXPLANATIONS)
    top_level: dict[str, Any] = {"version": VERSION}
    for each in origins.values():
        top_level |= rehearsal_config.top_level(each)
        if not each.sensor.plant:
            explanations["model"] = "absolute, or relative to this file"
    lines = [
        f"# {_one_line(plants[0].plant.description)}." if len(plants) == 1 else "# Several simulated plants.",
        "#",
        f"#   softgauge simulate {'THIS_FILE' if origins else plants[0].name} --serve",
        "#   softgauge check THIS_FILE --connect",
        "#   softgauge run THIS_FILE",
        "",
        *_keys(top_level, explanations),
    ]
    for device_id, plant in enumerate(plants, 1):
        origin = origins.get(plant.name)
        prefix = f"{plant.name[:60]}_" if len(plants) > 1 else ""
        sources = {"modbus": f"{prefix}plc", "opcua": f"{prefix}dcs"}
        signals = _signals(plant, origin, sources)
        tables: dict[str, dict[str, Any]] = {
            f"sources.{sources['modbus']}": {"protocol": "modbus", "url": modbus_url, "device_id": device_id}
        }
        if any(table.get("source") == sources["opcua"] for table in signals.values()):
            tables[f"sources.{sources['opcua']}"] = {
                "protocol": "opcua",
                "url": opcua_url,
                "security": "none",
            }
        tables[f"sensors.{plant.name}"] = _sensor(plant, origin)
        for place, table in tables.items():
            lines += ["", f"[{place}]", *_keys(table, explanations)]
        for name, table in signals.items():
            description = plant.channels[name].declared.description if name in plant.channels else ""
            about = [f"# {_one_line(description)}"] if description else []
            lines += ["", *about, f"[sensors.{plant.name}.signals.{name}]", *_keys(table, explanations)]
        lines += ["", *_write_back(plant, sources["modbus"])]
    return "\n".join(lines) + "\n"


def _sensor(plant: SimulatedPlant, origin: Origin | None) -> dict[str, Any]:
    table = {"model": plant.name, "period": f"{plant.period:.10g} s", "estimator": plant.model.estimator}
    table |= rehearsal_config.sensor_table(origin) if origin else {}
    if plant.scenario.options:
        table["options"] = {**plant.scenario.options, **(origin.sensor.options if origin else {})}
    return table


def _signals(
    plant: SimulatedPlant, origin: Origin | None, sources: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    read = (
        rehearsal_config.channels_read(origin, plant) if origin else {name: name for name in plant.channels}
    )
    tables = {}
    for name, channel_name in read.items():
        channel = plant.channels[channel_name]
        rules = rehearsal_config.signal_rules(origin, name, channel.conditioner) if origin else {}
        table = {"source": sources[channel.protocol], **_signal(plant.name, channel), **rules}
        tables[name] = {key: _tidy(value) for key, value in table.items()}
    return tables | (rehearsal_config.constant_signals(origin, plant) if origin else {})


def _signal(plant: str, channel: Instrument) -> dict[str, Any]:
    declared = channel.declared
    conditioning = channel.conditioning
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
        yield from (f"# {line}" for line in (f"[{place}]", *_keys(table, {})))


def _keys(table: Mapping[str, Any], explanations: dict[str, str]) -> Iterator[str]:
    """Each explanation is used up by the first key that it fits."""
    for key, value in table.items():
        note = explanations.pop(key, None) or explanations.pop(f"{table.get('protocol')} {key}", None)
        if isinstance(value, Mapping) and value and len(_toml(value)) > _LONGEST_INLINE_TABLE:
            yield from (f"{_key(key)}.{line}" for line in _keys(value, {}))
        else:
            line = f"{_key(key)} = {_toml(value)}"
            yield f"{line:<{_COMMENT_COLUMN}}  # {note}" if note else line


def _tidy(value: Any) -> Any:
    """Without the last digits that a conversion of units leaves."""
    if isinstance(value, list):
        return [_tidy(each) for each in value]
    if not isinstance(value, float):
        return value
    rounded = float(f"{value:.10g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e10 else rounded


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _key(name: str) -> str:
    return tomlkit.key(name).as_string()


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return str(tomlkit.item(value).as_string())
