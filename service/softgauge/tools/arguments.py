"""What the arguments that several commands share stand for."""

import re
from collections.abc import Iterable
from pathlib import Path

from softgauge.config import Config, SensorConfig
from softgauge_estimators.errors import InputError
from softgauge_estimators.units import seconds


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
