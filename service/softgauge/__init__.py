"""softgauge: a model-based soft sensor. These names are the whole Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from softgauge_estimators.errors import InputError
    from softgauge_estimators.model.curves import curve
    from softgauge_estimators.model.expressions import (
        cos,
        exp,
        log,
        log10,
        maximum,
        minimum,
        sin,
        sqrt,
        tanh,
        where,
    )
    from softgauge_estimators.model.language import Model
    from softgauge_estimators.model.lookup import lookup
    from softgauge_estimators.model.roots import root
    from softgauge_estimators.readings import Frame, Quality, Reading, Sample
    from softgauge_estimators.sensor.sensor import Sensor
    from softgauge_estimators.units import define_unit

__all__ = [
    "Frame",
    "InputError",
    "Model",
    "Quality",
    "Reading",
    "Sample",
    "Sensor",
    "cos",
    "curve",
    "define_unit",
    "exp",
    "log",
    "log10",
    "lookup",
    "maximum",
    "minimum",
    "root",
    "sin",
    "sqrt",
    "tanh",
    "where",
]

_HOMES = (
    "errors",
    "units",
    "readings",
    "model.expressions",
    "model.curves",
    "model.lookup",
    "model.roots",
    "model.language",
    "sensor.sensor",
)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without NumPy and CasADi.
    if name in __all__:
        for home in _HOMES:
            if found := getattr(import_module(f"softgauge_estimators.{home}"), name, None):
                return found
    raise AttributeError(f"module 'softgauge' has no attribute {name!r}")
