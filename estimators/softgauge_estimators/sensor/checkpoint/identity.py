"""Telling whether a checkpoint is of this sensor's model."""

import json
from typing import Any

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.sensor.checkpoint.parts import to_json
from softgauge_estimators.sensor.specification import Specification


def identity_of(spec: Specification) -> dict[str, Any]:
    """What gives the memory its meaning. Initial values, noise and quality rules may change."""
    system, observer = spec.system, spec.observer

    def build() -> dict[str, Any]:
        # The equations are known by their values at an arbitrary point, which outlives library versions.
        x = np.clip(system.nominal_state + 0.0137 * system.scale, system.lower, system.upper)
        inputs = np.where(system.nominal_inputs != 0, 1.0137 * system.nominal_inputs, 0.0137)
        fallbacks = [each.name for each in system.inputs if each.fallback is not None]
        identity = {
            "states": [[each.name, each.unit] for each in system.estimated],
            "signals": [each.name for each in [*system.inputs, *system.measurements]],
            "declared accuracies": system.offsets,
            "estimator": [observer.kind, observer.settings.model_dump(mode="json", exclude_defaults=True)],
            "fallbacks": fallbacks,
            "period": spec.period,
            "batch mode": system.model.batch,
            "parameters": {each.name: each.value for each in system.parameters},
            "equations": [x, inputs, _equations(system, x, inputs)],
        }
        return dict(json.loads(to_json(identity)))

    return system.shared("identity", build)


def _equations(system: System, x: Any, inputs: Any) -> Any:
    kernel = system.shared("equations", lambda: system.kernel(system.f, system.h))
    return kernel(x, inputs, system.nominal_parameters)


def check_identity(saved: dict[str, Any], spec: Specification) -> None:
    for aspect, value in identity_of(spec).items():
        if aspect == "equations":
            x, inputs, values = saved[aspect]
            same = np.allclose(values, _equations(spec.system, x, inputs), 1e-7, 1e-14, equal_nan=True)
        else:
            same = _same(saved.get(aspect, []), value)  # format 1 had no fallbacks
        if not same:
            raise InputError(f"the checkpoint is of another model: its {aspect} changed")


def _same(saved: Any, value: Any) -> bool:
    """A number may differ in its last digits, as a conversion of units does between releases."""
    if isinstance(saved, dict) and isinstance(value, dict):
        return saved.keys() == value.keys() and all(_same(saved[key], value[key]) for key in value)
    if isinstance(saved, list) and isinstance(value, list):
        return len(saved) == len(value) and all(map(_same, saved, value))
    if isinstance(saved, float) and isinstance(value, float):
        return abs(saved - value) <= 1e-12 * abs(value)
    return bool(saved == value)
