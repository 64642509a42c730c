"""What a simulation gives: one row at a time, or many rows as columns."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from math import nan
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array


class Row(NamedTuple):
    time: float
    signals: dict[str, float]
    """What a historian would log: inputs, set points and measurements, with noise and dead time."""
    truth: dict[str, float]
    """States, inputs, drifting parameters, rates and outputs as they really are."""


class Block(NamedTuple):
    """Consecutive rows as columns."""

    time: Array
    signals: dict[str, Array]
    truth: dict[str, Array]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Block":
        times, signals, truth = zip(*rows, strict=True)
        return cls(np.array(times), as_columns(signals), as_columns(truth))

    def rows(self) -> Iterator[Row]:
        return map(Row, self.time.tolist(), _as_rows(self.signals), _as_rows(self.truth))


def as_columns(rows: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """A name that a row lacks is NaN there."""
    names = dict.fromkeys(chain.from_iterable(rows))
    return {name: np.array([row.get(name, nan) for row in rows], dtype=float) for name in names}


def _as_rows(columns: Mapping[str, Array]) -> Iterator[dict[str, float]]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return (dict(zip(columns, row, strict=True)) for row in values)
