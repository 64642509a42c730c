"""From a screened history to a learned model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.errors import InputError
from softgauge_estimators.learning import region
from softgauge_estimators.learning.chains import NO_EFFECT, Chain, matched, shortest_chains
from softgauge_estimators.learning.history import FEWEST_REFERENCES, History, Tag, held
from softgauge_estimators.learning.levels import fit_levels, lasting_error
from softgauge_estimators.learning.nonlinear import Surface, fit_surface
from softgauge_estimators.learning.regression import SparseFits
from softgauge_estimators.learning.responses import Responses, fit_responses
from softgauge_estimators.learning.screening import Screened
from softgauge_estimators.learning.selection import candidates, needed_shares
from softgauge_estimators.learning.stored import (
    Coordinate,
    LearnedInput,
    LearnedModel,
    NonlinearPart,
    Running,
)
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_MOST_REFERENCES = 12_000
_MOST_WINDOW_MEANS = 25_000_000
_CHAIN_TOLERANCE = 0.01
"""Of the mean squared error, that the chains may add."""
_HELD_STEPS = 5
_FEWEST_SEEN_SHARE = 0.4
_MOST_SEEN_SHARE = 0.99
"""If a share of the references in this range has all its inputs, the fit is repeated on those alone."""
_MOST_SIGNALS = 20
"""That are tried as coordinates of the nonlinear part."""


class _Input(NamedTuple):
    """An input in sds from its mean, and its chain."""

    mean: float
    sd: float
    chain: Chain
    stages: Array
    """At the references."""

    @property
    def effect(self) -> Array:
        return self.stages @ self.chain.gains

    @property
    def start(self) -> tuple[float, float]:
        """The share of a reading that the middle stage usually has, and the sd of what that misses."""
        reading, stage = self.stages[:, [0, self.stages.shape[1] // 2]].T
        share = float(np.clip(reading @ stage / (reading @ reading or 1.0), 0, 1))
        return share, max(float(np.std(stage - share * reading)), 0.01)


class _Signal(NamedTuple):
    """A possible coordinate of the nonlinear part: a stage of one input, or the sum of some effects."""

    tags: tuple[Tag, ...]
    stage: int | None


def fit(screened: Screened) -> LearnedModel:
    history = screened.history
    _check(screened)
    windows = Windows(history.length)
    room = _MOST_WINDOW_MEANS // (len(history.columns) * len(windows.widths))
    history = history.thinned(min(_MOST_REFERENCES, max(room, 1000)))
    inputs, responses = _linear_part(history, windows)
    is_seen = _is_seen(history, [tag for tag, each in inputs.items() if each.chain.gains.any()])
    if max(_FEWEST_SEEN_SHARE, FEWEST_REFERENCES / len(is_seen)) < is_seen.mean() < _MOST_SEEN_SHARE:
        history = history.with_references(is_seen)
        inputs, responses = _linear_part(history, windows)
    linear = sum(each.effect for each in inputs.values())
    errors = history.references - linear
    inputs |= _even_input(history, windows, inputs, errors - errors.mean())
    signals, surface = _nonlinear_part(history, inputs, errors - errors.mean(), responses)

    needed = {tag for each in signals for tag in each.tags}
    needed |= {screened.shutdown.tag} if screened.shutdown else set()
    ranked = sorted(inputs, key=lambda tag: -inputs[tag].effect.std())
    inputs = {
        tag: inputs[tag] for tag in ranked if inputs[tag].chain.gains.any() or tag in (*needed, ranked[0])
    }
    effects = np.column_stack([each.effect for each in inputs.values()])
    levels = fit_levels(history, responses.errors - (surface.values[:-1] if surface else 0), effects)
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
        nonlinear=_stored_surface(surface, signals, inputs) if surface else None,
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
        raise InputError(
            "\n".join(["no tag is left to learn from; --inputs keeps one that only seems to leak", *reasons])
        )


def _is_seen(history: History, tags: list[Tag]) -> NDArray[np.bool_]:
    """The references at which none of these tags has been missing for long."""
    recent = np.maximum(history.steps[:, None] - np.arange(_HELD_STEPS), 0)
    is_seen = np.ones(len(history.steps), bool)
    for tag in tags:
        is_seen &= np.isfinite(history.columns[tag][recent]).any(axis=1)
    return is_seen


def _scaled(history: History, tag: Tag) -> tuple[Array, float, float]:
    """A tag in sds from its mean, with its gaps filled; and that mean and sd."""
    values = history.columns[tag]
    mean = float(np.nanmean(values))
    sd = float(np.nanstd(values)) or abs(mean) or 1.0
    return (held(values) - mean) / sd, mean, sd


def _input(history: History, tag: Tag, chain: Chain) -> _Input:
    signal, mean, sd = _scaled(history, tag)
    return _Input(mean, sd, chain, chain.stages(signal, history.steps))


def _past(history: History, windows: Windows, tags: list[Tag], power: int = 1) -> Array:
    past = np.empty((len(history.steps), len(tags), len(windows.widths)), np.float32)
    for index, tag in enumerate(tags):
        past[:, index] = windows.means(_scaled(history, tag)[0] ** power, history.steps)
    return past  # type: ignore[return-value]


def _linear_part(history: History, windows: Windows) -> tuple[dict[Tag, _Input], Responses]:
    """Every tag as an input. Those that are not needed have no effect."""
    tags = list(history.columns)
    target = history.references - history.references.mean()
    past = _past(history, windows, tags)
    tried = candidates(windows, past, target)
    past = past[:, tried]
    responses = fit_responses(windows, past, target, history.schedule)
    effects = np.einsum("niw,iw->ni", past, responses.weights.astype(past.dtype)).astype(float)
    shares = needed_shares(effects, responses.mean_square)
    kept = np.flatnonzero(shares)
    weights = responses.weights[kept] * shares[kept, None]
    chains = shortest_chains(windows, past[:, kept], weights, _CHAIN_TOLERANCE * responses.mean_square)
    inputs = {}
    for index, chain in zip(kept, chains, strict=True):
        tag = tags[tried[index]]
        rough = _input(history, tag, chain)
        inputs[tag] = rough._replace(chain=matched(chain, rough.stages, effects[:, index] * shares[index]))
    return inputs | {tag: _input(history, tag, NO_EFFECT) for tag in tags if tag not in inputs}, responses


def _even_input(
    history: History, windows: Windows, inputs: dict[Tag, _Input], errors: Array
) -> dict[Tag, _Input]:
    """A tag that acts alike on both sides of its mean has no linear effect, so its delay is sought here."""
    idle = [tag for tag, each in inputs.items() if not each.chain.gains.any()]
    squares = _past(history, windows, idle, power=2)
    if not idle or not (term := SparseFits(windows, squares - squares.mean(axis=0), errors).best_term()):
        return {}
    dead_time, lag = windows.first_order_terms[term[1]]
    return {
        idle[term[0]]: _input(history, idle[term[0]], Chain(dead_time, lag or 1.0, np.zeros(1 + bool(lag))))
    }


def _values(signal: _Signal, inputs: dict[Tag, _Input]) -> Array:
    """In the units of the tag or of the target."""
    first = inputs[signal.tags[0]]
    if signal.stage is not None:
        return first.stages[:, signal.stage] * first.sd
    total: Array = np.sum([inputs[tag].effect for tag in signal.tags], axis=0)
    return total


def _nonlinear_part(
    history: History, inputs: dict[Tag, _Input], errors: Array, responses: Responses
) -> tuple[list[_Signal], Surface | None]:
    acting = sorted(
        (tag for tag in inputs if inputs[tag].effect.std()), key=lambda tag: -inputs[tag].effect.std()
    )
    effects = [_Signal((tag,), None) for tag in acting[: _MOST_SIGNALS // 2]]
    others = [
        _Signal((tag,), 0 if tag in acting else len(each.chain.gains) - 1)
        for tag, each in inputs.items()
        if tag not in acting or len(each.chain.gains) > 1
    ]

    def promise(signal: _Signal) -> float:
        values = _values(signal, inputs)
        powers = np.vander((values - values.mean()) / values.std(), 4)
        return float(np.var(powers @ np.linalg.lstsq(powers, errors)[0]))

    others = sorted((each for each in others if _values(each, inputs).std()), key=promise, reverse=True)
    offered = [*effects, *[_Signal(tuple(acting), None)] * (len(acting) > 1), *others][:_MOST_SIGNALS]
    table = np.array([_values(each, inputs) for each in offered]).reshape(-1, len(errors)).T
    surface = fit_surface(table, list(range(len(effects))), errors, history.schedule, responses.update)
    return [offered[index] for index in (surface.coordinates if surface else ())], surface


def _stored_inputs(inputs: dict[Tag, _Input], period: float) -> dict[str, LearnedInput]:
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


def _stored_surface(surface: Surface, signals: list[_Signal], inputs: dict[Tag, _Input]) -> NonlinearPart:
    coordinates = [
        Coordinate(
            inputs=[tag.name for tag in signal.tags],
            stage=signal.stage,
            range=(float((values := _values(signal, inputs)).min()), float(values.max())),
            width=width,
        )
        for signal, width in zip(signals, surface.widths.tolist(), strict=True)
    ]
    return NonlinearPart(
        coordinates=coordinates, centres=surface.centres.tolist(), heights=surface.heights.tolist()
    )
