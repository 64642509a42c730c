"""The stored form of all that a sensor has learned. Every release reads the formats of those before it."""

import json
import zlib
from collections.abc import Mapping

from softgauge_estimators.errors import InputError
from softgauge_estimators.sensor.checkpoint import format_1, format_2
from softgauge_estimators.sensor.checkpoint.format_2 import VERSION, save
from softgauge_estimators.sensor.checkpoint.identity import check_identity
from softgauge_estimators.sensor.checkpoint.parts import opened
from softgauge_estimators.sensor.stepper import Stepper

__all__ = ["VERSION", "restore", "save"]


def restore(stepper: Stepper, parts: Mapping[str, bytes]) -> None:
    """Fill one that has not run yet."""
    try:
        state = json.loads(opened(parts["state"]))
        if state["version"] > VERSION:
            raise InputError(
                f"the checkpoint has format {state['version']}, newer than this release's {VERSION}"
            )
        check_identity(state["identity"], stepper.engine.spec)
        (format_1 if state["version"] == 1 else format_2).restore(stepper, state, parts)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"the checkpoint is damaged: {error}") from error
