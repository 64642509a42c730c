"""Running a sensor's advisors on the result of a step."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from softgauge_estimators.advisor import Advice, Advisor, Situation
from softgauge_estimators.readings import Quality, worst
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable


def advise(
    result: Result,
    variables: Sequence[Variable],
    advisors: Sequence[Advisor],
    memories: list[Any],
    dt: float,
    parameters: Mapping[str, float],
) -> None:
    """Append the advice to a result that nobody has seen yet. `memories` is brought up to date."""
    values, sds, qualities = result.values, result.sds, list(result.qualities)
    for index, advisor in enumerate(advisors):
        estimates = {each.name: value for each, value in zip(variables, values, strict=False)}
        situation = Situation(result.time, dt, result.quality, estimates, result.signals, parameters)
        try:
            advice = advisor.step(memories[index], situation)
        except Exception as error:  # advice must not take the estimate down with it
            alert = f"{advisor.variables[0].name} failed and is restarting: {error}"
            advice = Advice(None, [math.nan] * len(advisor.variables), Quality.BAD, (alert,))
        memories[index] = advice.memory
        for value in map(float, advice.values):
            quality = worst(result.quality, advice.quality) if math.isfinite(value) else Quality.BAD
            values.append(math.nan if quality == Quality.BAD else value)
            sds.append(math.nan)
            qualities.append(quality)
        result.alerts += tuple(advice.alerts)
    result.variables = variables
    result.qualities = qualities
