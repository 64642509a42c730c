"""The short trend of a sensor's headline value, for the overview page."""

from collections import deque

from softgauge.runtime.latest_step import PublishedStep
from softgauge_estimators.sensor.sensor import Sensor

_POINTS = 60
_STEPS_PER_POINT = 10


class HeadlineTrend:
    """A listener that keeps every tenth value of the headline variable."""

    def __init__(self, sensor: Sensor) -> None:
        names = [each.name for each in sensor.variables]
        self.index = names.index(sensor.model.headline) if sensor.model.headline in names else 0
        self.values: deque[float] = deque(maxlen=_POINTS)

    def __call__(self, step: PublishedStep) -> None:
        if step.number % _STEPS_PER_POINT == 0:
            self.values.append(float(f"{step.result.values[self.index]:.6g}"))
