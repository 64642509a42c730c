"""The nonlinear part of a learned model: which signals it is offered, and how it is stored."""

from typing import NamedTuple

import numpy as np

from softgauge_estimators.learning.chains import Chain
from softgauge_estimators.learning.history import Tag, TrainingData
from softgauge_estimators.learning.linear_part import FittedInput, acting, fitted_input, residuals, windowed
from softgauge_estimators.learning.regression import SparseFits
from softgauge_estimators.learning.responses import LagResponses
from softgauge_estimators.learning.stored import (
    Coordinate,
    NonlinearPart,
)
from softgauge_estimators.learning.surface import Surface, fit_surface
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_MOST_SIGNALS = 20
"""That are tried as coordinates."""


class Signal(NamedTuple):
    """A possible coordinate of the nonlinear part: a stage of one input, or the sum of some effects."""

    tags: tuple[Tag, ...]
    stage: int | None


def nonlinear_part(
    history: TrainingData, windows: Windows, inputs: dict[Tag, FittedInput], responses: LagResponses
) -> tuple[list[Signal], Surface | None, dict[Tag, FittedInput]]:
    """Its coordinates, the surface over them if one pays, and the inputs that go with it."""
    even = _even_input(history, windows, inputs)
    signals, surface = _best_surface(history, inputs | even, residuals(history, inputs | even), responses)
    if any(tag in even for each in signals for tag in each.tags):
        return signals, surface, inputs | even
    if even.keys() & acting(inputs):
        signals, surface = _best_surface(history, inputs, residuals(history, inputs), responses)
    return signals, surface, inputs


def _even_input(
    history: TrainingData, windows: Windows, inputs: dict[Tag, FittedInput]
) -> dict[Tag, FittedInput]:
    """A tag that acts alike on both sides of its mean has little linear effect; this finds its delay."""
    tags = list(inputs)
    squares = windowed(history, windows, tags, power=2)
    fits = SparseFits(windows, squares - squares.mean(axis=0), residuals(history, inputs))
    if not (term := fits.best_term()):
        return {}
    index, shape = term
    if fits.explained_alone()[index] / len(squares) < inputs[tags[index]].effect.var():
        return {}
    dead_time, lag = windows.first_order_terms[shape]
    tag = tags[index]
    moved = fitted_input(history, tag, Chain(dead_time, lag or 1.0, np.zeros(1 + bool(lag))))
    if not inputs[tag].chain.gains.any():
        return {tag: moved}
    centred = moved.stages - moved.stages.mean(axis=0)
    gains = np.linalg.lstsq(centred, residuals(history, inputs) + inputs[tag].effect)[0]
    return {tag: moved._replace(chain=moved.chain._replace(gains=gains))}


def _values(signal: Signal, inputs: dict[Tag, FittedInput]) -> Array:
    """In the units of the tag or of the target."""
    first = inputs[signal.tags[0]]
    if signal.stage is not None:
        return first.stages[:, signal.stage] * first.sd
    total: Array = np.sum([inputs[tag].effect for tag in signal.tags], axis=0)
    return total


def _best_surface(
    history: TrainingData, inputs: dict[Tag, FittedInput], errors: Array, responses: LagResponses
) -> tuple[list[Signal], Surface | None]:
    ranked = acting(inputs)
    effects = [Signal((tag,), None) for tag in ranked[: _MOST_SIGNALS // 2]]
    others = [
        Signal((tag,), stage)
        for tag, each in inputs.items()
        for stage in {0, len(each.chain.gains) - 1}
        if tag not in ranked or len(each.chain.gains) > 1
    ]

    def promise(signal: Signal) -> float:
        values = _values(signal, inputs)
        powers = np.vander((values - values.mean()) / values.std(), 4)
        return float(np.var(powers @ np.linalg.lstsq(powers, errors)[0]))

    others = sorted((each for each in others if _values(each, inputs).std()), key=promise, reverse=True)
    offered = [*effects, *[Signal(tuple(ranked), None)] * (len(ranked) > 1), *others][:_MOST_SIGNALS]
    table = np.array([_values(each, inputs) for each in offered]).reshape(-1, len(errors)).T
    surface = fit_surface(table, list(range(len(effects))), errors, history.schedule, responses.update)
    return [offered[index] for index in (surface.coordinates if surface else ())], surface


def stored_surface(surface: Surface, signals: list[Signal], inputs: dict[Tag, FittedInput]) -> NonlinearPart:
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
