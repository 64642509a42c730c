"""Telling a flag for bad rows from a digital tag in a wide table, by what the values do when it changes."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.signs import holds_flags
from softgauge_drivers.historian.survey import Survey

_WILD_STEP_RATIO = 5.0
_USUAL_STEP_QUANTILE = 0.9
_MOST_STEPS_COMPARED = 200
_LEAST_BREAK_SHARE = 0.6


class FlagEvidence:
    """Counts how often a signal breaks, by a wild step or a gap, in the very row where a flag changes."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._changes: Counter[int] = Counter()
        self._breaks: Counter[tuple[int, str]] = Counter()

    def add(self, rows: pl.DataFrame, signals: Mapping[str, Floats]) -> None:
        for column, entries in self._survey.items():
            if len(entries.counts) < 2 or not holds_flags(entries):
                continue
            cells = rows[str(column)]
            changes = cells[1:].ne_missing(cells[:-1]).to_numpy()
            before_changes = _thinned(np.flatnonzero(changes))
            before_others = _thinned(np.arange(len(changes)))
            before_others = before_others[~changes[before_others]]
            if not len(before_changes) or not len(before_others):
                continue
            self._changes[column] += len(before_changes)
            usual = _steps(_pairs(signals, before_others))
            limits = _WILD_STEP_RATIO * np.quantile(usual, _USUAL_STEP_QUANTILE, axis=1, method="lower")
            values = _pairs(signals, before_changes)
            is_empty = np.array([_is_empty(cells[before_changes + after]) for after in (0, 1)]).T
            is_shared_gap = (np.isnan(values) & is_empty).any(axis=2)  # the logger left out both
            breaks = (_steps(values) > limits[:, None]) & ~is_shared_gap
            for name, count in zip(signals, breaks.sum(axis=1).tolist(), strict=True):
                if 2 * np.isnan(signals[name][before_others]).sum() < len(before_others):  # not a sparse one
                    self._breaks[column, name] += count

    def marks(self, column: int, name: str) -> bool:
        """Whether the signal breaks at most changes of the column. One alone may be a process step."""
        return self._breaks[column, name] >= max(2, _LEAST_BREAK_SHARE * self._changes[column])


def _thinned(rows: NDArray[np.intp]) -> NDArray[np.intp]:
    return rows[:: 1 + len(rows) // _MOST_STEPS_COMPARED]


def _is_empty(cells: pl.Series) -> list[bool]:
    return [each is None or not str(each).strip() for each in cells]


def _pairs(signals: Mapping[str, Floats], rows: NDArray[np.intp]) -> Floats:
    """By signal and row, the value there and in the next row."""
    places = rows[:, None] + np.arange(2)
    return np.array([values[places] for values in signals.values()])


def _steps(pairs: Floats) -> Floats:
    """Their sizes. A step into or out of a gap is infinite."""
    is_gap = np.isnan(pairs)
    sizes = np.nan_to_num(abs(pairs[..., 1] - pairs[..., 0]))
    return np.where(is_gap[..., 0] != is_gap[..., 1], np.inf, sizes)
