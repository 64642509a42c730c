"""Reading the files of one run into a series for each name, with notes on how they were read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.historian.cells import Advance
from softgauge_drivers.historian.clock_changes import place_times
from softgauge_drivers.historian.extract import Extraction, Piece
from softgauge_drivers.historian.layouts import tag_names
from softgauge_drivers.historian.names import is_unit, key, split_unit, usual_spelling
from softgauge_drivers.historian.series import POINT, Points, Series, Verdicts
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.table import Table, counted
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown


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
        keys = signal.model_dump(include={"unit", "atmosphere", "difference"}) | {"gauge": signal.is_gauge}
        expected, convert = signal.unit or unit, Conditioner(Conditioning(**keys), unit).to_model
        if series.unit in (None, "-", expected):
            return series.converted(convert, unit)
        stated = usual_spelling(series.unit or "")
        try:
            as_stated = Conditioner(Conditioning(**keys | {"unit": stated}), unit).to_model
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
    paths, numbered_tags = _without_name_tables(paths, settings)
    verdicts, titles, notes = Verdicts(), [], []
    pieces: dict[str, list[Piece]] = {}
    for index, path in enumerate(paths):
        table = Table(path, settings.for_file(path), wanted or ())
        extraction = Extraction(table, wanted, verdicts, numbered_tags, names or ())
        found = extraction.run(advance and partial(_share, advance, index, len(paths)))
        for piece in {id(piece): piece for piece in found.values()}.values():
            points = piece.spool.read()
            place_times(points["time"], piece.time.form, str(path), table.notes)
            piece.spool.write(points, 0)
            piece.span = (points["time"].min(initial=np.inf), points["time"].max(initial=-np.inf))
            del points
        for name, piece in found.items():
            pieces.setdefault(name, []).append(piece)
        titles += extraction.titles
        notes += table.told() if found else [f"{path.name}: nothing in it is used"]
    titles = list(dict.fromkeys(titles))
    where = ", ".join(map(str, paths))
    if absent := [name for name in names or () if name not in pieces]:
        raise InputError("\n".join(f"{where}: {unknown('column', name, titles[:60])}" for name in absent))
    if empty := [name for name in names or () if not any(piece.spool.size for piece in pieces[name])]:
        raise InputError(f"{where}: there are no values in the column {', '.join(map(repr, empty))}")
    filled = [piece for group in pieces.values() for piece in group if piece.spool.size]
    filled.sort(key=lambda piece: paths.index(piece.time.table.path))
    forms = {str(piece.time.table.path): piece.time.form for piece in filled}
    check_one_axis(forms)
    series = {name: _joined(group, verdicts, notes) for name, group in pieces.items()}
    notes += [
        f"{name} is read from the column {title!r}"
        for name, group in pieces.items()
        for title in dict.fromkeys(piece.title for piece in group)
        if key(name) not in (key(title), key(split_unit(title)[0]))
    ]
    spans = {
        name: sorted(piece.span for piece in group if piece.spool.size) for name, group in pieces.items()
    }
    return Recording(series, next(iter(forms.values()), TimeForm()), titles, notes, spans)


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


def _without_name_tables(paths: Sequence[Path], settings: DataSettings) -> tuple[list[Path], dict[str, str]]:
    data, names = [], dict[str, str]()
    for path in dict.fromkeys(paths):
        companion = path.parent / path.name.replace("(Float)", "(Tagname)")
        if companion != path and companion.is_file():
            names |= tag_names(companion, settings.for_file(companion))[0]
        own, nothing_else = tag_names(path, settings.for_file(path))
        if clash := next((index for index in own if names.get(index, own[index]) != own[index]), None):
            raise InputError(
                f"{path}: tag {clash} is {own[clash]!r} here, but {names[clash]!r} in another file"
            )
        names |= own
        data += [] if nothing_else else [path]
    return data, names


def _joined(pieces: list[Piece], verdicts: Verdicts, notes: list[str]) -> Series:
    title = pieces[0].title
    units = {usual_spelling(piece.unit): piece for piece in pieces if piece.unit}
    if len(units) > 1:
        stated = " and ".join(f"{piece.unit} in {piece.time.table.path}" for piece in units.values())
        raise InputError(f"{title!r} has different units: {stated}")
    points, sizes = np.empty(sum(piece.spool.size for piece in pieces), POINT), [0]
    for piece in pieces:
        for start in range(0, piece.spool.size, 100_000):
            block = piece.spool.read(start, 100_000)
            points[sizes[-1] + start :][: len(block)] = block
        sizes.append(sizes[-1] + piece.spool.size)
    _check_one_run(pieces, np.split(points, sizes[1:-1]))
    if (points["time"][1:] < points["time"][:-1]).any():
        if len(pieces) == 1:
            notes.append(f"{pieces[0].time.table.path.name}: the rows were not in the order of time; sorted")
        points = points[np.argsort(points["time"], kind="stable")]
    if (repeated := points["time"][1:] == points["time"][:-1]).any():
        earlier, later = (points["value"][np.flatnonzero(repeated) + shift] for shift in (0, 1))
        differing = ~np.isclose(earlier, later, 1e-9, 0, equal_nan=True)
        if differing.any():
            when = pieces[0].time.form.text(points["time"][np.flatnonzero(repeated)[differing][0]])
            notes.append(
                f"{title}: {counted(int(differing.sum()), 'time')} repeated with another value, from {when}; "
                "the last value counts"
            )
        points = points[np.append(~repeated, True)]
    unit = next((piece.unit for piece in units.values()), None)
    return Series(title, unit, points, verdicts)


def _check_one_run(pieces: list[Piece], parts: list[Points]) -> None:
    """Files may overlap where they agree, as successive exports do. Two experiments must not be mixed."""
    spans = [piece.span for piece in pieces]
    for one, other in combinations(range(len(parts)), 2):
        start, end = max(spans[one][0], spans[other][0]), min(spans[one][1], spans[other][1])
        if start >= end:
            continue
        first, second = (
            part[(part["time"] >= start) & (part["time"] <= end)] for part in (parts[one], parts[other])
        )
        _, here, there = np.intersect1d(first["time"], second["time"], return_indices=True)
        agreeing = np.isclose(first["value"][here], second["value"][there], 1e-6, 0, equal_nan=True).sum()
        if agreeing < 0.9 * min(len(first), len(second)):
            raise InputError(
                f"{pieces[one].time.table.path} and {pieces[other].time.table.path} give different values of "
                f"{pieces[one].title!r} for the same times, so they are not parts of one run. "
                "To replay each file on its own, give --each"
            )
