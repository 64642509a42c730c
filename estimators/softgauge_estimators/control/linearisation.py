"""The loops of a controller on a model that is linearised where the controller holds it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.optimize

from softgauge_estimators.control.connection import Connection
from softgauge_estimators.control.equations import equations
from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.identification.state_space import StateSpace
from softgauge_estimators.model.integration import steady_state
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System


class LinearisedLoops(NamedTuple):
    operating_point: dict[str, float]
    """The controlled variable and the manipulated input."""
    loops: list[Loop]


def linearised_loops(connection: Connection, inputs: Mapping[str, float]) -> LinearisedLoops:
    """At rest on the set point, unless that is a signal or `inputs` fixes the manipulated input.

    An estimate is taken for the true value, and so has no measurement's dead time.
    """
    controller = connection.controller
    manipulated = connection.manipulated
    system, controlled, index = equations(controller.placement, controller.place)
    u = np.array([inputs.get(each.name, each.nominal) for each in system.inputs])
    setpoint = connection.setpoint if manipulated.name not in inputs else None
    x, u = _operating_point(system, controlled, index, u, setpoint if isinstance(setpoint, float) else None)
    if not controller.limits[0] <= u[index] <= controller.limits[1]:
        raise InputError(
            f"{controller.place}: the operating point needs {manipulated.name} = {u[index]:.4g}, which is "
            "outside the controller's limits"
        )
    readings = {each.name: (system.h[row], each.delay) for row, each in enumerate(system.measurements)}
    estimates = {each.name: (system.g[row], 0.0) for row, each in enumerate(system.published)}
    known = estimates | readings if connection.settings.feedback == "measured" else readings | estimates
    names = sorted(controller.reads & known.keys())
    if unmoved := [name for name in controller.fed_back() if name not in names]:
        raise InputError(f"{controller.place}: {manipulated.name} has no effect on {unmoved[0]}")
    formulas = flat(*(known[name][0] for name in names))
    slopes = (ca.jacobian(top, by) for top in (system.f, formulas) for by in (system.x, system.u[index]))
    point = x, u, system.nominal_parameters
    *matrices, values = system.kernel(*slopes, formulas).parts(*point)
    if not all(np.isfinite(each).all() for each in matrices):
        raise InputError(f"{controller.place}: the model has no finite slope at the operating point")
    dead_times = {name: manipulated.delay + known[name][1] for name in names}
    process = LinearProcess(StateSpace(*matrices), dead_times, controller.placement.period)
    at_rest = dict(zip(names, values[:, 0].tolist(), strict=True))
    everything = dict(zip(system.model.inputs, u.tolist(), strict=True)) | at_rest
    shown = {name: everything[name] for name in (connection.controlled.name, manipulated.name)}
    return LinearisedLoops(shown, controller.loops(process, everything))


def _operating_point(
    system: System, controlled: Any, index: int, u: Array, setpoint: float | None
) -> tuple[Array, Array]:
    """x and u. A process that does not rest by itself, such as a level, is held where it starts."""
    p = system.nominal_parameters
    x = system.start(u, p, np.full(len(system.measurements), np.nan)).x
    try:
        x = steady_state(system, u, p, x)
    except ModelError:
        setpoint = float(system.kernel(controlled)(x, u, p)[0]) if setpoint is None else setpoint
    if setpoint is None:
        return x, u
    scale = np.append(system.scale, 0.1 * abs(u[index]) or 1.0)
    errors = flat(
        system.f / ca.DM(system.scale) * system.model.period, (controlled - setpoint) / (abs(setpoint) or 1)
    )
    kernel = system.kernel(errors, ca.jacobian(errors, flat(system.x, system.u[index])))

    def point(scaled: Array) -> tuple[Array, Array]:
        moved = u.copy()
        moved[index] = scaled[-1] * scale[-1]
        return scaled[:-1] * scale[:-1], moved

    def residual(scaled: Array) -> tuple[Array, Array]:
        error, jacobian = kernel.parts(*point(scaled), p)
        return error[:, 0], jacobian * scale

    solution = scipy.optimize.root(residual, np.append(x, u[index]) / scale, jac=True, method="lm", tol=1e-14)
    if not np.abs(solution.fun).max() < 1e-9:
        name = system.inputs[index].name
        raise InputError(f"no value of {name} holds the model at rest at {setpoint:g}; try --at {name}=VALUE")
    return point(solution.x)
