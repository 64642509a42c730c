"""A whole batch as planned: its nominal trajectory and the best time to stop."""

import math
from typing import NamedTuple

import numpy as np

from softgauge_estimators.batch.forecast import BatchTrajectory, Forecast, Peak, peak
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model

_MOST_ROWS = 2001
_PLAN_LENGTH_IN_STOP_TIMES = 1.25
STOP_WINDOW_LOSS_SHARE = 0.01
"""The share of the best utility that may be given up inside the stop window."""


class Plan(NamedTuple):
    """A batch from its start to a little past its best stop."""

    times: Array
    columns: dict[str, Array]
    """Inputs, states, rates and outputs by name."""
    breaches: dict[str, float]
    """The message of each of the model's conditions that is raised before the stop, and when it first is."""
    stop: Peak | None
    window: tuple[float, float] | None
    """Stopping between these times is nearly as good."""
    reference: Array | None
    """Where the recipe wants its controlled variable."""

    def at(self, time: float) -> dict[str, float]:
        return {name: float(np.interp(time, self.times, column)) for name, column in self.columns.items()}


def plan_batch(model: Model, duration: float | None = None) -> Plan:
    """From the initial values, at nominal inputs. By default it goes a little past the best stop."""
    if not model.batch:
        raise InputError(f"model {model.name!r} does not run in batches, so there is nothing to plan")
    forecast = Forecast(model, np.linspace(0, 1, _MOST_ROWS))
    system = forecast.system
    steering = forecast.steering
    start = system.kernel(system.g)(system.nominal_state, system.nominal_inputs, system.nominal_parameters)
    values = {each.name: each.value for each in system.parameters}
    values |= {each.name: value for each, value in zip(system.published, start.tolist(), strict=True)}
    values |= {each.name: each.nominal for each in system.inputs}
    trajectory = (
        BatchTrajectory(values[steering.recipe.controlled], *steering.target_and_rate(values))
        if steering
        else BatchTrajectory()
    )

    stop = window = None
    if objective := model.objective:
        times, columns = forecast(values, trajectory, max(objective.horizon, duration or 0))
        utility = columns[objective.utility]
        if not np.isfinite(utility).all():
            raise OperationError(f"{objective.utility} is not a number during part of the batch")
        if stop := peak(times, utility):
            close = np.append(
                times[utility >= stop.value - STOP_WINDOW_LOSS_SHARE * abs(stop.value)], stop.time
            )
            window = float(close.min()), float(close.max())
        duration = duration or (_PLAN_LENGTH_IN_STOP_TIMES * stop.time if stop else 0) or objective.horizon
    if duration is None:
        raise InputError(f"model {model.name!r} has no utility to maximize, so the plan needs a duration")
    periods = math.ceil(max(duration, stop.time if stop else 0) / model.period)
    stride = math.ceil(periods / _MOST_ROWS)
    rows = math.ceil(periods / stride)
    times, columns = Forecast(model, np.linspace(0, 1, rows + 1))(
        values, trajectory, rows * stride * model.period
    )
    running = times <= (stop.time if stop else math.inf)
    raised = {
        message: columns.pop(message) * running
        for message in dict.fromkeys(each.message for each in system.conditions)
    }
    breaches = {message: float(times[flags.argmax()]) for message, flags in raised.items() if flags.any()}
    reference = trajectory.target - (trajectory.target - trajectory.start) * np.exp(-trajectory.rate * times)
    return Plan(times, columns, breaches, stop, window, reference if steering else None)
