"""Passes of the Kalman filter over a segment, and their derivatives by the unknowns.

A derivative is the difference from a pass with one unknown moved a little. That pass takes the same sub-steps
as the first, so the difference is smooth (internal numerical differentiation; Bock, 1981).
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from softgauge_estimators.calibration.equations import FitEquations, PassValues
from softgauge_estimators.calibration.filter_routine import BLOCK_ROWS, PLAN_COLUMNS, filter_routine
from softgauge_estimators.calibration.schedule import Visits
from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.native.routine import Routine


class FilterFailedError(DivergenceError):
    """Its arguments are the segment's row at which the filter failed, and the last finite state."""

    def __str__(self) -> str:
        return "the equations have no finite solution"


@lru_cache(maxsize=4)
def filter_for(equations: FitEquations) -> "Filter":
    return Filter(equations)


class Filter:
    """It compiles the method for stiff equations only once a step has needed it."""

    def __init__(self, equations: FitEquations) -> None:
        self._equations = equations
        self._has_met_stiffness = False

    def run(
        self,
        segment: Segment,
        visits: Visits,
        trial: PassValues,
        moved: Sequence[tuple[PassValues, float]] = (),
    ) -> tuple[Array, Array]:
        """The innovations and their variances, by step and column of the segment.

        The first axis has the values, then the derivative for each trial that is `moved` by a distance.
        """
        rows = self._rows(segment, visits)
        columns = segment.observed.shape[1]
        plain = self._pass(trial, rows, np.zeros((len(rows), PLAN_COLUMNS)), visits)
        plan = np.ascontiguousarray(plain[:, 2 * columns :])
        found = np.zeros((1 + len(moved), len(segment.times), 2 * columns))
        scored = np.flatnonzero(visits.is_scored)
        found[0] = plain[scored, : 2 * columns]
        for index, (other, distance) in enumerate(moved, 1):
            try:
                found[index] = (
                    self._pass(other, rows, plan, visits)[scored, : 2 * columns] - found[0]
                ) / distance
            except FilterFailedError:  # at the edge of where the equations hold there is no slope
                continue
        return found[:, :, :columns], found[:, :, columns:]

    def _rows(self, segment: Segment, visits: Visits) -> Array:
        """As the routine takes them, filled up to whole blocks."""
        at, before = visits.rows, np.maximum(visits.rows - 1, 0)
        observed = segment.observed[at]
        stated = np.zeros_like(observed)
        stated[:, self._equations.measurements :] = segment.stated_sds[at]
        used = np.isfinite(observed)
        used[:, self._equations.measurements :] = visits.is_fed
        dts = segment.times[at] - segment.times[before]
        inputs = segment.inputs
        rows = np.column_stack(
            [dts, inputs[before], inputs[at], observed, stated, used, visits.loads, visits.saves]
        )
        return np.pad(rows, ((0, -len(rows) % BLOCK_ROWS), (0, 0)))

    def _pass(self, trial: PassValues, rows: Array, plan: Array, visits: Visits) -> Array:
        routine = self._stiff if self._has_met_stiffness else self._explicit
        memory = np.tile(np.concatenate([trial.x, trial.covariance.ravel(), [0.0]]), 2)
        blocks = []
        for first in range(0, len(rows), BLOCK_ROWS):
            block = slice(first, first + BLOCK_ROWS)
            count = min(len(visits.rows) - first, BLOCK_ROWS)
            output = routine(count, trial.constants, memory, rows[block].ravel(), plan[block].ravel())
            memory = output[1 : 1 + len(memory)]
            blocks.append(output[1 + len(memory) :].reshape(BLOCK_ROWS, -1))
            if output[0]:
                continue
            failed = int(np.isfinite(blocks[-1].sum(axis=1)).argmin())
            if np.isnan(blocks[-1][failed, -PLAN_COLUMNS]) and not self._has_met_stiffness:
                self._has_met_stiffness = True
                return self._pass(trial, rows, plan, visits)
            raise FilterFailedError(int(visits.rows[first + failed]), memory[: len(trial.x)])
        return np.concatenate(blocks)

    @cached_property
    def _explicit(self) -> Routine:
        return filter_routine(self._equations, stiff=False)

    @cached_property
    def _stiff(self) -> Routine:
        return filter_routine(self._equations, stiff=True)
