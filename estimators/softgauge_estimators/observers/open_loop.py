"""The model alone, driven by the inputs: the baseline that every other estimator has to beat."""

import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers.base import Observer, Step, Tick, untracked
from softgauge_estimators.settings import Settings


class OpenLoopSettings(Settings):
    follow: tuple[str, ...] = ()
    """Measured states that are set to their reading at each step, so that they drive the other balances."""


class OpenLoop(Observer[OpenLoopSettings]):
    settings_type = OpenLoopSettings

    def __init__(self, system: System, settings: OpenLoopSettings, period: float) -> None:
        super().__init__(system, settings, period)
        measured = {system.names[state]: (state, row) for state, row in system.measured_states.items()}
        for name in settings.follow:
            if name not in measured:
                raise ModelError(f"estimator.follow: {unknown('measured state', name, measured)}")
        self._followed = [measured[name] for name in settings.follow]
        self._integrator = Integrator(system)
        self._predict = system.kernel(system.h)
        self.unknown = untracked(system)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return belief.x

    def step(self, memory: Array, tick: Tick) -> Step:
        x = self._integrator.advance(memory, tick.held, tick.parameters, tick.dt)
        innovations = tick.measurements - self._predict(x, tick.inputs, tick.parameters)
        for state, row in self._followed:
            if not np.isnan(reading := tick.measurements[row]):
                x[state] = min(max(reading, self.system.lower[state]), self.system.upper[state])
        return Step(x, innovations)
