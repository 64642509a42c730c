"""Keeping a batch to its recipe, by dynamic inversion of its model."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

from softgauge_estimators.advisor import Advice, Advisor, Situation
from softgauge_estimators.control import LoopContext, LoopState
from softgauge_estimators.control.inversion import Inversion, InversionSettings
from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.kernel import flat
from softgauge_estimators.model.language import Model
from softgauge_estimators.readings import Quality
from softgauge_estimators.variables import Variable

_NEWTON_STEPS = 8
_SLOPE_PERIODS = 5
"""A wired set point's slope is smoothed over this many periods, since a PLC rounds it."""


class Steering:
    """The recipe's reference and its tracking law. `values` holds parameters, inputs and states by name."""

    def __init__(self, model: Model) -> None:
        if model.recipe is None:
            raise ModelError(f"model {model.name!r} has no recipe; give it one with `follow`")
        self.recipe = recipe = model.recipe
        self._per_second = 1 / model.seconds_per_time_unit
        manipulated = model.inputs[recipe.manipulated]
        low, high = manipulated.bounds
        span = manipulated.span or manipulated.bounds
        self._limits = max(low, span[0]), min(high, span[1])
        placement = LoopContext(recipe.controlled, recipe.manipulated, model.period, self._limits, model)
        settings = InversionSettings(gain=recipe.gain * self._per_second, transfer=0)
        self._law = Inversion(settings, placement, f"the recipe of model {model.name!r}")
        self.system = self._law.system
        self._rest = manipulated.nominal

    def target_and_rate(self, values: Mapping[str, float]) -> tuple[float, float]:
        """The target, and the rate of approach per second."""
        target, rate = (
            values[each] if isinstance(each, str) else each
            for each in (self.recipe.target, self.recipe.approach_rate)
        )
        return target, rate * self._per_second

    def reference(self, first: float, elapsed: float, values: Mapping[str, float]) -> tuple[float, float]:
        """The set point and its slope, so many seconds after the controlled variable was at `first`."""
        target, rate = self.target_and_rate(values)
        gap = (target - first) * math.exp(-rate * elapsed)
        return target - gap, rate * gap

    def command(self, setpoint: float, slope: float, values: Mapping[str, float]) -> float:
        """NaN if a value is missing or the model cannot be inverted here."""
        state = LoopState(self.system.model.period, setpoint, self._rest, values, setpoint_rate=slope)
        move = self._law.step(None, state)
        return math.nan if move.held else move.output

    def symbolic_inputs(self, target: Any, gap: Any, rate: Any) -> Any:
        """The system's inputs under the law, while the set point is `gap` short of the target."""
        system = self.system
        law = self._law
        controlled = system.g[[each.name for each in system.published].index(self.recipe.controlled)]
        demand = law.weights[0] * (target - controlled)
        demand -= sum(weight * gap * (-rate) ** order for order, weight in enumerate(law.weights))
        motion, slope = ca.vertsplit(law.motion.function(flat(system.x, system.u, system.p)))
        manipulated = system.u[law.index]
        improved = ca.fmin(ca.fmax(manipulated + (demand - motion) / slope, self._limits[0]), self._limits[1])
        inputs = ca.SX(system.u)
        for _ in range(_NEWTON_STEPS if ca.depends_on(slope, manipulated) else 1):
            inputs[law.index] = ca.substitute(improved, manipulated, inputs[law.index])
        return inputs


def wired_setpoint(model: Model, situation: Situation) -> float | None:
    """None if the recipe has no set point signal or it is not wired; NaN while it is bad."""
    reading = situation.signals.get(model.recipe.setpoint or "") if model.recipe else None
    return reading and (math.nan if reading.quality == Quality.BAD else reading.value)


def known_values(model: Model, situation: Situation) -> dict[str, float]:
    """Parameters, inputs and estimates by name. A state that the estimator does not publish is NaN."""
    inputs = {name: each.nominal for name, each in model.inputs.items()}
    read = {
        name: each.value
        for name, each in situation.signals.items()
        if name in inputs and each.quality != Quality.BAD
    }
    return {
        **dict.fromkeys(model.states, math.nan),
        **situation.parameters,
        **situation.estimates,
        **inputs,
        **read,
    }


class RecipeAdvisor(Advisor):
    """Publishes the input that keeps the batch to its recipe."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._steering = Steering(model)
        manipulated = model.inputs[self._steering.recipe.manipulated]
        about = f"The {manipulated.name} that keeps {self._steering.recipe.controlled} to the recipe"
        self.variables = [
            Variable(f"recommended_{manipulated.name}", manipulated.unit, "advice", about, manipulated.span)
        ]

    def step(self, memory: Any, situation: Situation) -> Advice:
        if situation.quality == Quality.BAD:
            return Advice(memory, [math.nan])
        values = known_values(self._model, situation)
        memory = memory or {"first": values[self._steering.recipe.controlled], "since": situation.time}
        setpoint, slope = self._steering.reference(memory["first"], situation.time - memory["since"], values)
        wired = wired_setpoint(self._model, situation)
        if wired is not None:
            if math.isnan(wired):
                return Advice(memory, [math.nan])
            if "slope" in memory:
                dt = situation.time - memory["at"]
                weight = -math.expm1(-dt / (_SLOPE_PERIODS * self._model.period))
                slope = memory["slope"] + weight * ((wired - memory["setpoint"]) / dt - memory["slope"])
            setpoint = wired
            memory = memory | {"setpoint": wired, "slope": slope, "at": situation.time}
        return Advice(memory, [self._steering.command(setpoint, slope, values)])
