"""Reading the files of one run into a series for each name, with notes on how they were read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from softgauge_drivers.conditioning import Conditioning
from softgauge_drivers.historian.accounting import FileReading
from softgauge_drivers.historian.cells import Advance
from softgauge_drivers.historian.clock_changes import place_times
from softgauge_drivers.historian.joining import joined
from softgauge_drivers.historian.names import is_unit, key, split_unit, usual_spelling
from softgauge_drivers.historian.numbered_tags import without_name_tables
from softgauge_drivers.historian.option_use import OptionUse
from softgauge_drivers.historian.pieces import Piece
from softgauge_drivers.historian.series import Series, Verdicts
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.time_checks import refuse_coarse_times, without_strays
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_drivers.historian.wording import argument, listed, quoted, shortened
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import Conversion


@dataclass
class Recording:
    """What was read from the files of one run."""

    series: dict[str, Series]
    time_form: TimeForm
    """That of the first file."""
    titles: list[str]
    """Every tag in the files, read or not."""
    notes: list[str]
    """What was understood and what was left out, a line each, for the user."""
    spans: dict[str, list[tuple[float, float]]]
    """For each name, its first and last time in each file that has it."""
    possible_units: dict[str, dict[str, set[str]]]
    """For each name, the entries of the columns that may state its unit."""
    options: OptionUse

    def check_apart(self, names: Collection[str]) -> None:
        """Names are matched loosely, so one that the data lacks may have found the column of another."""
        owners: dict[str, str] = {}
        for name in names:
            title = self.series[name].title
            if owners.setdefault(title, name) != name:
                raise InputError(
                    f"{owners[title]!r} and {name!r} would both be read from the column {title!r}; "
                    "give each its exact name"
                )

    def in_unit(self, name: str, unit: str, assumed: str | Conditioning | None = None) -> Series:
        """A series converted to `unit`, from the unit that its file states, or else from `assumed`."""
        series = self.series[name]
        signal = assumed if isinstance(assumed, Conditioning) else Conditioning(unit=assumed)
        # A historian holds engineering values, so of a signal's keys only those about its unit apply.
        convert = signal.scaled_to_model(unit)
        expected = signal.unit or unit
        if not series.unit:
            self._refuse_possible_units(name, expected, lambda other: signal.scaled_to_model(unit, other))
        if series.unit in (None, "-", expected):
            return series.converted(convert, unit)
        stated = usual_spelling(series.unit or "")
        try:
            as_stated = signal.scaled_to_model(unit, stated)
        except ValueError:
            if is_unit(stated):
                raise InputError(
                    f"the data gives {series.title!r} in {series.unit}, which cannot be converted to "
                    f"{expected}. Check the column and the signal's `unit`; if the file is wrong, give "
                    "--ignore-units"
                ) from None
            self.notes.append(f"{series.title}: the unit {series.unit!r} is not known; read as {expected}")
            return series.converted(convert, unit)
        if not np.allclose(as_stated, convert, atol=0):
            self.notes.append(
                f"{series.title}: the file says {series.unit}, not {expected}; converted from that"
            )
        return series.converted(as_stated, unit)

    def _refuse_possible_units(self, name: str, expected: str, convert: Callable[[str], Conversion]) -> None:
        title = self.series[name].title
        for column, entries in self.possible_units[name].items():
            try:
                changes = [convert(usual_spelling(each)) for each in entries]
            except ValueError:
                continue
            if not all(np.allclose(change, convert(expected), atol=0) for change in changes):
                raise InputError(
                    f"the column {quoted(column)} holds {listed(sorted(entries))}, which may be the unit of "
                    f"{quoted(title)} in place of {expected}. Give --unit-column "
                    f"COLUMN={argument(column)} for the column that it speaks of, or else "
                    f"--ignore-columns {argument(column)}"
                )


def read(
    paths: Sequence[Path],
    names: Collection[str] | None = None,
    settings: DataSettings | None = None,
    *,
    optional: Collection[str] = (),
    advance: Advance | None = None,
) -> Recording:
    """Read the files of one run. All of `names` must be there; None reads everything."""
    settings = settings or DataSettings()
    wanted = None if names is None else list(dict.fromkeys([*names, *optional]))
    paths, numbered_tags = without_name_tables(paths, settings)
    verdicts = Verdicts()
    titles = []
    notes = []
    options = OptionUse(settings)
    pieces: dict[str, list[Piece]] = {}
    for index, path in enumerate(paths):
        table = Table(path, settings.for_file(path), wanted or ())
        reading = FileReading(table, wanted, numbered_tags)
        found = reading.run(verdicts, names or (), advance and partial(_share, advance, index, len(paths)))
        for piece in {id(piece): piece for piece in found.values()}.values():
            _place(piece)
        options.add(table)
        for name, piece in found.items():
            pieces.setdefault(name, []).append(piece)
        titles += reading.titles
        notes += table.told() if found else [f"{path.name}: nothing in it is used"]
    titles = list(dict.fromkeys(titles))
    where = ", ".join(map(str, paths))
    if absent := [name for name in names or () if name not in pieces]:
        raise InputError(
            "\n".join(f"{where}: {unknown('column', name, map(shortened, titles[:60]))}" for name in absent)
        )
    if empty := [name for name in names or () if not any(piece.spool.size for piece in pieces[name])]:
        raise InputError(f"{where}: there are no values in the column {', '.join(map(repr, empty))}")
    filled = [piece for group in pieces.values() for piece in group if piece.spool.size]
    filled.sort(key=lambda piece: paths.index(piece.time.table.path))
    forms = {str(piece.time.table.path): piece.time.form for piece in filled}
    check_one_axis(forms)
    series = {name: joined(group, verdicts, notes) for name, group in pieces.items()}
    notes += [
        f"{name} is read from the column {title!r}"
        for name, group in pieces.items()
        for title in dict.fromkeys(piece.title for piece in group)
        if key(name) not in (key(title), key(split_unit(title)[0]))
    ]
    spans = {
        name: sorted(piece.span for piece in group if piece.spool.size) for name, group in pieces.items()
    }
    possible_units = {
        name: {column: units for piece in group for column, units in piece.possible_units.items()}
        for name, group in pieces.items()
    }
    options.tell(notes)
    return Recording(
        series, next(iter(forms.values()), TimeForm()), titles, notes, spans, possible_units, options
    )


def _place(piece: Piece) -> None:
    """Check a piece's times, and put them on the time axis."""
    points = without_strays(piece, piece.spool.read())
    as_written = points["time"].copy()
    table = piece.time.table
    place_times(points["time"], piece.time.form, str(table.path), table.notes)
    if not piece.is_ordered:
        refuse_coarse_times(piece, points)
    if len(points) < piece.spool.size or not np.array_equal(points["time"], as_written):
        piece.spool.write(points, 0)
    piece.span = (points["time"].min(initial=np.inf), points["time"].max(initial=-np.inf))


def check_one_axis(forms: Mapping[str, TimeForm]) -> None:
    for (one, first), (other, second) in combinations(forms.items(), 2):
        if first.dated != second.dated:
            dated, counting = (one, other) if first.dated else (other, one)
            raise InputError(
                f"{dated} has dates, but {counting} counts from a start that it does not give, so they "
                "cannot be lined up. If it has another time column, choose that with --time-column"
            )
        if first.is_local != second.is_local:
            local, zoned = (one, other) if first.is_local else (other, one)
            raise InputError(f"the times in {zoned} have a zone and those in {local} do not; give --timezone")


def _share(advance: Advance, done: int, total: int, fraction: float) -> None:
    advance((done + fraction) / total)
