"""The region that a model has seen: each signal's range, and how the inputs go together."""

import numpy as np

from softgauge_estimators.learning.stored import Expectation, Limits
from softgauge_estimators.model.kernel import Array

_USUAL_SHARE = 0.995
_SEEN_SHARE = 0.9995
"""The furthest few of very many values are not taken to have been learned from."""
_MARGIN_SHARE = 0.15
"""Of a range, on each side."""
_MARGIN_REFERENCES = 10
"""Few references show only a part of the range; so many of them add a whole range to each margin."""
_PENALTY = 0.01
_LEAST_SD = 0.03
"""Of an input's own sd. No correlation is trusted to stay tighter than this."""
_PARTS = 5
_LEAST_USUAL_SDS = 3.0
_VALID_RATIO = 2.0
_LEAST_SLOPE = 0.01
_MOST_UNEXPLAINED = 0.95
"""Of an input's sd. If the others leave more than this, they say nothing about it."""


def limits(values: Array) -> Limits:
    low, usual_low, usual_high, high = np.quantile(
        values, [1 - _SEEN_SHARE, 1 - _USUAL_SHARE, _USUAL_SHARE, _SEEN_SHARE]
    ).tolist()
    margin = ((high - low) or float(np.ptp(values))) * (_MARGIN_SHARE + _MARGIN_REFERENCES / len(values))
    return Limits(usual=(usual_low, usual_high), valid=(low - margin, high + margin))


def slopes_on_others(scaled: Array) -> Array:
    """Row j predicts column j from the other columns, by ridge regression. They are centred, with sd 1."""
    count, inputs = scaled.shape
    precision = np.linalg.inv(scaled.T @ scaled / count + (_PENALTY + inputs / count / 4) * np.eye(inputs))
    slopes: Array = np.eye(inputs) - precision / precision.diagonal()[:, None]
    return np.where(np.abs(slopes) < _LEAST_SLOPE, 0.0, slopes)


def expectations(names: list[str], scaled: Array, sds: Array) -> list[Expectation]:
    """Their errors are taken on stretches that were left out, because correlations drift."""
    parts = np.array_split(np.arange(len(scaled)), _PARTS)
    misses = np.concatenate(
        [scaled[part] - scaled[part] @ slopes_on_others(np.delete(scaled, part, axis=0)).T for part in parts]
    )
    found = []
    for slopes, miss, sd in zip(slopes_on_others(scaled), np.abs(misses.T), sds.tolist(), strict=True):
        size = max(float(np.sqrt(np.mean(miss**2))), _LEAST_SD)
        usual = max(float(np.quantile(miss, _USUAL_SHARE)) / size, _LEAST_USUAL_SDS)
        is_related = size < _MOST_UNEXPLAINED
        in_units = zip(names, (slopes * sd / sds).tolist(), strict=True)
        found.append(
            Expectation(
                slopes={name: slope for name, slope in in_units if slope and is_related},
                sd=size * sd if is_related else sd,
                usual_sds=usual,
                valid_sds=_VALID_RATIO * usual,
            )
        )
    return found
