"""What a laboratory export's other columns say about its results: an sd, a unit, a status, a qualifier."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from softgauge_drivers.historian import vocabulary as known
from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.names import entry_key, is_plain_unit, usual_spelling, words
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.quality import understand
from softgauge_drivers.historian.sample_layout import SD, Results, SampleLayout
from softgauge_drivers.historian.survey import Entries
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.times import kind_of
from softgauge_drivers.historian.vocabulary import first_word, has, names_quality, terms
from softgauge_drivers.historian.wording import argument, listed, quoted
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from softgauge_estimators.units import Conversion, conversion

_ACCEPTED = terms(
    "approved authori[sz]ed released final complete* accepted verified validated reviewed reported "
    "done applied freigegeben genehmigt validiert valide* approuve* aprobad[oa] aprovad[oa] "
    "approvat[oa] goedgekeurd"
)
_REJECTED = terms(
    "reject* cancel* void* withdrawn invalid* deleted discarded superseded retracted contaminated abgelehnt "
    "verworfen storniert ungultig rejete* annule* refuse* rechazad[oa] anulad[oa] rejeitad[oa] "
    "respint[oa] afgekeurd"
)
_CENSORED = re.compile(r"[<>≤≥]=?\s*[\w.,]*|n\.?d\.?|bdl|blq|bql|lod|loq|lt|gt", re.IGNORECASE)
_VERDICT_TITLE = terms("state qualifier letter prefix approval disposition")
_NUMBERING = terms("id no nr num number sample probe barcode")
_DESCRIPTIVE = terms(
    "comment* notes? remarks? *bemerkung* kommentar* reason batch* lot charge shift replicate rep by analyst "
    "operator user technician chemist bearbeiter prufer lab laboratory method* instrument limit lod loq min "
    "max spec* target lsl usl"
)
RELATIVE = terms("rel relative rsd cv")


@dataclass
class Sides:
    """The columns that speak of one column of results."""

    sd: int | None = None
    unit: int | None = None
    confirmed: int | None = None
    refusals: dict[int, str] = field(default_factory=dict)
    """By line, why the result there must not be applied."""
    used: dict[int, str] = field(default_factory=dict)
    """The role of each column that has one."""


class SideColumns:
    """Examines the side columns on the rows that hold a result for a variable of the model."""

    def __init__(self, table: Table, layout: SampleLayout, results: Results, rows: pl.DataFrame) -> None:
        self._table = table
        self._layout = layout
        self._results = results
        self._rows = rows
        self._numbers = NumberReader(table)
        self._sides = Sides()

    def examine(self) -> Sides:
        """Stops at a column that could change a result, but whose meaning is not clear."""
        sides = self._sides
        for column, title in self._results.sides.items():
            entries = Entries(Counter(cell(self._rows, column)))
            if entries.filled and (role := self._role(column, title, entries)):
                sides.used[column] = role
        for column, role in sides.used.items():
            if role in ("sd", "unit") and getattr(sides, role) is not None:
                other = self._table.label(getattr(sides, role))
                raise self._doubt(
                    column, f"may be the {role}, as may {other}", f"--sample-columns {role}={{}}"
                )
            if role in ("sd", "unit", "confirmed"):
                setattr(sides, role, column)
        kept = self._rows.filter(~pl.col("line").is_in(list(sides.refusals)))
        for column, title in self._results.sides.items():
            if column not in sides.used and not self._table.is_export:
                self._check_unused(column, title, kept)
        return sides

    def _role(self, column: int, title: tuple[str, ...], entries: Entries) -> str | None:
        named = self._layout.named
        for role in ("sd", "unit"):
            if named.get(role) == column:
                return role
        if title == ("confirmed",):
            return "confirmed"
        if (
            (has(SD, title) or has(terms("rsd cv"), title))
            and not any(map(str.isdigit, title))
            and entries.has_numbers
        ):
            return None if named.get("sd") in self._results.sides else "sd"
        if (has(known.UNIT, title) and not entries.has_numbers) or all(map(is_plain_unit, entries.filled)):
            return None if named.get("unit") in self._results.sides else "unit"
        if all(entry == "=" or _CENSORED.fullmatch(entry) for entry in entries.filled):
            self._refuse(column, {entry for entry in entries.filled if entry != "="})
            return "qualifier"
        declared = [
            name for name in self._table.settings.quality_column if self._table.column(name) == column
        ]
        self._table.options_used |= {f"quality_column {name}" for name in declared}
        is_named = (
            bool(declared)
            or names_quality(title)
            or any(has(each, title) for each in (_VERDICT_TITLE, _ACCEPTED, _REJECTED))
        )
        said = [first_word(entry) for entry in entries.filled if len(entry.split()) == 1]
        is_shown = any(has(each, said) for each in (_ACCEPTED, _REJECTED, known.PLAINLY_GOOD, known.BAD))
        is_status = is_named or (is_shown and not has(_DESCRIPTIVE, title))
        if not is_status or "by" in title or kind_of(entries.filled) not in (None, "number"):
            return None
        self._refuse(column, self._refusing_entries(column, title, entries))
        return "status"

    def _refusing_entries(self, column: int, title: tuple[str, ...], entries: Entries) -> set[str]:
        table = self._table
        if table.is_export:
            return {"withdrawn"}
        polarity = ["valid"] * has(_ACCEPTED, title) + ["invalid"] * has(_REJECTED, title)
        flags = understand(column, [*title, *polarity], entries, None, is_named=True)
        good = set(map(entry_key, table.settings.good_quality or ())) & set(map(entry_key, entries.filled))
        table.options_used |= {"good_quality"} if good else set()
        refusing = set()
        # Beside "approved", an empty cell may mean not yet.
        unclear = [""] * ("" in entries.counts and has(_ACCEPTED, map(first_word, entries.filled)))
        for entry in entries.filled:
            word = first_word(entry)
            if (
                entry_key(entry) in good
                or entry == "="
                or _ACCEPTED.fullmatch(word)
                or known.GOOD.fullmatch(word)
            ):
                continue
            if flags and flags.scheme != "words" and not good:
                refusing |= {entry} if flags.meaning(entry) is not Quality.GOOD else set()
            elif good or _is_refusal(words(entry)) or _CENSORED.fullmatch(entry) or word in ("bad", "error"):
                refusing.add(entry)
            else:  # "failed" may be a sound result that is off specification
                unclear.append(entry)
        if unclear:
            name = argument(table.name(column))
            raise InputError(
                f"{table.path}: it is not clear whether results with {listed(unclear)} in "
                f"{table.label(column)} may be applied. List the entries that may with "
                f"--good-quality, or choose rows with --where {name}=..., or give --ignore-columns {name}"
            )
        return refusing

    def _refuse(self, column: int, entries: set[str]) -> None:
        for line, entry in zip(self._rows["line"], cell(self._rows, column), strict=True):
            if entry in entries:
                self._sides.refusals.setdefault(
                    line, f"it has {quoted(entry)} in {self._table.label(column)}"
                )

    def _check_unused(self, column: int, title: tuple[str, ...], rows: pl.DataFrame) -> None:
        cells = cell(rows, column)
        filled = cells.filter(cells != "").to_list()
        if not filled or kind_of(filled) in ("stamp", "date", "clock"):
            return
        if any(has(_REJECTED, words(entry)) for entry in set(filled)):
            raise self._doubt(column, "may mark results as rejected", "--where {}!=...")
        is_place = has(known.EQUIPMENT, title)
        is_numbering = has(_NUMBERING, title)
        if has(_DESCRIPTIVE, title) and not is_place:
            return
        numbers = self._numbers.parse(rows, column).values
        if self._sides.sd is None and not (is_place or is_numbering) and self._may_be_sd(numbers, rows):
            raise self._doubt(
                column, "may be the standard deviation of the results", "--sample-columns sd={}"
            )
        if not self._layout.reported and not is_numbering and self._may_be_report_time(numbers, rows):
            raise self._doubt(column, "may be the time of the report", "--sample-columns reported_at={}")
        if self._sides.unit is None and _would_convert(cells, rows["unit"]):
            raise self._doubt(column, "may be the unit of the results", "--sample-columns unit={}")
        if (numbers[np.isfinite(numbers)] % 1).any():
            return
        # A sample's own number goes with one time, but a sample point or a status comes again.
        found = pl.DataFrame({"variable": rows["variable"], "entry": cells, "taken": rows["taken"]}).unique()
        for own in found.partition_by("variable"):
            shares_times = own["taken"].is_duplicated().any() and not is_numbering
            if own["entry"].n_unique() > 1 and (
                own["entry"].is_duplicated().any() or is_place or shares_times
            ):
                raise self._doubt(column, "may tell sample points or statuses apart", "--where {}=...")

    def _may_be_sd(self, numbers: Floats, rows: pl.DataFrame) -> bool:
        values = self._numbers.parse(rows, self._results.column).values
        both = np.isfinite(numbers) & np.isfinite(values)
        is_count = (numbers == 1).all() or (len(numbers) > 1 and (np.diff(numbers) == 1).all())
        return bool(
            both.any()
            and not is_count
            and (numbers[both] > 0).all()
            and np.median(numbers[both] - abs(values[both]) / 2) < 0
        )

    def _may_be_report_time(self, numbers: Floats, rows: pl.DataFrame) -> bool:
        taken = self._numbers.parse(rows, self._layout.taken[0]).values
        delays = (numbers - taken)[np.isfinite(numbers - taken)]
        return bool(
            len(delays) > 1 and delays.min() >= 0 and np.ptp(delays) < np.ptp(taken[np.isfinite(taken)]) / 2
        )

    def _doubt(self, column: int, meaning: str, option: str) -> InputError:
        table = self._table
        name = argument(table.name(column))
        entries = cell(self._rows, column).unique(maintain_order=True)
        return InputError(
            f"{table.path}: {table.label(column)} holds {listed(entries)}, and {meaning}. If so, give "
            f"{option.format(name)}; if not, give --ignore-columns {name}"
        )


def _is_refusal(said: tuple[str, ...]) -> bool:
    """As "rejected" and "not approved" are."""
    if has(known.NEGATION, said[:1]):
        return has(_ACCEPTED, said[1:2]) or has(known.GOOD, said[1:2])
    return has(_REJECTED, said[:1])


def _would_convert(entries: pl.Series, units: pl.Series) -> bool:
    """Whether all entries are units that suit their rows, and some differ from the model's."""
    pairs = {(entry, unit) for entry, unit in zip(entries, units, strict=True) if entry}
    if any(len(entry) > 12 or entry[0].isdigit() for entry, _ in pairs):
        return False
    try:
        changes = [conversion(usual_spelling(entry), unit) for entry, unit in pairs]
    except InputError:
        return False
    return not all(np.allclose(change, Conversion()) for change in changes)
