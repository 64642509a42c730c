"""Which signals a sensor has, and the rules for each."""

from collections.abc import Mapping
from typing import Any

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.sensor.settings import SignalRules

BATCH_SIGNAL = "batch_running"


def signal_units(model: Model) -> dict[str, str]:
    """Every signal that a model can take, with its unit. A batch can read its parameters as it starts."""
    declared: list[Declared] = [*model.inputs.values(), *model.measurements.values()]
    if not model.batch:
        return {each.name: each.unit for each in declared}
    return {each.name: each.unit for each in [*declared, *model.parameters.values()]} | {BATCH_SIGNAL: "1"}


def check_wiring(
    model: Model, extra: Mapping[str, str], signals: Mapping[str, Any] | None
) -> dict[str, SignalRules]:
    """The rules of each wired signal. `extra` are the advisors' signals. The error lists every problem."""
    if signals is None:
        return dict.fromkeys([*model.inputs, *model.measurements, *extra], SignalRules())
    known = signal_units(model) | dict(extra)
    problems = [f"signals: {unknown('signal', name, known)}" for name in signals if name not in known]
    needed = [*(name for name, each in model.inputs.items() if not each.optional), *extra]
    problems += [
        f"signals.{name}: is needed but not given" for name in dict.fromkeys(needed) if name not in signals
    ]
    if problems:
        raise InputError("\n".join(problems))
    return {
        name: rules if isinstance(rules, SignalRules) else SignalRules.parse(rules, f"signals.{name}")
        for name, rules in signals.items()
    }


def wired_system(model: Model, signals: Mapping[str, SignalRules]) -> System:
    """The model with these instruments, and with their own noise and accuracy."""
    stated = {
        name: rules.model_dump(include={"noise", "accuracy"}, exclude_none=True)
        for name, rules in signals.items()
    }
    inputs = {name: stated.get(name, {"noise": 0.0}) for name in model.inputs}
    measurements = {name: stated[name] for name in model.measurements if name in stated}
    return System(tuned(model, inputs=inputs, measurements=measurements), list(measurements))
