"""The model as a formula in the PLC would run it: on the same inputs, with nothing to correct it."""

from collections import OrderedDict

from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.runner import Runner
from softgauge_drivers.simulated.plant import REMEMBERED_STEPS
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.readings import Frame


class Formula:
    """Follows a sensor step by step, for the demo to show beside its estimate."""

    def __init__(self, runner: Runner) -> None:
        self.name = runner.sensor.variables[runner.headline].name
        self._sensor = runner.live.config.build(BASELINE)
        learned = runner.live.config.model.parameters.get(self.name)
        self._declared = learned.value if learned else None
        """A formula learns nothing, so to it a learned headline keeps its declared value."""
        self._values: OrderedDict[float, float | None] = OrderedDict()
        runner.listeners.append(self._follow)

    def at(self, stamp: float) -> float | None:
        """The headline estimate at one of the remembered steps."""
        return self._values.get(round(stamp, 3))

    def _follow(self, step: PublishedStep) -> None:
        result = self._sensor.step(Frame(step.result.time, step.result.signals))
        estimate = result.estimates.get(self.name)
        self._values[round(result.time, 3)] = estimate.value if estimate else self._declared
        if len(self._values) > REMEMBERED_STEPS:
            self._values.popitem(last=False)
