"""A smooth function of a few signals, added to the linear model only where validation shows that it pays."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from softgauge_estimators.learning.regression import ridge_path
from softgauge_estimators.learning.validation import BiasUpdate, SamplingPlan, Scores, folds
from softgauge_estimators.model.kernel import Array

_FEWEST_REFERENCES = 80
_MOST_CENTRES = 64
_REFERENCES_PER_CENTRE = 6
_MOST_COORDINATES = 6
_PENALTIES = 10.0 ** np.arange(1, -4.1, -1)
_WIDTHS = (1.2, 0.6, 2.4)
"""In sds of a coordinate, times the root of their number. The search for coordinates uses the first."""
_LEAST_GAIN = 0.08
"""In the log of the mean squared error; 4 % of the RMSE."""
_CHANCE_REFERENCES = 25
"""The best of many tries gains up to so many references' share of the error by chance."""
_LEAST_STEP = 0.015
"""The same, for one more coordinate."""


class Surface(NamedTuple):
    """Gaussian radial basis functions of some of the offered signals."""

    coordinates: list[int]
    widths: Array
    centres: Array
    heights: Array
    values: Array
    """At each reference: as each fold would have fitted it, and last as fitted on all."""
    gains: Array
    """By how much it lowers the score of each fold."""


def fit_surface(
    signals: Array, ranked: list[int], errors: Array, schedule: SamplingPlan, update: BiasUpdate
) -> Surface | None:
    """`signals` has a column for each possible coordinate. `ranked` are the effects, largest first."""
    if len(errors) < _FEWEST_REFERENCES or not signals.shape[1]:
        return None

    def best_of(sets: list[list[int]], widths: tuple[float, ...] = _WIDTHS[:1]) -> Surface:
        fitted = (
            _fitted(signals, each, width, errors, schedule, update) for each in sets for width in widths
        )
        return max(fitted, key=lambda each: each.gains.mean())

    offered = range(signals.shape[1])
    best = best_of([[each] for each in offered])
    while len(best.coordinates) < min(_MOST_COORDINATES, len(offered)):
        larger = best_of([[*best.coordinates, each] for each in offered if each not in best.coordinates])
        if larger.gains.mean() < best.gains.mean() + _LEAST_STEP:
            break
        best = larger
    # A product of two inputs shows in neither alone, so the strongest inputs are also tried together.
    best = best_of([best.coordinates, *(ranked[:n] for n in (2, 3, 5, 8) if n <= len(ranked))], _WIDTHS)
    standard_error = best.gains.std(ddof=1) / np.sqrt(len(best.gains))
    needed = max(_LEAST_GAIN + _CHANCE_REFERENCES / len(errors), 2 * standard_error)
    pays = best.gains.mean() > needed and best.gains[-1] > 0
    return best if pays else None


def _fitted(
    signals: Array,
    coordinates: list[int],
    width: float,
    errors: Array,
    schedule: SamplingPlan,
    update: BiasUpdate,
) -> Surface:
    widths = signals[:, coordinates].std(axis=0) * width * np.sqrt(len(coordinates))
    points = signals[:, coordinates] / widths
    centres = _spread_out(
        points, min(_MOST_CENTRES, 12 * len(coordinates), len(points) // _REFERENCES_PER_CENTRE)
    )
    features = np.exp(-0.5 * cdist(points, centres, "sqeuclidean"))
    left = schedule.corrected(features - features.mean(axis=0), update)
    wanted = schedule.corrected(errors, update)

    def heights(count: int) -> Array:
        """A column for each penalty, after one for no surface at all."""
        path = ridge_path(left[:count] - left[:count].mean(axis=0), wanted[:count], _PENALTIES)
        return np.column_stack([np.zeros(len(centres)), path])

    scores = Scores(schedule)
    values = []
    for fold in folds(len(errors)):
        surfaces = features @ heights(fold.start)
        values.append(surfaces - surfaces[: fold.start].mean(axis=0))
        scores.add(fold, errors[:, None] - errors[: fold.start].mean() - values[-1])
    by_fold = scores.by_fold()
    best = 1 + int(by_fold.mean(axis=0)[1:].argmin())
    final = heights(len(errors))[:, best]
    chosen = np.array([*(each[:, best] for each in values), features @ final])
    return Surface(coordinates, widths, centres, final, chosen, by_fold[:, 0] - by_fold[:, best])


def _spread_out(points: Array, count: int) -> Array:
    """Each centre is the point furthest from those before it, of an even selection of the points."""
    points = points[:: len(points) // (8 * count) + 1]
    distances = cdist(points, points)
    chosen = [int(distances.sum(axis=1).argmin())]
    nearest = distances[chosen[0]]
    while len(chosen) < count and nearest.any():
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return points[chosen]
