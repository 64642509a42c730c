"""The conditions of `--where`, which choose rows by the entries of a column."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.names import entry_key


class RowCondition(NamedTuple):
    text: str
    column: int
    entries: set[str]
    is_negated: bool

    def passes(self, rows: pl.DataFrame) -> pl.Series:
        cells = cell(rows, self.column)
        matches = cells.is_in([entry for entry in cells.unique() if entry_key(entry) in self.entries])
        return ~matches if self.is_negated else matches


def conditions(texts: Iterable[str], find_column: Callable[[str], int | None]) -> list[RowCondition]:
    """Those that name a column of this file."""
    found = []
    for text in texts:
        name, _, entries = text.partition("=")
        if (column := find_column(name.removesuffix("!").strip())) is not None:
            keys = {entry_key(entry) for entry in (entries, *entries.split(","))}
            found.append(RowCondition(text, column, keys, name.endswith("!")))
    return found
