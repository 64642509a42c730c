"""The entries of the columns that have few of them: flags, codes, units and names, but not measurements."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import lru_cache
from operator import ne

import numpy as np
import polars as pl

from softgauge_drivers.historian.names import entry_key
from softgauge_drivers.historian.spellings import is_number
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.times import kind_of

_MOST_ENTRIES = 200
_FEW_NUMBERS = 8
_MANY_RUNS = 200


@dataclass
class Entries:
    """What one column holds. An empty cell is the entry ""."""

    counts: Counter[str] = field(default_factory=Counter)
    changes: int = 0
    """How often a row differs from the one before."""

    @property
    def filled(self) -> list[str]:
        return [entry for entry in self.counts if entry]

    @property
    def codes(self) -> set[int]:
        """The entries, if all are whole numbers."""
        codes = set()
        for entry in self.filled:
            if (code := code_of(entry)) is None:
                return set()
            codes.add(code)
        return codes

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.filled))

    @property
    def minority(self) -> int:
        """The number of rows without the commonest entry."""
        return self.counts.total() - max(self.counts.values(), default=0)

    def are_few(self) -> bool:
        if len(self.counts) <= _FEW_NUMBERS:
            return True
        if len(self.counts) > _MOST_ENTRIES:
            return False
        return len(self.counts) <= self.counts.total() / 3 if self.codes else not self.has_numbers


class Survey(dict[int, Entries]):
    """By column. It starts from the first rows, and is completed while the file is read."""

    def __init__(self, table: Table, skipped: Collection[int]) -> None:
        super().__init__()
        for column in range(len(table.titles)):
            if column in skipped or column in table.ignored:
                continue
            cells = table.head_cells(column)
            entries = Entries(Counter(cells), sum(map(ne, cells, cells[1:])))
            if entries.are_few() and kind_of(entries.filled[:3]) in (None, "number"):
                self[column] = entries

    def restart(self) -> None:
        """Forget the first rows, before the blocks are added."""
        self.update({column: Entries() for column in self})

    def add(self, block: pl.DataFrame) -> None:
        for column, entries in list(self.items()) if block.height else ():
            cells = block[str(column)]
            starts = np.flatnonzero(cells[1:].ne_missing(cells[:-1]).to_numpy()) + 1
            known = len(entries.counts)
            entries.changes += len(starts)
            # Few entries usually come in long runs, and those are quicker to count than rows.
            if len(starts) < _MANY_RUNS:
                lengths = np.diff([0, *starts.tolist(), len(cells)]).tolist()
                tallies = list(zip(cells[[0, *starts.tolist()]].to_list(), lengths, strict=True))
            else:
                tallies = cells.value_counts().head(_MOST_ENTRIES + 1).rows()
            for entry, count in tallies:
                entries.counts["" if entry is None else str(entry).strip()] += count
            if len(entries.counts) > known and not entries.are_few():
                del self[column]


@lru_cache(maxsize=4096)
def code_of(entry: str) -> int | None:
    word = entry_key(entry)
    return (
        int(word, 16 if "x" in word else 10)
        if re.fullmatch(r"-?[0-9]{1,20}|0x[0-9a-f]{1,16}", word)
        else None
    )
