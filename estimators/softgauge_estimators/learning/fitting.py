"""From a screened history to a learned model."""

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.learning import region
from softgauge_estimators.learning.history import FEWEST_REFERENCES, Tag
from softgauge_estimators.learning.levels import fit_levels, lasting_error
from softgauge_estimators.learning.linear_part import FittedInput, linear_part, residuals
from softgauge_estimators.learning.nonlinear_part import nonlinear_part, stored_surface
from softgauge_estimators.learning.screening import Screened
from softgauge_estimators.learning.stored import LearnedInput, LearnedModel, Running
from softgauge_estimators.learning.windows import Windows

_MOST_REFERENCES = 12_000
_MOST_WINDOW_MEANS = 14_000_000


def fit(screened: Screened) -> LearnedModel:
    history = screened.history
    _check(screened)
    windows = Windows(history.length)
    room = _MOST_WINDOW_MEANS // (len(history.columns) * len(windows.widths))
    history = history.thinned(min(_MOST_REFERENCES, max(room, 1000)))
    history, inputs, responses = linear_part(history, windows)
    before = residuals(history, inputs)
    signals, surface, inputs = nonlinear_part(history, windows, inputs, responses)
    fold_errors = responses.errors + residuals(history, inputs) - before
    errors = history.references - sum(each.effect for each in inputs.values())

    needed = {tag for each in signals for tag in each.tags}
    needed |= {screened.shutdown.tag} if screened.shutdown else set()
    ranked = sorted(inputs, key=lambda tag: -inputs[tag].effect.std())
    inputs = {
        tag: inputs[tag] for tag in ranked if inputs[tag].chain.gains.any() or tag in (*needed, ranked[0])
    }
    effects = np.column_stack([each.effect for each in inputs.values()])
    levels = fit_levels(history, fold_errors - (surface.values[:-1] if surface else 0), effects)
    errors -= surface.values[-1] if surface else 0
    shutdown = screened.shutdown
    return LearnedModel(
        version=1,
        target=history.target.name,
        unit=history.target.unit,
        period=history.period,
        span=region.limits(history.references).valid,
        offset=float(errors.mean()) + lasting_error(history, errors - errors.mean(), effects, levels),
        errors=levels,
        running=Running(input=shutdown.tag.name, above=shutdown.level) if shutdown else None,
        inputs=_stored_inputs(inputs, history.period),
        nonlinear=stored_surface(surface, signals, inputs) if surface else None,
    )


def _check(screened: Screened) -> None:
    history = screened.history
    if len(history.steps) < FEWEST_REFERENCES:
        raise InputError(
            f"{history.target.title} has {len(history.steps)} usable references within the time of the tags; "
            f"learning needs at least {FEWEST_REFERENCES}"
        )
    if not np.ptp(history.references):
        raise InputError(
            f"{history.target.title} is always {history.references[0]:g}: there is nothing to learn"
        )
    if not history.columns:
        reasons = [f"{tag.title} {why}" for tag, why in screened.left_out.items()]
        raise InputError("\n".join(["no tag is left to learn from", *reasons]))


def _stored_inputs(inputs: dict[Tag, FittedInput], period: float) -> dict[str, LearnedInput]:
    delayed = np.column_stack([each.stages[:, 0] for each in inputs.values()])
    sds = np.array([each.sd for each in inputs.values()])
    expected = region.expectations([tag.name for tag in inputs], delayed, sds)
    return {
        tag.name: LearnedInput(
            tag=tag.title,
            unit=tag.unit,
            mean=each.mean,
            sd=each.sd,
            dead_time=each.chain.dead_time * period,
            lag=each.chain.lag * period,
            gains=(each.chain.gains / each.sd).tolist(),
            start_share=each.start[0],
            start_sd=each.start[1] * each.sd,
            effect_sd=float(each.effect.std()),
            limits=region.limits(each.mean + each.sd * each.stages[:, 0]),
            effect_limits=region.limits(each.effect),
            expected=expectation,
        )
        for (tag, each), expectation in zip(inputs.items(), expected, strict=True)
    }
