"""What the arguments that several commands share stand for."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from softgauge.config import Config, SensorConfig, load_target
from softgauge.config.document import VERSION, read_document
from softgauge.config.loading import read_config
from softgauge.config.problems import Problems
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.plants import PLANTS
from softgauge_estimators.units import seconds

_MODEL_FILE = re.compile(r"(.*\.py)(?::\w+)?")


def one_sensor(target: str, sensor: str | None) -> tuple[Config, SensorConfig]:
    """`load_target`, which also takes a bare model file."""
    if not _MODEL_FILE.fullmatch(target):
        return load_target(target, sensor)
    _, config = read_target(target, sensor)
    return config, next(iter(config.sensors.values()))


def read_target(target: str, sensor: str | None) -> tuple[dict[str, Any], Config]:
    """The tables and the checked form of a configuration, a built-in plant or a model file.

    With `sensor` the other sensors are left out.
    """
    path = None
    document: dict[str, Any]
    if file := _MODEL_FILE.fullmatch(target):
        name = re.sub(r"[^A-Za-z0-9_]", "_", Path(file[1]).stem)[:64]
        document = {"version": VERSION, "sensors": {name: {"model": target}}}
    elif target in PLANTS:
        document = {"version": VERSION, "sensors": {target: {"model": target}}}
    else:
        path = Path(target)
        if not path.exists() and not path.suffix and len(path.parts) == 1:
            raise InputError(f"there is no file {target}, and {unknown('plant', target, PLANTS)}")
        document = read_document(path)
    if sensor is not None and isinstance(tables := document.get("sensors"), dict):
        if sensor not in tables:
            raise InputError(f"{target}: {unknown('sensor', sensor, tables)}")
        document["sensors"] = {sensor: tables[sensor]}
    problems = Problems()
    config = read_config(document, path, problems)
    problems.raise_any(target)
    return document, config


def target_files(config: Config, sensors: Iterable[SensorConfig]) -> list[Path]:
    """The configuration and the model files behind a target. No output may replace them."""
    models = [re.sub(r"(?<=\.py):\w+$", "", each.reference) for each in sensors if not each.plant]
    return [*filter(None, [config.path]), *(config.folder / model for model in models)]


def duration_given(text: str) -> float:
    """`--duration` in seconds."""
    try:
        if (duration := seconds(text)) <= 0:
            raise InputError("must be more than zero")
    except InputError as error:
        raise InputError(f"--duration: {error}") from None
    return duration
