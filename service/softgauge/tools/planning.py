"""What `plan` asks of a batch model, and its answer as text, data and a plot."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from softgauge.config import SensorConfig
from softgauge.tools.figures import panels
from softgauge.tools.tables import table
from softgauge_estimators.batch.plan import STOP_WINDOW_LOSS_SHARE, Plan
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown

_MOST_PANELS = 7


def planned_model(sensor: SensorConfig, settings: Sequence[str]) -> Model:
    """The sensor's model, with its constant signals and then each NAME=VALUE in force."""
    model = sensor.model
    groups = {name: group for group in ("states", "parameters", "inputs") for name in getattr(model, group)}
    for name, signal in sensor.signals.items():
        if signal.constant is not None and name in groups and name not in model.states:
            model = tuned(model, **{groups[name]: {name: signal.constant}})
    for setting in settings:
        name, equals, value = (part.strip() for part in setting.partition("="))
        try:
            if not equals:
                raise InputError("write NAME=VALUE")
            if name not in groups:
                raise InputError(unknown("state, parameter or input", name, groups))
            if model.recipe and name in (model.recipe.manipulated, model.recipe.setpoint):
                raise InputError(f"the recipe decides {name}")
            model = tuned(model, **{groups[name]: {name: value}})
        except InputError as error:
            raise InputError(f"--set {setting}: {error}") from None
    return model


def summary(model: Model, plan: Plan) -> dict[str, Any]:
    """Times are in seconds."""
    end = plan.stop.time if plan.stop else float(plan.times[-1])
    at_end = plan.at(end)
    before = plan.times <= end
    variables = {}
    for name, declared in _shown(model).items():
        column = np.append(plan.columns[name][before], at_end[name])
        figures = {"start": column[0], "end": column[-1], "lowest": column.min(), "highest": column.max()}
        variables[name] = {"unit": declared.unit} | {
            key: float(value) if math.isfinite(value) else None for key, value in figures.items()
        }
    return {
        "model": model.name,
        "utility": model.objective and model.objective.utility,
        "stop_time": plan.stop and plan.stop.time,
        "best_utility": plan.stop and plan.stop.value,
        "stop_window": plan.window,
        "duration": end,
        "variables": variables,
        "warnings": _warnings(model, plan),
    }


def text(found: dict[str, Any]) -> str:
    lines = [f"The first {_minutes(found['duration'])} of the batch."]
    if found["stop_time"] is not None:
        utility = found["utility"]
        earliest, latest = found["stop_window"]
        lines = [
            f"Stop after {_minutes(found['stop_time'])}, when {utility} peaks at "
            f"{found['best_utility']:.4g} {found['variables'][utility]['unit']}.",
            f"Any stop from {_minutes(earliest)} to {_minutes(latest)} "
            f"loses under {100 * STOP_WINDOW_LOSS_SHARE:g} %.",
        ]
    keys = ["unit", "start", "end", "lowest", "highest"]
    rows = [[name, *(figures[key] for key in keys)] for name, figures in found["variables"].items()]
    warnings = [f"warning: {each}" for each in found["warnings"]]
    return "\n".join([*lines, *warnings, "", table(["variable", *keys], rows)])


def csv_text(plan: Plan) -> str:
    rows = np.array([plan.times, *plan.columns.values()]).T.tolist()
    lines = [["time", *plan.columns], *([f"{value:.9g}" for value in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def draw(model: Model, plan: Plan, path: Path) -> None:
    """One panel for each unit, the utility's first."""
    by_unit: dict[str, list[str]] = {}
    for name, declared in _shown(model).items():
        by_unit.setdefault(declared.unit, []).append(name)
    shown = list(by_unit.items())[:_MOST_PANELS]
    minutes = plan.times / 60
    with panels(path, [2.0] * len(shown)) as axes:
        for panel, (unit, names) in zip(axes, shown, strict=True):
            for name in names:
                panel.plot(minutes, plan.columns[name], label=name)
            if model.recipe and model.recipe.controlled in names:
                panel.plot(minutes, plan.reference, "k:", label="recipe")
            if plan.stop:
                label = "best stop" if panel is axes[0] else None
                panel.axvline(plan.stop.time / 60, color="0.3", linestyle="--", label=label)
            panel.set_ylabel(unit)
        axes[-1].set_xlabel("minutes since the start")


def _shown(model: Model) -> dict[str, Declared]:
    recipe = model.recipe
    objective = model.objective
    declared: dict[str, Declared] = {**model.states, **model.outputs, **model.rates, **model.inputs}
    first = [
        *([objective.utility] if objective else []),
        *([recipe.controlled, recipe.manipulated] if recipe else []),
    ]
    names = [*first, *model.states, *model.outputs]
    return {name: declared[name] for name in names if not objective or name != objective.clock}


def _minutes(time: float) -> str:
    return f"{time / 60:.1f} min"


def _warnings(model: Model, plan: Plan) -> list[str]:
    warnings = [f"after {_minutes(time)}, {message}" for message, time in plan.breaches.items()]
    if model.objective and not plan.stop:
        warnings.append(f"{model.objective.utility} is still rising at the end, so there is no best stop")
    if plan.stop and plan.stop.value < 0:
        warnings.append("the utility is negative even at its best")
    if model.recipe and plan.reference is not None:
        controlled = model.recipe.controlled
        manipulated = model.recipe.manipulated
        gap = float(np.abs(plan.columns[controlled] - plan.reference).max())
        if gap > 1e-3 * np.ptp(plan.reference) + 1e-6 * np.abs(plan.reference).max():
            warnings.append(
                f"{manipulated} runs into its limit, so {controlled} is up to {gap:.3g} "
                f"{_shown(model)[controlled].unit} off the recipe"
            )
    return warnings
