"""What the model-based controllers take from a model."""

from typing import Any, NamedTuple

from softgauge_estimators.control.base import Wiring
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from softgauge_estimators.naming import unknown


class Equations(NamedTuple):
    system: System
    controlled: Any
    """A formula in the system's x, u and p."""
    manipulated: int
    """Its index in u."""


def equations(wiring: Wiring, place: str) -> Equations:
    if wiring.model is None:
        raise InputError(f"{place}: this kind of controller needs a model")
    system = System(with_fixed_parameters(wiring.model))
    formulas = {each.name: system.h[row] for row, each in enumerate(system.measurements)}
    formulas |= {each.name: system.g[row] for row, each in enumerate(system.published)}
    if wiring.controlled not in formulas:
        raise InputError(f"{place}.controlled: {unknown('variable', wiring.controlled, formulas)}")
    if wiring.manipulated not in wiring.model.inputs:
        raise InputError(f"{place}.manipulated: {unknown('input', wiring.manipulated, wiring.model.inputs)}")
    return Equations(system, formulas[wiring.controlled], list(wiring.model.inputs).index(wiring.manipulated))
