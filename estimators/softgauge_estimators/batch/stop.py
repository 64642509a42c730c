"""When to end a batch: at the highest utility that is still to come.

The advice rests on a forecast from the estimated states, not on the sign of the utility's slope. That slope
also crosses zero at an early minimum, during a top-up and with every bit of noise on a flow.
"""

import math
from statistics import median
from typing import Any

import numpy as np

from softgauge_estimators.advisor import Advice, Advisor, Situation
from softgauge_estimators.batch.forecast import BatchTrajectory, Forecast, peak
from softgauge_estimators.batch.recipe import known_values, wired_setpoint
from softgauge_estimators.model.language import Model
from softgauge_estimators.readings import Quality
from softgauge_estimators.variables import Variable

_FORECAST_TIME_SHARES = np.linspace(0, 1, 81) ** 1.5 * 0.95 + np.linspace(0, 0.05, 81)
"""Closer together at first, where the decision is made."""
_FORECASTS_PER_HORIZON = 200
_MEDIAN_FORECASTS = 9
"""Future inputs are the median of those at this many past forecasts, which ignores a brief upset."""
_ARRIVAL_TIME_CONSTANTS = 10
"""After this many time constants a recipe is at its target, wherever that has turned out to be."""


class StopAdvisor(Advisor):
    """Publishes the best time to stop, and latches once it has come."""

    def __init__(self, model: Model) -> None:
        assert model.objective
        self._model = model
        self._objective = model.objective
        self._forecast = Forecast(model, _FORECAST_TIME_SHARES, [model.objective.utility])
        unit = next(
            each.unit for each in self._forecast.system.published if each.name == self._objective.utility
        )
        self.variables = [
            Variable("stop_time", model.time_unit, "advice", "Best time to stop, counted from the start"),
            Variable("best_utility", unit, "advice", f"The {model.objective.utility} at that time"),
            Variable("stop_advised", "1", "advice", "1 once the best time to stop has come", (0, 1)),
        ]

    def step(self, memory: Any, situation: Situation) -> Advice:
        if situation.quality == Quality.BAD:
            return Advice(memory, [math.nan] * 3)
        if memory is None or (not memory["latched"] and situation.time >= memory["next"]):
            memory = self._look_ahead(memory, situation)
        best = memory["best"] or (math.nan, math.nan)
        alerts = ("the batch is past its most profitable time: stop it",) if memory["latched"] else ()
        return Advice(memory, [*best, float(memory["latched"])], alerts=alerts)

    def _look_ahead(self, memory: Any, situation: Situation) -> dict[str, Any]:
        model = self._model
        objective = self._objective
        now = situation.time
        values = known_values(model, situation)
        watched = [*model.inputs, *([model.recipe.controlled] if model.recipe else [])]
        usual = {
            name: model.inputs[name].nominal if name in model.inputs else values[name] for name in watched
        }
        past = {
            name: [*(memory["past"][name] if memory else [usual[name]] * _MEDIAN_FORECASTS)[1:], values[name]]
            for name in watched
        }
        typical = {name: median(seen) for name, seen in past.items()}
        trajectory = self._trajectory(values, typical, situation)
        times, columns = self._forecast(
            values | {name: typical[name] for name in model.inputs}, trajectory, objective.horizon
        )
        found = peak(times, columns[objective.utility])
        wait = objective.horizon / _FORECASTS_PER_HORIZON
        fresh = {"past": past, "best": None, "due": False, "latched": False, "next": now + wait}
        if found is None:
            return fresh
        due = found.time < model.period
        if due and memory and memory["due"]:
            return fresh | {"best": memory["best"], "due": True, "latched": True}
        best = [values[objective.clock] + found.time / model.seconds_per_time_unit, found.value]
        wait = objective.confirm if due else min(wait, found.time)
        return fresh | {"best": best, "due": due, "next": now + wait}

    def _trajectory(
        self, values: dict[str, float], typical: dict[str, float], situation: Situation
    ) -> BatchTrajectory:
        if not (steering := self._forecast.steering):
            return BatchTrajectory()
        target, rate = steering.target_and_rate(values)
        start = values[steering.recipe.controlled]
        level = typical[steering.recipe.controlled]
        if (wired := wired_setpoint(self._model, situation)) is not None and not math.isnan(wired):
            start = level = wired
        arrived = (
            values[self._objective.clock] * self._model.seconds_per_time_unit * rate > _ARRIVAL_TIME_CONSTANTS
        )
        return BatchTrajectory(level, level, rate) if arrived else BatchTrajectory(start, target, rate)
