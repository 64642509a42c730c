"""What the model-based controllers take from a model."""

from typing import Any, NamedTuple

from softgauge_estimators.control.base import LoopContext
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from softgauge_estimators.naming import unknown


class ControlEquations(NamedTuple):
    """A model with fixed parameters, seen from one control loop."""

    system: System
    controlled: Any
    """A formula in the system's x, u and p."""
    manipulated: int
    """Its index in u."""


def equations(placement: LoopContext, place: str) -> ControlEquations:
    if placement.model is None:
        raise InputError(f"{place}: this kind of controller needs a model")
    system = System(with_fixed_parameters(placement.model))
    formulas = {each.name: system.h[row] for row, each in enumerate(system.measurements)}
    formulas |= {each.name: system.g[row] for row, each in enumerate(system.published)}
    if placement.controlled not in formulas:
        raise InputError(f"{place}.controlled: {unknown('variable', placement.controlled, formulas)}")
    if placement.manipulated not in placement.model.inputs:
        raise InputError(
            f"{place}.manipulated: {unknown('input', placement.manipulated, placement.model.inputs)}"
        )
    return ControlEquations(
        system, formulas[placement.controlled], list(placement.model.inputs).index(placement.manipulated)
    )
