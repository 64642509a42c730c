"""Which columns of a laboratory export hold the times, the analytes and the results."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.header import is_time_title
from softgauge_drivers.historian.names import closeness, stem, words
from softgauge_drivers.historian.owners import owners_by_title
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.time_columns import all_midnight
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_drivers.historian.times import TimeReader, kind_of
from softgauge_drivers.historian.vocabulary import UNIT, VALUE, has, is_side_title, terms
from softgauge_drivers.historian.wording import listed
from softgauge_estimators.errors import InputError

SD = terms(
    "sd std stdev stddev stdv stderr sigma σ deviation standardabw* stabw ecart desviacion desvio deviazione"
)
_TAKEN = terms("taken sampl* collect* drawn? *nahme* prelev* muestreo toma prelievo")
_REPORTED = terms(
    "report* result* approv* authori* releas* complet* validat* availab* enter* entry *freig* *meld*"
)
_NOT_REPORTED = terms("due expir* receiv* log* schedul* plan* print* export* eingang*")
_ANALYTE = terms("variable analyte* component* parameter* test analysis determinand property")
_RESULT = terms("results? *ergebnis resultat resultado risultato")
_NUMBERING = terms("id no nr number point")
_ROLES = ("taken_at", "reported_at", "variable", "value", "sd", "unit")


class Results(NamedTuple):
    """A column of results, and the columns that may speak of them, each with the words of its title."""

    column: int
    variable: str | None
    """None if another column names it row by row."""
    sides: dict[int, tuple[str, ...]]


class SampleLayout:
    """A row for each result, or a row for each sample with a column for each analyte."""

    def __init__(
        self, table: Table, rows: pl.DataFrame, variables: Collection[str], data_form: TimeForm
    ) -> None:
        self._table = table
        self._rows = rows
        self._data_form = data_form
        self._kinds = [kind_of(_filled(rows, column)) for column in range(len(table.titles))]
        pairs = {text: _pair(text) for text in table.settings.sample_columns}
        self._options = {name: text for text, (name, _) in pairs.items()}
        given = dict(pairs.values())
        self.aliases = {name: given.get(name, name) for name in variables}
        """What the file calls each variable."""
        self.named: dict[str, int] = {}
        """The columns that have a role by their exact title or by an option."""
        for role in _ROLES:
            if role not in given and [stem(title) for title in table.titles].count((role,)) > 1:
                continue
            column = table.column(given.get(role, role))
            if column is not None and (role in given or column not in table.ignored):
                self.named[role] = column
                self.count_option(role)
        self.variable = self.named.get("variable", self._variable_column())
        values = self._value_columns()
        self.taken, self.reported = self._time_columns(values)
        self.placed = {
            *self.taken,
            *self.reported,
            *values,
            *([] if self.variable is None else [self.variable]),
        }
        self.results = self._with_sides(values)

    def count_option(self, name: str) -> None:
        if name in self._options:
            self._table.options_used.add(f"sample_columns {self._options[name]}")

    def _free(self) -> list[int]:
        taken = {*self.named.values(), *self._table.ignored}
        return [column for column in range(len(self._table.titles)) if column not in taken]

    def _titled(self, pattern: re.Pattern[str], columns: list[int]) -> list[int]:
        return [column for column in columns if has(pattern, words(self._table.titles[column]))]

    def _variable_column(self) -> int | None:
        if "variable" in self.named or self._analyte_columns():
            return None
        texts = [column for column, kind in enumerate(self._kinds) if kind is None]
        names = self.aliases.values()
        matches = {
            column: sum(
                any(closeness(entry, name) for name in names) for entry in cell(self._rows, column) if entry
            )
            for column in texts
        }
        if any(matches.values()):
            return max(texts, key=matches.__getitem__)
        return next(iter(self._titled(_ANALYTE, texts)), None)

    def _analyte_columns(self) -> dict[int, str | None]:
        table = self._table
        found = {table.column(alias): name for name, alias in self.aliases.items()}
        return {
            column: name for column, name in found.items() if column is not None and column in self._free()
        }

    def _value_columns(self) -> dict[int, str | None]:
        table = self._table
        if self.variable is None:
            if not (analytes := self._analyte_columns()):
                raise InputError(
                    f"{table.path}: no column and no entry is one of the variables "
                    f"{listed(self.aliases, 20)}. The columns are {listed(filter(None, table.titles), 20)}; "
                    "say what the file calls a variable with --sample-columns VARIABLE=NAME"
                )
            for name in analytes.values():
                self.count_option(name or "")
            return analytes
        if "value" in self.named:
            return {self.named["value"]: None}
        free = [column for column in self._free() if not is_side_title(table.titles[column])]
        numeric = [column for column in free if self._kinds[column] == "number"]
        numeric = [
            i for i in numeric if not is_time_title(table.titles[i]) and not has(SD, words(table.titles[i]))
        ]
        titled = self._titled(VALUE, numeric) + self._titled(_RESULT, numeric)
        return {self._only(list(dict.fromkeys(titled)) or numeric, "value"): None}

    def _only(self, columns: list[int], role: str) -> int:
        if len(columns) == 1:
            return columns[0]
        table = self._table
        problem = f"could be {' or '.join(map(table.label, columns[:6]))}"
        if not columns:
            problem = f"is not among {listed(filter(None, table.titles), 20)}"
        raise InputError(
            f"{table.path}: the column for {role} {problem}; name it with --sample-columns {role}=NAME"
        )

    def _time_columns(self, values: Collection[int]) -> tuple[list[int], list[int]]:
        """Those of the taking and of the report: each is one column, or a date and a time of day."""
        table = self._table
        free = [column for column in self._free() if column not in values]
        times = [column for column in free if self._kinds[column] in ("stamp", "date")]
        if not self._data_form.dated or not times:
            titled = {*self._titled(_TAKEN, free), *self._titled(_REPORTED, free)}
            titled -= {*self._titled(_NUMBERING, free), *self._titled(SD, free)}
            counted = [i for i in free if self._kinds[i] in ("number", "clock")]
            counted = [i for i in counted if is_time_title(table.titles[i]) or i in titled]
            joined = {i for start in (*times, *self.named.values()) for i in self._with_clock(start)}
            times = [i for i in counted if i not in joined] or times
        taken = self.named.get("taken_at")
        if taken is None:
            early = [column for column in times if column not in self._titled(_REPORTED, times)]
            cued = self._titled(_TAKEN, early) or [
                i for i in early if i not in self._titled(_NOT_REPORTED, early)
            ]
            taken = self._only(self._in_order(cued)[:1] if len(cued) == len(times) == 2 else cued, "taken_at")
        reported = self.named.get("reported_at")
        later = [i for i in times if i != taken and i not in self._titled(_NOT_REPORTED, times)]
        if self._kinds[taken] == "number":
            later = self._titled(_REPORTED, later)
        if reported is None and later:
            # Of "entered" and "approved", the last is when the result could be used.
            reported = self._only(self._in_order(self._titled(_REPORTED, later))[-1:] or later, "reported_at")
        return self._with_clock(taken), [] if reported is None else self._with_clock(reported)

    def _with_clock(self, column: int) -> list[int]:
        is_date = self._kinds[column] == "date" or (
            self._kinds[column] == "stamp" and all_midnight(self._table, column)
        )
        return (
            [column, column + 1]
            if is_date and self._kinds[column + 1 : column + 2] == ["clock"]
            else [column]
        )

    def _in_order(self, columns: list[int]) -> list[int]:
        """From the earliest to the latest, on the rows that have all of these times."""
        if len(columns) < 2:
            return columns
        readers = (
            TimeReader(self._table, self._with_clock(i), usual_unit=self._data_form.unit) for i in columns
        )
        times = np.array([reader.parse(self._rows) for reader in readers])
        sums = times[:, np.isfinite(times).all(axis=0)].sum(axis=1)
        return [columns[index] for index in np.argsort(sums, kind="stable")]

    def _with_sides(self, values: Mapping[int, str | None]) -> list[Results]:
        titles = self._table.titles
        others = [i for i in range(len(titles)) if i not in self.placed and i not in self._table.ignored]
        sides = {column: words(titles[column]) for column in others if _filled(self._rows, column)}
        if self.variable is not None:
            return [Results(column, None, sides) for column in values]
        owners = owners_by_title(titles, sides, [*self.taken, *self.reported])
        numeric = [
            i for i in sides if self._kinds[i] == "number" and i not in (*owners, *self.named.values())
        ]
        analytes = sorted(
            [*values, *(i for i in numeric if not (is_side_title(titles[i]) or has(SD, sides[i])))]
        )
        results = {column: Results(column, name, {}) for column, name in values.items()}
        for side, title in sides.items():
            is_own = titles.count(titles[side]) > 1 or (
                side < analytes[-1] and (has(SD, title) or has(UNIT, title))
            )
            if side in owners and owners[side].column in analytes:
                spoken_of = [owners[side].column]
                title = owners[side].rest
            elif is_own:
                spoken_of = [column for column in analytes if column < side][-1:]
            else:
                spoken_of = [] if side in analytes else list(values)
            for column in results.keys() & spoken_of:
                results[column].sides[side] = title
        return list(results.values())


def _pair(text: str) -> tuple[str, str]:
    name, _, title = text.partition("=")
    return name.strip(), title.strip()


def _filled(rows: pl.DataFrame, column: int) -> list[str]:
    cells = cell(rows, column)
    return cells.filter(cells != "").head(40).to_list()
