"""The entries of the columns that have few of them: flags, codes, units and names, but not measurements."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise

import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.names import entry_key
from softgauge_drivers.historian.spellings import is_number
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.times import kind_of

_MOST_ENTRIES = 200
_FEW_NUMBERS = 8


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
        codes = {code_of(entry) for entry in self.filled}
        return set() if None in codes else {code for code in codes if code is not None}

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
            cells = [row.cells[column] if column < len(row.cells) else "" for row in table.rows]
            entries = Entries(Counter(cells), sum(one != other for one, other in pairwise(cells)))
            if entries.are_few() and kind_of(entries.filled[:3]) in (None, "number"):
                self[column] = entries

    def restart(self) -> None:
        """Forget the first rows, before the blocks are added."""
        self.update({column: Entries() for column in self})

    def add(self, block: pl.DataFrame) -> None:
        if not self or not block.height:
            return
        cells = pl.col(list(map(str, self)))
        changes = block.select(cells.ne_missing(cells.shift()).sum() - 1).row(0)
        varying = [str(column) for column, count in zip(self, changes, strict=True) if count > 0]
        texts = pl.col(varying).cast(pl.String).fill_null("")
        tallies = block.select(texts.value_counts().implode()).row(0, named=True) if varying else {}
        for (column, entries), count in zip(list(self.items()), changes, strict=True):
            known = len(entries.counts)
            if count <= 0:
                entries.counts[cell(block.head(1), column)[0]] += block.height
            for tally in tallies.get(str(column), ()):
                entries.counts[tally[str(column)].strip()] += tally["count"]
            entries.changes += max(count, 0)
            if len(entries.counts) > known and not entries.are_few():
                del self[column]


def code_of(entry: str) -> int | None:
    word = entry_key(entry)
    return (
        int(word, 16 if "x" in word else 10)
        if re.fullmatch(r"-?[0-9]{1,20}|0x[0-9a-f]{1,16}", word)
        else None
    )
