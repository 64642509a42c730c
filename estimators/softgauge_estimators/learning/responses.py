"""Each input's linear response: many candidate fits, averaged by how well they predict later references."""

from typing import NamedTuple

import numpy as np

from softgauge_estimators.learning.regression import SparseFits, smooth_fits, smooth_shapes
from softgauge_estimators.learning.validation import NO_UPDATE, BiasUpdate, SamplingPlan, Scores, folds
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_FITTED_UPDATES = (NO_UPDATE, BiasUpdate(0.15, 1.0), BiasUpdate(0.8, 0.9))
"""A fit to the errors that a bias update leaves is not misled by slow drifts that the samples remove."""
_MOST_TERMS = 10
_REFERENCES_PER_TERM = 4
_SCORE_TOLERANCE = 0.12
"""A candidate whose log mean squared error is this much higher gets 1/e of the best one's share."""
_LEAST_ERROR_SHARE = 1e-8
"""Of the target's variance. Smaller errors are lost in rounding."""
_LEAST_WEIGHT = 0.03
"""Of the best candidate's."""


class LagResponses(NamedTuple):
    weights: Array
    """By input and window, fitted on all references."""
    errors: Array
    """For each fold, the errors at all references of the fit on those before it."""
    update: BiasUpdate
    """The bias update that suits them."""
    mean_square: float
    """Of the validation errors with that update, as the median of the folds."""


def fit_responses(windows: Windows, past: Array, target: Array, schedule: SamplingPlan) -> LagResponses:
    """`past` has the axes reference, input and window."""
    count = len(target)
    splits = folds(count)
    shapes = list(smooth_shapes(windows, past))
    terms = int(np.clip(splits[0].start // _REFERENCES_PER_TERM, 1, _MOST_TERMS))
    flat = past.reshape(count, -1)

    def errors_of(fits: Array, fitted: int) -> Array:
        errors: Array = target[:, None] - flat @ fits.reshape(len(fits), -1).T.astype(flat.dtype)
        centred: Array = errors - errors[:fitted].mean(axis=0)
        return centred

    scores = Scores(schedule)
    fits = []
    for fold in splits:
        paths = _paths(windows, past[: fold.start], target[: fold.start], schedule, shapes, terms)
        fits.append(np.concatenate(paths))
        scores.add(fold, errors_of(fits[-1], fold.start))
    shares = _shares(scores.by_fold(), [len(each) for each in paths])
    errors = [
        errors_of(np.tensordot(shares, each, 1)[None], fold.start)[:, 0]
        for fold, each in zip(splits, fits, strict=True)
    ]
    final = np.concatenate(_paths(windows, past, target, schedule, shapes, terms))
    update = scores.best_update(int(shares.argmax()))
    squares = [
        np.mean(schedule.corrected(each, update)[fold.start : fold.stop] ** 2)
        for fold, each in zip(splits, errors, strict=True)
    ]
    mean_square = float(max(np.median(squares), _LEAST_ERROR_SHARE * target.var()))
    return LagResponses(np.tensordot(shares, final, 1), np.array(errors), update, mean_square)


def _paths(
    windows: Windows, past: Array, target: Array, schedule: SamplingPlan, shapes: list[Array], terms: int
) -> list[Array]:
    centred = past - past.mean(axis=0)
    paths = []
    for update in _FITTED_UPDATES:
        left = schedule.corrected(centred, update)
        wanted = schedule.corrected(target - target.mean(), update)
        paths.append(SparseFits(windows, left, wanted).path(terms))
        paths += [smooth_fits(left, wanted, each) for each in shapes]
    return paths


def _shares(by_fold: Array, lengths: list[int]) -> Array:
    """The best candidate of each path gets a share, which falls with its distance from the best of all."""
    scores = by_fold.mean(axis=0)
    starts = np.cumsum([0, *lengths[:-1]])
    best = [start + scores[start : start + n].argmin() for start, n in zip(starts, lengths, strict=True)]
    shares = np.zeros(len(scores))
    shares[best] = np.exp((scores.min() - scores[best]) / _SCORE_TOLERANCE)
    shares[shares < _LEAST_WEIGHT] = 0
    normalised: Array = shares / shares.sum()
    return normalised
