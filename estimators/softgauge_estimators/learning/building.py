"""A learned model in the model language, so that a sensor runs it like any other.

    target = offset + sum of effect_j (1 + gain_j) + nonlinear + bias + residual + scatter + extrapolation

The last four and each gain_j are states that fade to zero, and that only samples move.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

from softgauge_estimators.learning.stored import LearnedInput, LearnedModel, Limits, NonlinearPart
from softgauge_estimators.model.expressions import Expr, exp, maximum, minimum
from softgauge_estimators.model.language import Model

SCATTER_PERIODS = 0.7
"""The time constant of the scatter: nearly white, and still no trouble to integrate."""
_EXTRAPOLATION_SHARE = 0.3
"""One sd of the error of an effect beyond the usual range, as a share of that effect."""
_SUSPECT_SHARE = 0.9
"""An input that disagrees with the others nearly as much as the worst one is named too."""
_STAGE_DRIFT_SHARE = 1e-5


def build_model(learned: LearnedModel) -> Model:
    # The band covers what the lags held before the start, so only the dead times need a warm-up.
    model = Model(learned.target, period=learned.period, warm_up=learned.period, headline=learned.target)
    levels = learned.errors
    inputs = {
        name: model.input(
            name,
            each.unit,
            nominal=each.mean,
            delay=each.dead_time,
            span=each.limits.valid,
            description=each.tag,
        )
        for name, each in learned.inputs.items()
    }
    departures = {name: inputs[name] - each.mean for name, each in learned.inputs.items()}
    stages = {name: _chain(model, name, each, departures[name]) for name, each in learned.inputs.items()}
    effects = {
        name: sum(gain * stage for gain, stage in zip(each.gains, stages[name], strict=True))
        for name, each in learned.inputs.items()
    }
    estimate: Any = learned.offset
    title = f"What moves {learned.target}"
    model.views.append(
        {"kind": "contributions", "title": title, "variable": learned.target, "variables": [], "labels": []}
    )
    for name, each in learned.inputs.items():
        if each.effect_sd:
            gain = levels.gain_sd * _random_process(model, f"{name}_gain", levels.gain_time)
            estimate += _contribution(model, learned, name, each.tag, effects[name] * (1 + gain))
    if learned.nonlinear:
        part = _nonlinear(learned.nonlinear, stages, effects)
        estimate += _contribution(model, learned, "nonlinear", "the nonlinear part", part)
    estimate += levels.bias_sd * _random_process(model, "bias", levels.bias_time)
    estimate += levels.residual_sd * _random_process(model, "residual", levels.residual_time)
    estimate += levels.scatter_sd * _random_process(model, "scatter", SCATTER_PERIODS * learned.period)
    doubt = _declare_validity(model, learned, inputs, departures, effects)
    estimate += doubt * _random_process(model, "extrapolation", levels.residual_time)
    model.output(learned.target, learned.unit, estimate, span=learned.span)
    if running := learned.running:
        model.running_if(inputs[running.input] > running.above, f"{running.input} shows a shutdown")
    return model


def _hidden_state(model: Model, name: str, unit: str, **keywords: Any) -> Expr:
    name = _free_name(model, name)
    state = model.state(name, unit, **keywords)
    model.states[name] = replace(model.states[name], internal=True)
    return state


def _free_name(model: Model, name: str) -> str:
    """A tag may have any name, such as "bias"."""
    taken = {model.name, *(each.name for each in model.declared())}
    while name in taken:
        name += "_"
    return name


def _random_process(model: Model, name: str, time_constant: float) -> Expr:
    """Its sd is 1 at every step until a sample tells more."""
    drift = math.sqrt(-math.expm1(-2 * model.period / time_constant) / model.period)
    state = _hidden_state(model, name, "1", initial=0.0, initial_sd=1.0, drift=drift)
    model.derivative(state, -state / time_constant)
    return state


def _chain(model: Model, name: str, learned: LearnedInput, departure: Expr) -> list[Expr]:
    # A wild reading is flagged, and must not stay in the lags for longer than one that is merely far out.
    low, high = (each - learned.mean for each in learned.limits.valid)
    stages = [minimum(maximum(departure, 2 * low - high), 2 * high - low)]
    for number in range(1, len(learned.gains)):
        stage = _hidden_state(
            model,
            f"{name}_lag{number}",
            learned.unit,
            initial=stages[-1] * (learned.start_share if number == 1 else 1),
            initial_sd=learned.start_sd * (number == 1),
            drift=_STAGE_DRIFT_SHARE * learned.sd / math.sqrt(learned.lag),
        )
        model.derivative(stage, (stages[-1] - stage) / learned.lag)
        stages.append(stage)
    return stages


def _contribution(model: Model, learned: LearnedModel, name: str, cause: str, formula: Any) -> Expr:
    """Publish what one cause adds to the estimate."""
    output = _free_name(model, f"{name}_effect")
    model.views[-1]["variables"].append(output)
    model.views[-1]["labels"].append(cause)
    return model.output(output, learned.unit, formula, description=f"What {cause} adds to {learned.target}")


def _nonlinear(part: NonlinearPart, stages: dict[str, list[Expr]], effects: dict[str, Any]) -> Any:
    point = []
    for each in part.coordinates:
        signal = sum(
            effects[name] if each.stage is None else stages[name][each.stage] for name in each.inputs
        )
        point.append(minimum(maximum(signal, each.range[0]), each.range[1]) / each.width)
    return sum(
        height * exp(-0.5 * sum((x - c) ** 2 for x, c in zip(point, centre, strict=True)))
        for centre, height in zip(part.centres, part.heights, strict=True)
    )


def _declare_validity(
    model: Model,
    learned: LearnedModel,
    inputs: dict[str, Expr],
    departures: dict[str, Expr],
    effects: dict[str, Any],
) -> Any:
    """Declare where the model holds. Returns the sd of the error of using it beyond what it has seen."""
    levels = learned.errors
    error_sd = math.hypot(levels.scatter_sd, levels.residual_sd, levels.bias_sd)
    doubts = []
    excesses = []
    disagreements = {}
    for name, each in learned.inputs.items():
        beyond = _beyond(inputs[name], each.limits.usual) / each.sd
        excess = _beyond(inputs[name], each.limits.valid)
        if each.effect_sd and len(each.gains) > 1:  # the effect outlasts the reading
            beyond = maximum(beyond, _beyond(effects[name], each.effect_limits.usual) / each.effect_sd)
            excess = maximum(excess, _beyond(effects[name], each.effect_limits.valid))
        model.valid_if(excess <= 0, f"{name} is or lately was outside {_range_text(each.limits, each.unit)}")
        excesses.append(excess)
        doubts.append(max(each.effect_sd, error_sd) * beyond)
        expected = each.expected
        predicted = sum(slope * departures[other] for other, slope in expected.slopes.items())
        model.fall_back(inputs[name], each.mean + predicted, sd=expected.sd)
        if expected.slopes:
            sds = disagreements[name] = abs(departures[name] - predicted) / expected.sd
            size = max(each.effect_sd * expected.sd / each.sd, error_sd / 2)
            doubts.append(size * maximum(sds - expected.usual_sds, 0))
    if disagreements:
        worst = reduce(maximum, disagreements.values())
        is_explained = reduce(maximum, excesses) > 0
        for name, sds in disagreements.items():
            agrees = (sds <= learned.inputs[name].expected.valid_sds) | (sds < _SUSPECT_SHARE * worst)
            model.valid_if(agrees | is_explained, f"{name} does not go with the other inputs as it used to")
    return _EXTRAPOLATION_SHARE * reduce(maximum, doubts)


def _beyond(value: Any, limits: tuple[float, float]) -> Any:
    return maximum(maximum(limits[0] - value, value - limits[1]), 0)


def _range_text(limits: Limits, unit: str) -> str:
    low, high = limits.valid
    return f"the learned range, {low:.4g} to {high:.4g}" + f" {unit}" * (unit != "1")
