"""A controller joined to a model's variables: one `controllers.NAME` table, live or in a simulation."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Literal

from pydantic import PositiveFloat

from softgauge_estimators.control import LoopContext, build_controller
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.settings import Duration, Settings
from softgauge_estimators.units import quantity

NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


class ConnectionSettings(Settings):
    """The keys of the table that are not the controller's own."""

    controlled: str
    """An estimate or a measurement."""
    manipulated: str
    """An input of the model."""
    setpoint: float | str | None = None
    """A number, text such as "88 degC", or the name of a signal that carries it."""
    feedback: Literal["estimated", "measured"] = "estimated"
    """Which to use of a variable that is both estimated and measured."""
    actuator: str | None = None
    """The signal that tells where the actuator is. The default is `manipulated`."""
    following: str | None = None
    """A signal that is 1 while the PLC follows the advice. Without one, that is judged from the actuator."""
    follow_time: Duration | None = None
    """How long advice may take to show in the actuator's signal. The default is five periods."""
    follow_tolerance: PositiveFloat | None = None
    """How far from the advice a following actuator may be. The default is 0.5 % of its range and noise."""


def variables_of(model: Model) -> dict[str, Declared]:
    """Everything in a model that a sensor reads or publishes, by name."""
    learned = {name: each for name, each in model.parameters.items() if each.drift is not None}
    return {**model.inputs, **model.measurements, **model.states, **learned, **model.rates, **model.outputs}


class Connection:
    """A controller with the model's variables that it reads and moves."""

    def __init__(self, table: Any, model: Model, period: float, place: str) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{place}: must be a table")
        keys = ConnectionSettings.model_fields
        for key in (
            table.keys() - keys
        ):  # the controller would refuse it too, but could not say what was meant
            if get_close_matches(key, keys, cutoff=0.8):
                raise InputError(f"{place}: {unknown('key', key, keys)}")
        self.settings = settings = ConnectionSettings.parse({k: table[k] for k in table if k in keys}, place)
        variables = variables_of(model)
        if settings.manipulated not in model.inputs:
            raise InputError(f"{place}.manipulated: {unknown('input', settings.manipulated, model.inputs)}")
        if settings.controlled not in (others := [name for name in variables if name not in model.inputs]):
            raise InputError(f"{place}.controlled: {unknown('variable', settings.controlled, others)}")
        self.controlled = variables[settings.controlled]
        self.manipulated = model.inputs[settings.manipulated]

        bounds = self.manipulated.bounds
        span = self.manipulated.span or self.manipulated.bounds
        limits = max(bounds[0], span[0]), min(bounds[1], span[1])
        placement = LoopContext(settings.controlled, settings.manipulated, period, limits, model)
        self.controller = build_controller({k: table[k] for k in table if k not in keys}, placement, place)
        if strangers := sorted(self.controller.reads - variables.keys()):
            raise InputError(f"{place}: {unknown('variable', strangers[0], variables)}")

        self.setpoint: float | str | None = settings.setpoint
        """A number in the controlled variable's unit, or the name of a signal."""
        if isinstance(self.setpoint, str) and not NAME.fullmatch(self.setpoint):
            try:
                self.setpoint = quantity(self.setpoint, self.controlled.unit)
            except InputError as error:
                raise InputError(f"{place}.setpoint: {error}") from None
        low, high = self.controlled.bounds
        if isinstance(self.setpoint, float) and not low <= self.setpoint <= high:
            raise InputError(
                f"{place}.setpoint: is outside the bounds of {settings.controlled}, {low:g} to {high:g}"
            )

    def values(self, estimates: Mapping[str, float], readings: Mapping[str, float]) -> dict[str, float]:
        return (
            {**estimates, **readings} if self.settings.feedback == "measured" else {**readings, **estimates}
        )
