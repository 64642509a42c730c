"""Joining one tag's pieces from several files into a series with one point at any time."""

from itertools import combinations

import numpy as np

from softgauge_drivers.historian.names import usual_spelling
from softgauge_drivers.historian.pieces import Piece
from softgauge_drivers.historian.series import POINT, Points, Series, Verdicts
from softgauge_drivers.historian.wording import counted
from softgauge_estimators.errors import InputError


def joined(pieces: list[Piece], verdicts: Verdicts, notes: list[str]) -> Series:
    title = pieces[0].title
    units = {usual_spelling(piece.unit): piece for piece in pieces if piece.unit}
    if len(units) > 1:
        stated = " and ".join(f"{piece.unit} in {piece.time.table.path}" for piece in units.values())
        raise InputError(f"{title!r} has different units: {stated}")
    points = np.empty(sum(piece.spool.size for piece in pieces), POINT)
    sizes = [0]
    for piece in pieces:
        piece.spool.read_into(points[sizes[-1] :][: piece.spool.size])
        sizes.append(sizes[-1] + piece.spool.size)
    _check_one_run(pieces, np.split(points, sizes[1:-1]))
    is_unchanged = len(pieces) == 1 and bool((points["time"][1:] > points["time"][:-1]).all())
    unit = next((piece.unit for piece in units.values()), None)
    if is_unchanged:
        return Series(title, unit, points, verdicts, pieces[0].spool)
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
    return Series(title, unit, points, verdicts)


def _check_one_run(pieces: list[Piece], parts: list[Points]) -> None:
    """Files may overlap where they agree, as successive exports do. Two experiments must not be mixed."""
    spans = [piece.span for piece in pieces]
    for one, other in combinations(range(len(parts)), 2):
        start = max(spans[one][0], spans[other][0])
        end = min(spans[one][1], spans[other][1])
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
