"""The configuration of a learned sensor. One that exists already keeps its wiring."""

from collections.abc import MutableMapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from softgauge.config.document import VERSION, parse_document, read_text
from softgauge.tools.learn.request import LearningRequest
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.learning.assessment import sample_sd
from softgauge_estimators.learning.stored import LearnedModel

_HEADING = f"""\
# A learned sensor. `softgauge replay` takes this file as it is.
# To run it live, add a source, and give each signal its `source` and its address there.
version = {VERSION}
"""


def existing_text(request: LearningRequest) -> str:
    """What `--out` holds, if that is the configuration of a sensor with this model file."""
    if not request.out.is_file() or not (text := read_text(request.out)).strip():
        return _HEADING
    if _sensor_name(parse_document(text, str(request.out)), request) is None:
        raise InputError(
            f"cannot write {request.out}: it exists, and none of its sensors has the model "
            f'"{request.model_file.name}". Choose another name, or remove the file'
        )
    return text


def configuration(
    text: str, request: LearningRequest, learned: LearnedModel, settings: DataSettings, notes: list[str]
) -> str:
    document: Any = tomlkit.parse(text)
    name = _sensor_name(document, request) or learned.target
    for key, value in settings.model_dump(mode="json", exclude_defaults=True).items():
        _table(document, "data")[key] = _inline(value)
    sensor = _table(_table(document, "sensors", is_super=True), name)
    sensor["model"] = request.model_file.name
    _table(sensor, "quality")["sample_sd"] = _inline({learned.target: float(f"{sample_sd(learned):.3g}")})
    signals = _table(sensor, "signals", is_super=True)
    is_wired = any("source" in each for each in signals.values())
    for signal in [each for each in signals if each not in learned.inputs]:
        if "source" in (removed := signals.pop(signal)):
            notes.append(f"{signal} is no longer an input, and was removed; it had {removed.unwrap()}")
    for signal, each in learned.inputs.items():
        if is_wired and signal not in signals:
            notes.append(f"{signal} is a new input: give it a source in {request.out}")
        _table(signals, signal)["column"] = each.tag
    return tomlkit.dumps(document)


def _sensor_name(document: Any, request: LearningRequest) -> str | None:
    sensors = document.get("sensors")
    for name, table in sensors.items() if isinstance(sensors, MutableMapping) else ():
        if isinstance(table, MutableMapping) and table.get("model") == request.model_file.name:
            return str(name)
    return None


def _table(parent: Any, key: str, *, is_super: bool = False) -> Any:
    if key not in parent:
        parent[key] = tomlkit.inline_table() if isinstance(parent, InlineTable) else tomlkit.table(is_super)
    return parent[key]


def _inline(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(each) for key, each in value.items()})
    return table
