"""The linear part of a learned model: which tags it uses, and the chain of each."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.learning.chains import NO_EFFECT, Chain, matched, shortest_chains
from softgauge_estimators.learning.history import FEWEST_REFERENCES, Tag, TrainingData, held
from softgauge_estimators.learning.refinement import refined
from softgauge_estimators.learning.responses import LagResponses, fit_responses
from softgauge_estimators.learning.selection import candidates, needed_shares
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_CHAIN_TOLERANCE = 0.01
"""Of the mean squared error, that the chains may add."""
_HELD_STEPS = 5
_FEWEST_SEEN_SHARE = 0.4
_MOST_SEEN_SHARE = 0.99
"""If a share of the references in this range has all its inputs, the fit is repeated on those alone."""
_MOST_REFINED = 6
_REFINING_PASSES = 3


class FittedInput(NamedTuple):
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


def linear_part(
    history: TrainingData, windows: Windows
) -> tuple[TrainingData, dict[Tag, FittedInput], LagResponses]:
    """The references that were used, and every tag as an input. Those that are not needed have no effect."""
    inputs, responses = _on_grids(history, windows)
    is_seen = _is_seen(history, acting(inputs))
    if max(_FEWEST_SEEN_SHARE, FEWEST_REFERENCES / len(is_seen)) < is_seen.mean() < _MOST_SEEN_SHARE:
        history = history.with_references(is_seen)
        inputs, responses = _on_grids(history, windows)
    before = residuals(history, inputs)
    _refine(history, inputs, responses)
    return history, inputs, responses._replace(errors=responses.errors + residuals(history, inputs) - before)


def acting(inputs: dict[Tag, FittedInput]) -> list[Tag]:
    """Those with an effect, the largest first."""
    sizes = {tag: size for tag, each in inputs.items() if (size := float(each.effect.std()))}
    return sorted(sizes, key=lambda tag: -sizes[tag])


def residuals(history: TrainingData, inputs: dict[Tag, FittedInput]) -> Array:
    errors: Array = history.references - sum(each.effect for each in inputs.values())
    return errors - float(errors.mean())


def _scaled(history: TrainingData, tag: Tag) -> tuple[Array, float, float]:
    """A tag in sds from its mean, with its gaps filled; and that mean and sd."""
    values = history.columns[tag]
    mean = float(np.nanmean(values))
    sd = float(np.nanstd(values)) or abs(mean) or 1.0
    return (held(values) - mean) / sd, mean, sd


def fitted_input(history: TrainingData, tag: Tag, chain: Chain) -> FittedInput:
    signal, mean, sd = _scaled(history, tag)
    return FittedInput(mean, sd, chain, chain.stages(signal, history.steps))


def windowed(history: TrainingData, windows: Windows, tags: list[Tag], power: int = 1) -> Array:
    past = np.empty((len(history.steps), len(tags), len(windows.widths)), np.float32)
    for index, tag in enumerate(tags):
        past[:, index] = windows.means(_scaled(history, tag)[0] ** power, history.steps)
    return past  # type: ignore[return-value]


def _on_grids(history: TrainingData, windows: Windows) -> tuple[dict[Tag, FittedInput], LagResponses]:
    tags = list(history.columns)
    target = history.references - history.references.mean()
    past = windowed(history, windows, tags)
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
        rough = fitted_input(history, tag, chain)
        inputs[tag] = rough._replace(chain=matched(chain, rough.stages, effects[:, index] * shares[index]))
    return inputs | {
        tag: fitted_input(history, tag, NO_EFFECT) for tag in tags if tag not in inputs
    }, responses


def _refine(history: TrainingData, inputs: dict[Tag, FittedInput], responses: LagResponses) -> None:
    corrected = partial(history.schedule.corrected, update=responses.update)
    for _ in range(_REFINING_PASSES):
        has_changed = False
        for tag in acting(inputs)[:_MOST_REFINED]:
            stages_of = partial(Chain.stages, signal=_scaled(history, tag)[0], steps=history.steps)
            wanted = residuals(history, inputs) + inputs[tag].effect
            chain = refined(inputs[tag].chain, stages_of, wanted, corrected)
            if chain is not inputs[tag].chain:
                inputs[tag] = fitted_input(history, tag, chain)
                has_changed = True
        if not has_changed:
            break


def _is_seen(history: TrainingData, tags: list[Tag]) -> NDArray[np.bool_]:
    """The references at which none of these tags has been missing for long."""
    recent = np.maximum(history.steps[:, None] - np.arange(_HELD_STEPS), 0)
    is_seen = np.ones(len(history.steps), bool)
    for tag in tags:
        is_seen &= np.isfinite(history.columns[tag][recent]).any(axis=1)
    return is_seen
