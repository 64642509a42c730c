"""The model as a formula in the PLC would run it: on the same inputs, with nothing to correct it."""

from collections import OrderedDict

from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.runner import Runner
from softgauge_drivers.simulated.plant import REMEMBERED_STEPS
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.readings import Frame


class Formula:
    def __init__(self, runner: Runner) -> None:
        self.name = runner.sensor.variables[runner.headline].name
        self._sensor = runner.live.config.build(BASELINE)
        names = [each.name for each in self._sensor.variables]
        self._index = names.index(self.name)
        self._values: OrderedDict[float, float] = OrderedDict()
        runner.listeners.append(self._follow)

    def at(self, stamp: float) -> float | None:
        """The headline estimate at one of the remembered steps."""
        return self._values.get(round(stamp, 3))

    def _follow(self, step: PublishedStep) -> None:
        result = self._sensor.step(Frame(step.result.time, step.result.signals))
        self._values[round(result.time, 3)] = result.values[self._index]
        if len(self._values) > REMEMBERED_STEPS:
            self._values.popitem(last=False)
