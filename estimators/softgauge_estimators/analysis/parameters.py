"""Which parameters matter, and which of them the readings can tell apart."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.analysis.trajectory import NominalTrajectory, Response
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import finite

_RELATIVE_CHANGE = 0.1
_ALIKE_SINE = 0.03
"""The sine of the angle under which two effects on the readings count as one."""
_CLEAR_EFFECT_SDS = 3.0
"""An effect that no other parameter explains must be this large to be fitted."""


class Identifiability(NamedTuple):
    """Which parameters one run can fit."""

    together: list[str]
    """A largest set that one run can fit, drifting parameters first."""
    alike: list[list[str]]
    """Groups whose members do the same to the readings."""
    unseen: list[str]
    """A change of a tenth, or of the sd of one that is zero, is lost in the noise."""


def identifiability(system: System, response: Response) -> Identifiability:
    names = [each.name for each in system.parameters]
    count = len(system.states)
    changes = [_RELATIVE_CHANGE * abs(each.value) or each.sd or 1.0 for each in system.parameters]
    # The start is unknown too, within its sd. What it can explain is no evidence for a parameter.
    start = np.vstack([response.by_start[:, :count] * system.initial_sd[:count], np.eye(count)])
    effects = np.vstack([response.by_parameter * changes, np.zeros((count, len(names)))])
    effects = _without(effects, start)
    sizes = np.linalg.norm(effects, axis=0)
    seen = [int(index) for index in np.flatnonzero(sizes > 1)]

    groups: list[list[int]] = []
    for index in seen:
        like = (g for g in groups if _own_part(effects, index, g[:1]) < _ALIKE_SINE * sizes[index])
        if group := next(like, None):
            group.append(index)
        else:
            groups.append([index])

    together: list[int] = []
    for index in sorted(seen, key=lambda i: (system.parameters[i].drift is None, -sizes[i])):
        if _own_part(effects, index, together) > max(_CLEAR_EFFECT_SDS, _ALIKE_SINE * sizes[index]):
            together.append(index)
    return Identifiability(
        [names[index] for index in together],
        [[names[index] for index in group] for group in groups if len(group) > 1],
        [name for index, name in enumerate(names) if index not in seen],
    )


def sensitivities(
    system: System, trajectory: NominalTrajectory, response: Response, formula: ca.SX
) -> dict[str, float]:
    """What one percent more of each parameter does to a variable, at rest or at the end; largest first."""
    count = len(system.states)
    point = trajectory.states[-1], trajectory.inputs[-1], system.nominal_parameters
    slopes = [ca.jacobian(top, bottom) for top in (system.f, formula) for bottom in (system.x, system.p)]
    dynamics, forcing, by_state, direct = map(finite, system.kernel(*slopes).parts(*point))
    moved = response.end_by_parameter.copy()
    if trajectory.at_rest:
        scale = system.scale[:count, None]
        push = forcing[:count] + dynamics[:count, count:] @ moved[count:]
        moved[:count] = -scale * np.linalg.lstsq(dynamics[:count, :count] * scale.T / scale, push / scale)[0]
    changes = 0.01 * (by_state @ moved + direct)[0] * system.nominal_parameters
    rounding = 1e-9 * max(np.abs(changes).max(initial=0), (np.abs(by_state) @ system.scale)[0])
    matters = [index for index in np.argsort(-np.abs(changes)) if abs(changes[index]) > rounding]
    return {system.parameters[index].name: float(changes[index]) for index in matters}


def _without(columns: Array, others: Array) -> Array:
    rest: Array = columns - others @ np.linalg.lstsq(others, columns)[0]
    return rest


def _own_part(effects: Array, index: int, others: list[int]) -> float:
    return float(np.linalg.norm(_without(effects[:, index], effects[:, others])))
