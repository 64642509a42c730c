"""Telling a flag for bad rows from a digital tag in a wide table, by what the values do when it changes."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.signs import holds_flags
from softgauge_drivers.historian.survey import Survey

_WILD_STEP_RATIO = 5.0
_USUAL_STEP_QUANTILE = 0.9
_MOST_STEPS_COMPARED = 2000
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
            if not changes.any() or changes.all():
                continue
            before_changes = np.flatnonzero(changes)
            before_others = np.flatnonzero(~changes)
            before_others = before_others[:: 1 + len(before_others) // _MOST_STEPS_COMPARED]
            is_empty = (cell(rows, column) == "").to_numpy()
            self._changes[column] += len(before_changes)
            for name, values in signals.items():
                usual = _steps(values, before_others)
                if 2 * np.isnan(values[before_others]).sum() < len(usual):  # a sparse column is mostly gaps
                    limit = _WILD_STEP_RATIO * np.quantile(usual, _USUAL_STEP_QUANTILE, method="lower")
                    breaks = before_changes[_steps(values, before_changes) > limit]
                    is_blank = is_empty & np.isnan(values)  # the logger left out both
                    self._breaks[column, name] += int((~is_blank[breaks] & ~is_blank[breaks + 1]).sum())

    def marks(self, column: int, name: str) -> bool:
        """Whether the signal breaks at most changes of the column. One alone may be a process step."""
        return self._breaks[column, name] >= max(2, _LEAST_BREAK_SHARE * self._changes[column])


def _steps(values: Floats, rows: np.ndarray) -> Floats:
    """The sizes of the steps from these rows to the next. One into or out of a gap is infinite."""
    first = values[rows]
    second = values[rows + 1]
    return np.where(np.isnan(first) != np.isnan(second), np.inf, np.nan_to_num(abs(second - first)))
