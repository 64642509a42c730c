"""The model alone, driven by the inputs: the baseline that every other estimator has to beat."""

from typing import Any

import casadi as ca

from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Tick, untracked
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.following import FollowSettings, followed
from softgauge_estimators.observers.numerics.measurements import measurements

BASELINE = {"kind": "open_loop", "cross_check": 0}
"""The model alone, to compare a sensor with. Nobody reads its quality, so it is spared the check."""


class OpenLoop(CompiledObserver[FollowSettings]):
    """Its memory is x."""

    settings_type = FollowSettings

    def __init__(self, system: System, settings: FollowSettings, period: float) -> None:
        super().__init__(system, settings, period)
        self._followed = followed(system, settings)
        self._integrator = Integrator(system)
        self.unknown = untracked(system)
        self.memory_size = system.size

    def start(self, belief: Belief, tick: Tick) -> Array:
        return belief.x

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        end = self._integrator.write(writer, memory, tick.held, tick.parameters, tick.dt)
        return list(writer.apply(self._compare, end, tick.inputs, tick.parameters, tick.measurements))

    def _compare(self, end: Any, u: Any, p: Any, y: Any) -> list[Any]:
        x = self._integrator.clipped(end)
        read = measurements(self.system).at(self.system, x, u, p, y)
        variances = read.R
        for state, row in self._followed.items():
            x[state] = ca.if_else(read.present[row], y[row], x[state])
            variances[row] *= 1 + read.present[row]  # its prediction started from the reading before
        return [self._integrator.clipped(x), read.innovations, variances]
