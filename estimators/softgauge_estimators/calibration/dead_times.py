"""Fitting dead times. A sensor delays by whole periods, so the search is over whole numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from softgauge_estimators.calibration.problem import Part, Problem
from softgauge_estimators.calibration.results import Fitted
from softgauge_estimators.calibration.search import Optimum, minimise
from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.system import System

_INTERVAL_COST = 1.92
"""The rise of the cost at the ends of a 95 % interval."""
_LONGEST_SHARE = 0.2
"""Of the longest segment: no dead time is looked for further than this from the declared one."""
_SCAN_RATIO = 1.3
_REFIT_ITERATIONS = 6
_MOST_ROUNDS = 3


def fit_dead_times(
    problem: Problem,
    optimum: Optimum,
    unknowns: Sequence[Unknown],
    period: float,
    tell: Callable[[float], None],
) -> tuple[Optimum, list[Fitted]]:
    """One at a time, with all else fitted again at each value. The problem's data is left lined up so."""
    lined_up = list(problem.parts)
    shifts = dict.fromkeys([each.subject for each in unknowns], 0)
    furthest = max(1, int(_LONGEST_SHARE * max(len(part.segment.times) for part in lined_up)))

    def shift(name: str, steps: int) -> None:
        shifts[name] = steps
        problem.parts = [_shifted_part(problem.system, part, shifts, period) for part in lined_up]

    found: dict[str, Fitted] = {}
    for _ in range(_MOST_ROUNDS if len(unknowns) > 1 else 1):
        before = dict(shifts)
        for index, each in enumerate(unknowns):
            tell(index / len(unknowns))
            declared = round(each.start / period)
            allowed = range(max(-declared, -furthest), furthest + 1)
            profile = _Profile(problem, lambda steps, name=each.subject: shift(name, steps), allowed)  # type: ignore[misc]
            best, low, high = profile.search(shifts[each.subject], optimum)
            optimum = profile.optima[best]
            shift(each.subject, best)
            ends = max(declared + low - 0.5, 0) * period, (declared + high + 0.5) * period
            value = (declared + best) * period if best else each.start
            found[each.subject] = Fitted(
                each, value, (ends[1] - ends[0]) / 4, *ends, determined=high < furthest, kept=not best
            )
        if shifts == before:
            break
    return optimum, list(found.values())


class _Profile:
    """The least cost at each shift of one signal."""

    def __init__(self, problem: Problem, shift: Callable[[int], None], allowed: range) -> None:
        self._problem = problem
        self._shift = shift
        self._allowed = allowed
        self.optima: dict[int, Optimum] = {}

    def search(self, start: int, optimum: Optimum) -> tuple[int, int, int]:
        """The best shift, and the ends of its interval. It is 0 unless the data speaks against that."""
        self.optima[start] = optimum
        best = min(start, self._scanned(optimum), key=self._cost)
        stride = 1
        while stride:
            nearby = [each for each in (best - stride, best + stride) if each in self._allowed]
            better = min([best, *nearby], key=self._cost)
            has_gained = self._cost(better) < self._cost(best) - _INTERVAL_COST / 10
            best = better if has_gained else best
            stride = 2 * stride if has_gained else stride // 2
        limit = self._cost(best) + _INTERVAL_COST
        low, high = (self._last_within(best, end, limit) for end in (self._allowed[0], self._allowed[-1]))
        return (0 if low <= 0 <= high and self._cost(0) < limit else best), low, high

    def _scanned(self, optimum: Optimum) -> int:
        """The best of widely spread shifts with all else as it is, since the cost can have several minima."""
        count = int(np.log(len(self._allowed)) / np.log(_SCAN_RATIO)) + 1
        sizes = np.unique(np.rint(_SCAN_RATIO ** np.arange(count))).astype(int).tolist()

        def cost(steps: int) -> float:
            self._shift(steps)
            return self._problem.cost(optimum.position)

        tried = [0, *(sign * size for size in sizes for sign in (-1, 1))]
        return min((each for each in tried if each in self._allowed), key=cost)

    def _last_within(self, best: int, end: int, limit: float) -> int:
        """To within a factor of two in its distance from the best."""
        inside, distance = best, 1
        while inside != end:
            tried = min(best + distance, end) if end > best else max(best - distance, end)
            if self._cost(tried) > limit:
                return tried - 1 if end > best else tried + 1
            inside = tried
            distance *= 2
        return end

    def _cost(self, steps: int) -> float:
        if steps not in self.optima:
            nearest = self.optima[min(self.optima, key=lambda each: abs(each - steps))]
            self._shift(steps)
            try:
                self.optima[steps] = minimise(self._problem, nearest.position, most=_REFIT_ITERATIONS)
            except DivergenceError:
                return np.inf
        return self.optima[steps].evaluation.cost


def _shifted_part(system: System, part: Part, shifts: dict[str, int], period: float) -> Part:
    """With these signals' dead times longer by so many periods. A row keeps the time of its state."""
    segment: Segment = part.segment
    times = segment.times
    inputs = segment.inputs.copy()
    observed = segment.observed.copy()
    for column, each in enumerate(system.inputs):
        earlier = np.searchsorted(times, times - (shifts.get(each.name, 0) - 0.5) * period) - 1
        inputs[:, column] = inputs[np.maximum(earlier, 0), column]
    for column, meter in enumerate(system.measurements):
        if steps := shifts.get(meter.name):
            wanted = times + steps * period
            later = np.minimum(np.searchsorted(times, wanted - period / 2), len(times) - 1)
            is_there = np.abs(times[later] - wanted) <= period / 2
            observed[:, column] = np.where(is_there, observed[later, column], np.nan)
    # Readings that fall off the ends must not count as a gain or a loss.
    counts = [np.maximum(np.isfinite(each).sum(axis=0), 1) for each in (segment.observed, observed)]
    return part._replace(
        segment=replace(segment, inputs=inputs, observed=observed, weights=counts[0] / counts[1])
    )
