"""From series on their own time grids to a frame at every step, as the live loop would have seen them.

A step sees the latest point of each signal at or before its own time, never a later one. Nothing is
interpolated or averaged. A point is news once, and carries the time at which it was recorded.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_drivers.historian.series import Cursor, Points, Series, Verdicts
from softgauge_drivers.historian.time_form import TimeForm, duration
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import STALE_INTERVALS, Frame
from softgauge_estimators.sensor.blocks import Column, Rows
from softgauge_estimators.sensor.frames import GIVEN
from softgauge_estimators.sensor.state import Given

CHUNK_STEPS = 25_000
_SAME_TIME_SECONDS = 2e-6
_JITTER_PERIODS = 0.25
"""A step waits this much of a period for a row that is due, and then takes that row's time."""
_LONG_GAP_STEPS = 100_000
_STEPS_INTO_GAP = 1_000


class Steps(NamedTuple):
    """Consecutive steps as arrays."""

    times: NDArray[np.float64]
    points: dict[str, Points]
    """Each signal's latest `time`, `value` and `verdict` (0 is good) at each step."""
    news: dict[str, NDArray[np.bool_]]
    """Where that point is one that no earlier step has seen."""


class StepGrid:
    """The steps of a replay, and the readings that each of them sees."""

    def __init__(
        self, signals: Mapping[str, Series], period: float, form: TimeForm, on_change: Collection[str] = ()
    ) -> None:
        """`signals` are in the model's units. Those named in `on_change` stand until their next point."""
        self.signals = signals
        self.period = period
        self.form = form.fine_enough_for(period)
        self.on_change = {name for name in signals if name in on_change}
        self.notes: list[str] = []
        logged = {name: series for name, series in signals.items() if name not in self.on_change}
        first = (series.start for series in signals.values())
        self.start = min((series.start for series in logged.values()), default=max(first))
        self.end = max(series.end for series in signals.values())
        self._check_spans(logged)
        self._runs = self._step_numbers(logged)
        self._awaited = [series for series in logged.values() if self._keeps_step(series)]
        self.stale_after = {
            name: STALE_INTERVALS * series.spacing
            for name, series in logged.items()
            if 1.05 * period < series.spacing < inf
        }
        """For signals logged less often than the sensor steps: how long a point stands for the signal."""
        self._note_spacing_and_gaps(logged)

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def chunks(self) -> Iterator[Steps]:
        cursors = {name: Cursor(series) for name, series in self.signals.items()}
        seen = dict.fromkeys(self.signals, -inf)
        for times in self._times():
            points, news = {}, {}
            for name, cursor in cursors.items():
                latest = points[name] = cursor.latest(times + _SAME_TIME_SECONDS)
                recorded = latest["time"].copy()
                standing = np.isfinite(recorded) & (name in self.on_change)
                news[name] = standing | (recorded > np.append(seen[name], recorded[:-1]))
                seen[name] = recorded[-1]
                latest["time"] = np.where(standing | (times - recorded < _SAME_TIME_SECONDS), times, recorded)
            yield Steps(times, points, news)

    def blocks(self) -> Iterator[Rows]:
        for times, points, news in self.chunks():
            columns = {
                name: _column(times, points[name], news[name], series.verdicts)
                for name, series in self.signals.items()
            }
            yield Rows(times, columns)

    def frames(self) -> Iterator[Frame]:
        return chain.from_iterable(rows.frames() for rows in self.blocks())

    def _times(self) -> Iterator[NDArray[np.float64]]:
        cursors = [Cursor(series) for series in self._awaited]
        for run in self._runs:
            for first in run[::CHUNK_STEPS]:
                grid = self.start + self.period * np.arange(first, min(first + CHUNK_STEPS, run.stop))
                times = grid
                for cursor in cursors:
                    due = cursor.latest(grid + _JITTER_PERIODS * self.period)["time"]
                    times = np.where(due > times + _SAME_TIME_SECONDS, due, times)
                yield times

    def _keeps_step(self, series: Series) -> bool:
        """Whether a series is logged at the steps, give or take its jitter."""
        periods = series.spacing / self.period
        phase = (series.start - self.start) / self.period
        return 0.9 < periods < inf and max(abs(periods - round(periods)), abs(phase - round(phase))) < 0.1

    def _step_numbers(self, logged: Mapping[str, Series]) -> list[range]:
        """All steps, except those far into a very long gap in every signal."""
        spans: list[tuple[float, float]] = []
        for series in logged.values():
            edges = [series.start, *chain.from_iterable(series.gaps), series.end]
            spans += zip(edges[::2], edges[1::2], strict=True)
        runs = []
        first = 0
        reached = self.start
        for start, end in sorted(spans):
            if start - reached > _LONG_GAP_STEPS * self.period:
                runs.append(range(first, floor((reached - self.start) / self.period) + _STEPS_INTO_GAP))
                first = ceil((start - self.start) / self.period - _JITTER_PERIODS)
                self.notes.append(
                    f"no data from {self.form.text(reached)} to {self.form.text(start)}; "
                    f"no steps there after the first {_STEPS_INTO_GAP:,}"
                )
            reached = max(reached, end)
        return [*runs, range(first, floor((self.end - self.start) / self.period + _JITTER_PERIODS) + 1)]

    def _check_spans(self, logged: Mapping[str, Series]) -> None:
        lasting = {name: series for name, series in logged.items() if len(series) > 1}
        if not lasting:
            return
        if (spacing := min(series.spacing for series in lasting.values())) > _LONG_GAP_STEPS * self.period:
            raise InputError(
                f"the rows are {duration(spacing)} apart, and the period is {duration(self.period)}. "
                "Is a time mistyped, or does it count something else (--time-unit)?"
            )
        early = min(lasting, key=lambda name: lasting[name].end)
        late = max(lasting, key=lambda name: lasting[name].start)
        if lasting[early].end + lasting[early].spacing < lasting[late].start:
            raise InputError(
                f"{early} ends at {self.form.text(lasting[early].end)}, before {late} begins at "
                f"{self.form.text(lasting[late].start)}. Are the files of one run, and in one time zone? "
                "If a signal is stored only when it changes, name it with --on-change"
            )

    def _note_spacing_and_gaps(self, logged: Mapping[str, Series]) -> None:
        groups: dict[str, list[str]] = {}
        for name, series in logged.items():
            every = f"logged every {duration(series.spacing)}"
            remarks = []
            if name in self.stale_after:
                remarks.append(f"{every}; a value stands for up to {duration(self.stale_after[name])}")
            elif series.spacing < 0.6 * self.period:
                remarks.append(f"{every}; each step of {duration(self.period)} takes the latest value")
            lasts = self.stale_after.get(name, STALE_INTERVALS * self.period)
            gaps = [(self.start, series.start), *series.gaps, (series.end, self.end)]
            if gaps := [(start, end) for start, end in gaps if end - start > lasts]:
                start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
                remarks.append(
                    f"no values for {duration(end - start)} after {self.form.text(start)}"
                    + ", and in shorter gaps" * (len(gaps) > 1)
                    + "; if values are stored only on change, give --on-change"
                )
            for remark in remarks:
                groups.setdefault(remark, []).append(name)
        self.notes += [f"{', '.join(names)}: {remark}" for remark, names in groups.items()]


def _column(
    times: NDArray[np.float64], points: Points, news: NDArray[np.bool_], verdicts: Verdicts
) -> Column:
    codes = points["verdict"]
    is_plain = news & (codes == 0) & (points["time"] == times)
    if is_plain.all():
        return Column(points["value"])
    given = np.array([GIVEN[each.quality] for each in verdicts], dtype=np.int8)[codes]
    given[is_plain] = Given.NUMBER
    given[~news] = Given.NOTHING
    return Column(points["value"], given, points["time"], codes, [each.reason for each in verdicts])
