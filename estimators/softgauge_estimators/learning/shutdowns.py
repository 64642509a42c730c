"""Finding the times at which the plant stood still, and the tag that shows them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.learning.history import Tag, TrainingData, held, surveyed
from softgauge_estimators.model.kernel import Array

_OFF_SHARE = 0.1
"""Of a tag's running level. Below it, the tag reads next to nothing."""
_RUNNING_SHARE = 0.4
_MOST_OFF_SHARE = 0.6
"""Of the time."""
_LEAST_AFFECTED_SHARE = 0.6
"""Of the other tags, that leave their range. Another mode, or a spare pump that stands, affects fewer."""
_REFERENCE_EVIDENCE = 0.3
"""It counts as this share of the tags if the references stop, stand still or leave their range too."""


class Shutdown(NamedTuple):
    """The plant stands while this tag is at or below a level, which it is for a share of the time."""

    tag: Tag
    level: float
    share: float


def find_shutdown(history: TrainingData) -> Shutdown | None:
    """A tag that is either near zero or well above it, and at whose zero most others leave their range."""
    if len(history.columns) < 2:
        return None
    table = np.column_stack([surveyed(held(values)) for values in history.columns.values()])
    found = []
    for index, (tag, column) in enumerate(history.columns.items()):
        values = table[:, index]
        running_level = float(np.quantile(values, (1 + _MOST_OFF_SHARE) / 2))
        level = _RUNNING_SHARE * running_level
        is_off = np.abs(values) < _OFF_SHARE * running_level
        is_running = values > level
        between = np.sum(~is_off & ~is_running)
        if not between + 2 < is_off.sum() < _MOST_OFF_SHARE * len(values):
            continue
        affected = _outside(np.delete(table, index, axis=1), is_running)[is_off].mean()
        is_sampled_running = held(column)[history.steps] > level
        evidence = _REFERENCE_EVIDENCE * _references_stop(history, is_sampled_running, float(is_off.mean()))
        if affected + evidence >= _LEAST_AFFECTED_SHARE:
            merit = float(affected - between / is_off.sum())
            found.append((merit, Shutdown(tag, level, float(np.mean(~is_running)))))
    return max(found)[1] if found else None


def _outside(values: Array, is_running: NDArray[np.bool_]) -> NDArray[np.bool_]:
    low, high = np.quantile(values[is_running], [0.05, 0.95], axis=0)
    outside: NDArray[np.bool_] = np.maximum(low - values, values - high) > (high - low) / 3
    return outside


def _references_stop(history: TrainingData, is_running: NDArray[np.bool_], off_share: float) -> bool:
    if np.mean(~is_running) < off_share / 3:
        return True
    during = history.references[~is_running]
    is_frozen = len(during) > 2 and np.mean(np.diff(during) == 0) > 0.5
    is_outside = is_running.any() and _outside(history.references, is_running)[~is_running].mean() > 0.75
    return bool(is_frozen or is_outside)
