"""The model alone, driven by the inputs: the baseline that every other estimator has to beat."""

import numpy as np

from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
from softgauge_estimators.observers.following import FollowSettings, followed
from softgauge_estimators.observers.numerics.linearization import reading_noise

BASELINE = {"kind": "open_loop", "cross_check": 0}
"""The model alone, to compare a sensor with. Nobody reads its quality, so it is spared the check."""


class OpenLoop(Observer[FollowSettings]):
    settings_type = FollowSettings

    def __init__(self, system: System, settings: FollowSettings, period: float) -> None:
        super().__init__(system, settings, period)
        self._followed = followed(system, settings)
        self._integrator = Integrator(system)
        self._predict = system.kernel(system.h, reading_noise(system) ** 2)
        self.unknown = untracked(system)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return belief.x

    def step(self, memory: Array, tick: Tick) -> Step:
        x = self._integrator.advance(memory, tick.held, tick.parameters, tick.dt)
        predictions, variances = self._predict(x, tick.inputs, tick.parameters).reshape(
            2, len(tick.measurements)
        )
        for state, row in self._followed.items():
            if not np.isnan(reading := tick.measurements[row]):
                x[state] = min(max(reading, self.system.lower[state]), self.system.upper[state])
                variances[row] *= 2  # its prediction started from the reading before
        return Step(x, tick.measurements - predictions, variances)
