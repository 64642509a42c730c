"""Tags that leak the answer. A fit on one looks perfect, and fails as soon as it runs live."""

import numpy as np

from softgauge_estimators.learning.history import TrainingData
from softgauge_estimators.model.kernel import Array

_MOST_REFERENCES = 5_000
_MOST_SHIFT = 60
_COPY_CORRELATION = 0.998
_CHANGES_CORRELATION = 0.9
"""A good instrument may follow the reference's trend, but not its scatter as well."""
_EXACT_CORRELATION = 0.999999
_FEWEST_VALUES = 8
_HELD_SHARE = 0.95


def leak(values: Array, history: TrainingData) -> str | None:
    """Why a tag is taken for a copy of the reference, if it is."""
    seen = values[history.steps[-_MOST_REFERENCES:]]
    references = history.references[-_MOST_REFERENCES:]
    count = len(references)
    if (
        _correlation(seen, references) > _COPY_CORRELATION
        and _correlation(np.diff(seen), np.diff(references)) > _CHANGES_CORRELATION
    ):
        return "leaks the answer: it is nearly a copy of the reference"
    reach = min(_MOST_SHIFT, count // 8)
    for shift in range(1, reach + 1):
        pairs = (seen[shift:], references[:-shift]), (seen[:-shift], references[shift:])
        if any(_correlation(*pair) > _EXACT_CORRELATION for pair in pairs):
            return "leaks the answer: it is the reference, shifted in time"
    changes = np.flatnonzero(np.abs(np.diff(seen)) > 0) + 1
    if len(np.unique(seen[changes])) >= _FEWEST_VALUES:
        nearby = references[np.clip(changes[:, None] + np.arange(-reach, 2), 0, count - 1)]
        is_result = (nearby == seen[changes, None]).any(axis=1)
        if is_result.mean() > _HELD_SHARE:
            return "leaks the answer: it holds results of the laboratory, which belong in the samples"
    return None


def _correlation(first: Array, second: Array) -> float:
    is_present = np.isfinite(first)
    if is_present.sum() < _FEWEST_VALUES:
        return 0.0
    x, y = (each[is_present] - each[is_present].mean() for each in (first, second))
    return float(abs(x @ y) / (np.sqrt((x @ x) * (y @ y)) or np.inf))
