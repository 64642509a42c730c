"""The drift in force for each state and learned parameter, and one to start tuning from."""

from typing import NamedTuple

import numpy as np

from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.declarations import Parameter, State
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import Lineariser

_STRAY_SHARE_OF_INITIAL_SD = 0.1
_SAMPLED_POINTS = 8


class Drift(NamedTuple):
    """Both drifts are one sd over one time unit of the model, as `drift=` takes them."""

    name: str
    unit: str
    relative: bool
    """They are fractions of the value."""
    in_force: float
    is_default: bool
    suggested: float | None
    """None where the model says that there is no drift."""


def drifts(system: System, trajectory: NominalTrajectory) -> list[Drift]:
    """A parameter may wander by its sd over the run. A state may stray from its balance by a little.

    That little is its instrument's noise, or else a tenth of its initial sd. A drift q keeps a state with the
    time constant T at an sd of q sqrt(T / 2) from its balance.
    """
    linearise = Lineariser(system)
    time_unit = system.model.seconds_per_time_unit
    steps = np.linspace(0, len(trajectory.states) - 1, 1 if trajectory.at_rest else _SAMPLED_POINTS).astype(
        int
    )
    points = [linearise(trajectory.states[i], trajectory.inputs[i], system.nominal_parameters) for i in steps]
    decays = np.mean([-np.diag(each.dynamics) for each in points], axis=0)
    found = []
    declared: list[State | Parameter] = [*system.states, *system.drifting]
    for index, each in enumerate(declared):
        if isinstance(each, Parameter):
            size = system.scale[index]
        elif index in system.measured_states:
            size = points[-1].noise[system.measured_states[index]]
        else:
            size = _STRAY_SHARE_OF_INITIAL_SD * system.scale[index]
        rate = np.clip(2 * decays[index], 1 / trajectory.duration, 1 / trajectory.period)
        suggested = None if each.drift == 0 else float(size * np.sqrt(rate * time_unit))
        in_force = float(np.sqrt(system.drift_variance[index] * time_unit))
        is_relative = isinstance(each, Parameter) and each.relative
        if not each.internal:
            found.append(Drift(each.name, each.unit, is_relative, in_force, each.drift is None, suggested))
    return found
