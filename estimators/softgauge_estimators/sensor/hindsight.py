"""Finding readings that were false for a while, as when a transmitter is worked on.

An estimator follows whatever outlasts a spike, and its hidden states can stay wrong long after it matches
the measurements again. So while the match is poor, the recent past is searched for a signal that jumped away
and back. If the model matches once that excursion is struck out, and only then, the readings were false.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.base import Step, pack, unpack
from softgauge_estimators.sensor.journal import Journal
from softgauge_estimators.sensor.monitor import LARGEST_SQUARE, Monitor
from softgauge_estimators.sensor.tracker import Track, Tracker

_RETURN = 0.25
"""A signal is back when it is within this share of its jumps from where it was."""
_MATCHING = 4.0
"""The largest mean square of the scores at which the model is said to match."""
_CLEAR_LEAD = 50.0
_LEFT_TO_AN_UPSET = 1 / 3
_EVERY = 8
_REVIEWS = (0, 1, 3, 7)
"""At which reviews after its end an excursion is tried. The evidence against it may come late."""
_TRIAL_STEPS_PER_PERIOD, _SAVED_PERIODS = 2, 4000
"""What trials may cost under a lasting mismatch, and for how long that allowance can be saved up."""
_NEIGHBOURS = 8


class Excursion(NamedTuple):
    name: str
    column: int
    rows: slice
    stand_in: Array | float
    """An input goes straight from before to after; a measurement is left out."""


class Hindsight:
    def __init__(self, tracker: Tracker, spikes: list[float]) -> None:
        """`spikes` is, for each input and then each measurement, the least jump in sd; 0 exempts it."""
        self._tracker, system = tracker, tracker.system
        self._names = [each.name for each in [*system.inputs, *system.measurements]]
        self._spikes, self._noises = spikes, [*system.input_noise, *system.nominal_noise]
        self._spent_until = -math.inf

    def review(self, journal: Journal, monitor: Monitor, now: float) -> bool:
        """Amend the journal if signals were false."""
        if journal.steps % _EVERY or now < self._spent_until:
            return False
        start, rows = journal.recent()
        suspects = [
            each for each in self._excursions(rows) if (len(rows) - each.rows.stop) // _EVERY in _REVIEWS
        ]
        if not suspects:
            return False
        # A card may fail as a whole. An input is struck only alone: the measurements must speak against it.
        measured = [each for each in suspects if each.column > len(start.inputs)]
        groups = [[each] for each in suspects] + [measured] * (len(measured) > 1)
        period, cost = self._tracker.observer.period, (len(groups) + 1) * len(rows) / _TRIAL_STEPS_PER_PERIOD
        self._spent_until = max(self._spent_until, now - _SAVED_PERIODS * period) + cost * period
        try:
            false = _tried(*self._judge(start), rows, groups, monitor)
        except DivergenceError:
            return False
        if false:
            since = rows[min(each.rows.start for each in false), 0]
            journal.amend(_struck(rows, false), since, [each.name for each in false])
        return bool(false)

    def steady(self, journal: Journal, spikes: list[int], readings: Array, step: Step) -> list[str]:
        """The spikes at which it was the prediction that jumped, as it does after a false input."""
        start, rows = journal.recent()
        found = []
        for row in spikes:
            earlier = rows[:, 1 + len(start.inputs) + row]
            last = earlier[np.isfinite(earlier)][-1:]
            if (np.abs(readings[row] - last) < abs(step.innovations[row]) / 2).any():
                found.append(self._names[len(start.inputs) + row])
        return found

    def _excursions(self, rows: Array) -> list[Excursion]:
        found, inputs = [], len(self._tracker.system.inputs)
        for index, (name, spike, noise) in enumerate(
            zip(self._names, self._spikes, self._noises, strict=True)
        ):
            values = rows[:, 1 + index]
            if spike and (away := _last_excursion(values, spike, noise)):
                stand_in = _bridged(values, away) if index < inputs else math.nan
                found.append(Excursion(name, 1 + index, away, stand_in))
        return found

    def _judge(self, start: Track) -> tuple[Tracker, Track]:
        """A slow estimator leaves the trials to a Kalman filter."""
        tracker, system = self._tracker, self._tracker.system
        if not tracker.observer.is_slow:
            return tracker, start
        judge = system.shared("judge", lambda: Tracker(tracker.kalman))
        return judge, start._replace(memory=pack(unpack(system, start.memory)))


def _last_excursion(values: Array, spike: float, noise: float) -> slice | None:
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 3:
        return None
    values = values[known]
    changes = np.diff(values)
    # The median stands in for a noise that was declared too low.
    jumps = np.flatnonzero(np.abs(changes) > spike * max(noise, np.median(np.abs(changes))))
    for away in jumps[:-1]:
        back = jumps[-1]
        # It is back at its old value, or, if the process has moved meanwhile, back by as much as it left.
        left = min(abs(values[back + 1] - values[away]), abs(changes[away] + changes[back]))
        if left < _RETURN * min(abs(changes[away]), abs(changes[back])):
            return slice(known[away] + 1, known[back] + 1)
    return None


def _bridged(values: Array, away: slice) -> Array:
    before, after = values[: away.start][-_NEIGHBOURS:], values[away.stop :][:_NEIGHBOURS]
    return np.linspace(np.median(before), np.median(after), away.stop - away.start)


def _tried(
    judge: Tracker, track: Track, rows: Array, groups: list[list[Excursion]], monitor: Monitor
) -> list[Excursion]:
    """The group whose absence explains the mismatch, if any. A later one has to be clearly better."""
    first = min(each.rows.start for group in groups for each in group)
    track, _ = _run(judge, track, rows[:first], monitor)
    _, unchanged = _run(judge, track, rows[first:], monitor)
    best, false = np.nansum(unchanged), list[Excursion]()
    for group in groups:
        _, squares = _run(judge, track, _struck(rows, group)[first:], monitor)
        since = min(each.rows.start for each in group) - first
        before, after = (np.nansum(each[since:] - _MATCHING, axis=0) <= 0 for each in (unchanged, squares))
        # A real upset may keep some measurements from matching. The rest can still convict an input.
        is_input = group[0].column <= len(track.inputs)
        mends_some = (after > before).any() and (after >= before).all()
        mends_most = np.nansum(squares[since:]) < _LEFT_TO_AN_UPSET * np.nansum(unchanged[since:])
        mends = after.all() or (is_input and mends_some and mends_most)
        if mends and np.nansum(squares) < best - _CLEAR_LEAD:
            best, false = np.nansum(squares), group
    return false


def _struck(rows: Array, excursions: list[Excursion]) -> Array:
    rows = rows.copy()
    for each in excursions:
        rows[each.rows, each.column] = each.stand_in
    return rows


def _run(tracker: Tracker, track: Track, rows: Array, monitor: Monitor) -> tuple[Track, Array]:
    """The track after these rows, and the squares of their scores."""
    scores, edge = [], 1 + len(track.inputs)
    for row in rows:
        track, step = tracker.advance(track, float(row[0]), row[1:edge], row[edge:])
        scores.append(monitor.scores(step))
    return track, np.minimum(np.square(scores), LARGEST_SQUARE)
