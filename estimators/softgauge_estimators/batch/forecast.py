"""The rest of a batch as its model and recipe foresee it, and where its utility peaks."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.batch.recipe import Steering
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters


class BatchTrajectory(NamedTuple):
    """The set point goes from `start` to `target` along an exponential; the rate is per second."""

    start: float = 0.0
    target: float = 0.0
    rate: float = 0.0


class Peak(NamedTuple):
    time: float
    value: float


class Forecast:
    """Inputs hold, except the one that the recipe steers.

    Args:
        shares: the times wanted, from 0 to 1.
        names: by default every input and published variable, and every condition under its message.
    """

    def __init__(self, model: Model, shares: Array, names: list[str] | None = None) -> None:
        self.steering = Steering(model) if model.recipe else None
        self.system = system = self.steering.system if self.steering else System(with_fixed_parameters(model))
        self._shares = shares
        share = ca.SX.sym("share")
        duration = ca.SX.sym("duration")
        trajectory = ca.SX.sym("trajectory", 3)
        start, target, rate = ca.vertsplit(trajectory)
        gap = (target - start) * ca.exp(-rate * share * duration)
        inputs = self.steering.symbolic_inputs(target, gap, rate) if self.steering else system.u
        formulas = {each.name: inputs[row] for row, each in enumerate(system.inputs)}
        if model.recipe and model.recipe.setpoint:
            formulas[model.recipe.setpoint] = target - gap
        open_loop = [system.f, system.g, system.close(system.conditions_open)]
        slope, published, raised = ca.substitute(open_loop, [system.u], [inputs])
        formulas |= {each.name: published[row] for row, each in enumerate(system.published)}
        formulas |= {each.message: raised[row] for row, each in enumerate(system.conditions)}
        internal = {each.name for each in system.published if each.internal}
        self.names = names or [name for name in formulas if name not in internal]
        self._initial = system.kernel(system.close(system.open([each.initial for each in system.states])))
        given = flat(system.u, system.p, trajectory, duration)
        options = {
            "reltol": 1e-9,
            "abstol": 1e-8,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        slope = ca.substitute(slope, system.x, system.x * system.scale) / system.scale
        problem = {"t": share, "x": system.x, "p": given, "ode": duration * slope}
        self._solve = ca.integrator("forecast", "cvodes", problem, 0.0, shares, options)
        wanted = flat(*(formulas[name] for name in self.names))
        self._read = ca.Function("read", [share, system.x, given], [wanted]).map(len(shares))

    def __call__(
        self, values: Mapping[str, float], trajectory: BatchTrajectory, duration: float
    ) -> tuple[Array, dict[str, Array]]:
        """Seconds from now, and each name's values then. `values` holds states, inputs and parameters."""
        system = self.system
        given = [*(values[each.name] for each in [*system.inputs, *system.parameters]), *trajectory, duration]
        start = self._start(values)
        try:
            states = self._solve(x0=start / system.scale, p=given)["xf"].full() * system.scale[:, None]
        except RuntimeError:
            raise DivergenceError("the model has no finite solution for the rest of the batch") from None
        columns = self._read(self._shares[None, :], states, given).full()
        return self._shares * duration, dict(zip(self.names, columns, strict=True))

    def _start(self, values: Mapping[str, float]) -> Array:
        """What is inside a transport delay is not published, so it starts full of its present inlet."""
        system = self.system
        is_internal = np.array([each.internal for each in system.states])
        x = np.array([0.0 if each.internal else values[each.name] for each in system.states])
        u = [values[each.name] for each in system.inputs]
        p = [values[each.name] for each in system.parameters]
        for _ in range(is_internal.sum()):  # one delay may feed another
            x[is_internal] = self._initial(x, u, p)[is_internal]
        return x


def peak(times: Array, values: Array) -> Peak | None:
    """The greatest value, placed between the points by a parabola. None if it still rises at the end."""
    best = int(np.argmax(values))
    if best == len(values) - 1 or not math.isfinite(values[best]):
        return None
    around = slice(max(best - 1, 0), max(best - 1, 0) + 3)
    curvature, slope, level = np.polyfit(times[around] - times[best], values[around], 2).tolist()
    shift = max(-slope / (2 * curvature), float(times[0] - times[best])) if curvature < 0 else 0.0
    return Peak(float(times[best]) + shift, level + shift * (slope + curvature * shift))
