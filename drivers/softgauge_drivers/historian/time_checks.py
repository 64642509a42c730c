"""Times that can be read but cannot be right: a mistyped date, and stamps that lost their seconds."""

from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.pieces import Piece
from softgauge_drivers.historian.series import Points
from softgauge_drivers.historian.time_form import duration
from softgauge_drivers.historian.wording import counted, quoted
from softgauge_estimators.errors import InputError

_DAY_SECONDS = 86400
_YEAR_SECONDS = 365.25 * _DAY_SECONDS
_LONE_GAP_SECONDS = 25 * _DAY_SECONDS
_LEAP_SPACINGS = 20
_LEAP_SPANS = 10
_MOST_STRAY_SHARE = 0.25
_MOST_LOST_SHARE = 0.2


def without_strays(piece: Piece, points: Points) -> Points:
    """Refuse, or with `skip_bad_rows` leave out, the rows whose time is far from those around them."""
    time = piece.time
    table = time.table
    if len(points) < 4 or time.form.unit in ("clock", "mm:ss") or not time.columns:
        return points
    stray = _strays(points["time"], is_dated=time.form.dated)
    if stray is None:
        return points
    far = np.unique(points["time"][stray])
    rows = pl.concat(
        (block.filter(np.isin(time.parse(block), far)) for block in table.preview()), how="diagonal"
    )
    seconds = abs(time.parse(rows)[0] - np.median(points["time"][~stray]))
    distance = f"{seconds / _YEAR_SECONDS:.3g} years" if seconds > 2 * _YEAR_SECONDS else duration(seconds)
    problem = f"the time {quoted(time.texts(rows)[0])} is {distance} from the other rows. Is it mistyped?"
    line = rows["line"][0]
    if not table.settings.skip_bad_rows:
        raise InputError(f"{table.place(line)}: {problem} --skip-bad-rows leaves such rows out")
    table.options_used.add("skip_bad_rows")
    table.notes.append(
        f"left out {counted(len(rows), 'row')} with a time far from the others, from line {line}"
    )
    return points[~stray]


def _strays(times: Floats, *, is_dated: bool) -> NDArray[np.bool_] | None:
    """Rows between a leap and its return, and at either end a lone row, or a few that are years away."""
    steps = np.diff(times)
    some = slice(None, None, len(times) // 1000 + 1)
    moves = abs(steps[some][steps[some] != 0])
    if not len(moves):
        return None
    spacing = float(np.sort(moves)[(len(moves) - 1) // 2])
    quartiles = np.sort(times[some])[[len(times[some]) // 4, -1 - len(times[some]) // 4]]
    span = 2 * float(quartiles[1] - quartiles[0])
    limit = max(
        _LEAP_SPACINGS * spacing, min(_LEAP_SPANS * span, 0.8 * _YEAR_SECONDS if is_dated else np.inf)
    )
    leaps = np.flatnonzero(abs(steps) > limit).tolist()
    if not leaps:
        return None
    stray = np.zeros(len(times), bool)
    most = _MOST_STRAY_SHARE * len(times)
    is_regular = np.mean(abs(moves - spacing) < spacing / 4) > 0.8
    for out, back in pairwise(leaps):
        returns = abs(steps[out] + steps[back]) < abs(steps[out]) / 2
        if returns and back - out <= most and not stray[out]:
            stray[out + 1 : back + 1] = True
    for leap, rows in ((leaps[0], slice(leaps[0] + 1)), (leaps[-1], slice(leaps[-1] + 1, None))):
        if not is_dated or len(times[rows]) > most or stray[leap] or stray[leap + 1]:
            continue
        # A tag that is stored on change may begin with one old value, so a long gap alone proves nothing.
        years = abs(steps[leap]) / _YEAR_SECONDS
        is_whole = abs(years - round(years)) * _YEAR_SECONDS < 1.5 * _DAY_SECONDS + 2 * spacing
        is_lone = is_regular and len(times[rows]) == 1 and abs(steps[leap]) > _LONE_GAP_SECONDS
        if years > 10 or (years > 0.8 and is_whole) or is_lone:
            stray[rows] = True
    return stray if stray.any() else None


def refuse_coarse_times(piece: Piece, points: Points) -> None:
    """Only one value counts at a time, so stamps coarser than the rows would lose much of the data."""
    table = piece.time.table
    points = points[np.argsort(points["time"], kind="stable")]
    times = points["time"]
    repeated = times[1:] == times[:-1]
    lost = repeated & ~np.isclose(points["value"][1:], points["value"][:-1], 1e-9, 0, equal_nan=True)
    if lost.sum() < max(3, _MOST_LOST_SHARE * len(times)):
        return
    if table.settings.skip_bad_rows:
        table.options_used.add("skip_bad_rows")
        return
    cause = "Either the times are too coarse, or the file holds several records"
    if not (times % _DAY_SECONDS).any():
        cause = "The dates seem to have lost their time of day"
    elif not (times % 60).any() and piece.time.form.unit != "s":
        cause = "The stamps seem to have lost their seconds, as when a spreadsheet saves CSV"
    elif not (times % 1).any():
        cause = "The times may have lost their fractions of a second, or the file holds several records"
    raise InputError(
        f"{table.path}: {repeated.sum():,} of {len(times):,} values of {quoted(piece.title)} repeat "
        f"the time of another, from {piece.time.form.text(times[1:][lost][0])}. {cause}. Export the "
        "data again; or give --row-period if the rows are evenly spaced, or --skip-bad-rows to keep "
        "only the last row of each time"
    )
