"""Turning local clock times into a continuous time axis, across midnights and daylight saving changes."""

import numpy as np
import polars as pl

from softgauge_drivers.historian.numbers import Floats
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError

_BLOCK_POINTS = 1_000_000


def place_times(times: Floats, form: TimeForm, place: str, notes: list[str]) -> None:
    """Correct, in place, the times of one tag in the order in which the file gave them."""
    if is_newest_first(times):
        times = times[::-1]
    if form.unit == "clock":
        times[:] = past_midnight(times)
    if form.unit == "mm:ss":
        _refuse_lost_hours(times, form, place)
    elif not form.dated:
        _refuse_restarts(times, form, place)
    elif form.is_local:
        _look_for_changes(times, form, place, notes)
    elif form.timezone and not form.suffix and form.unit in ("stamp", "excel"):
        _to_utc(times, form, place, notes)


def is_newest_first(times: Floats) -> bool:
    return bool(np.count_nonzero(times[1:] < times[:-1]) > len(times) / 2)


def past_midnight(times: Floats, before: float = 0.0) -> Floats:
    """Times of day, counted on through every midnight. `before` is the result for the row above them."""
    days = np.cumsum(np.ceil(np.maximum(-np.diff(times, prepend=before) - 43200, 0) / 86400))
    return np.asarray(times + 86400 * days)


def _refuse_lost_hours(times: Floats, form: TimeForm, place: str) -> None:
    """A spreadsheet shows a stamp that has a fraction as 59:59.9, and saves it to CSV without its hour."""
    if len(turns := np.flatnonzero(times[1:] < times[:-1])):
        raise InputError(
            f"{place}: the time goes back from {form.text(times[turns[0]])} to "
            f"{form.text(times[turns[0] + 1])}, and minutes and seconds do not tell the hour. Save the times "
            "with their hours (in a spreadsheet, format them as hh:mm:ss.0), or each run in a file of its own"
        )


def _refuse_restarts(times: Floats, form: TimeForm, place: str) -> None:
    """Experiments pasted one below the other each count from their own start; sorting would blend them."""
    turns = np.flatnonzero(times[1:] < times[:-1]) + 1
    if len(turns) and 10 <= turns[0] <= len(times) - 10 and 10 * len(turns) < len(times):
        restarts = abs(times[turns] - times[0]) <= (times[1] - times[0]) / 4
        if restarts.all():
            raise InputError(
                f"{place}: after {form.text(times[turns[0] - 1])} the time starts again at "
                f"{form.text(times[turns[0]])}. Put each run in a file of its own"
            )


def _look_for_changes(times: Floats, form: TimeForm, place: str, notes: list[str]) -> None:
    steps = np.diff(times)
    usual = float(np.median(steps[:10_000])) if len(steps) else 0.0
    if not 0 < usual <= 3600:
        return
    odd = np.flatnonzero((steps < usual - 1800) | (steps > usual + 1800))
    for index in odd[abs(abs(steps[odd] - usual) - 3600) <= usual / 2][:1000]:
        after = form.wall_clock([times[index + 1]])[0]
        if after.weekday() != 6 or after.hour > 4:  # clocks change early on a Sunday
            continue
        when = form.text(times[index + 1])
        if steps[index] < usual and after.month in (3, 4, 9, 10, 11):
            raise InputError(
                f"{place}: the clock goes back an hour at {when}, as at the end of summer time. Name the "
                "zone with --timezone, such as Europe/Berlin, or UTC if the clock did not change"
            )
        if after.month in (3, 4, 9, 10):
            notes.append(f"an hour is missing before {when}; if summer time began then, give --timezone")


def _to_utc(times: Floats, form: TimeForm, place: str, notes: list[str]) -> None:
    as_written = TimeForm(form.unit, True, form.pattern, digits=form.digits)
    twice, shifts = [], []
    for start in range(0, len(times), _BLOCK_POINTS):
        piece = times[start : start + _BLOCK_POINTS]
        stamps = as_written.wall_clock(piece)
        early, late = (
            stamps.dt.replace_time_zone(form.timezone, ambiguous=which, non_existent="null")
            .dt.epoch("us")
            .cast(pl.Float64)
            .to_numpy()
            / 1e6
            for which in ("earliest", "latest")
        )
        if np.isnan(early).any():
            raise InputError(
                f"{place}: {as_written.text(piece[np.isnan(early)][0])} does not exist in {form.timezone}, "
                "whose clocks skip that hour. Is --timezone right?"
            )
        repeated = np.flatnonzero(early != late)
        twice.append(start + repeated)
        shifts.append((late - early)[repeated])
        piece[:] = early
    if not twice:
        return
    rows, shift = np.concatenate(twice), np.concatenate(shifts)
    nights = np.round((times[rows] - times[rows[:1]]) / 86400 / 30)
    for night in np.unique(nights):
        hour = rows[nights == night]
        steps = np.diff(times[hour])
        when = form.text(times[hour[0]])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(turns) > 1:
            raise InputError(
                f"{place}: the hour around {when} happens twice in {form.timezone}, and the order of the "
                "rows does not tell which is which. Export the data in the order of time, or in UTC"
            )
        if len(turns):
            times[hour[turns[0] + 1 :]] += shift[nights == night][0]
        elif hour[0] == 0 and hour[-1] + 1 < len(times):  # the data begins here and runs on
            times[hour] += shift[nights == night][0]
        else:
            notes.append(f"{when} happens twice in {form.timezone}; taken as the first")
