"""Where a learned function can be trusted after a fit."""

import math
from collections.abc import Sequence

import numpy as np

from softgauge_estimators.calibration.problem import Problem
from softgauge_estimators.model.declarations import Range

_MARGIN_SHARE = 0.05


def covered_ranges(problem: Problem) -> dict[str, dict[str, Range]]:
    """For each fitted function and argument: what this data covers, and what earlier data did."""
    fitted = {each.name for each in problem.unknowns}
    return {
        name: {
            argument: _joined(
                [span for each in problem.screenings if (span := each.covered(argument))],
                function.ranges[argument],
                (points[0], points[-1]),
            )
            for argument, points in function.points.items()
        }
        for name, function in problem.system.model.functions.items()
        if not fitted.isdisjoint(function.parameters)
    }


def _joined(spans: Sequence[Range], earlier: Range, whole: Range) -> Range:
    """An `earlier` range that is the `whole` one of the points does not come from data."""
    if not spans:
        return earlier
    margin = _MARGIN_SHARE * np.ptp(spans)
    ends = [np.min(spans) - margin, np.max(spans) + margin, *(earlier if earlier != whole else ())]
    decimals = 3 - math.floor(math.log10(whole[1] - whole[0]))
    low, high = np.clip(np.round([min(ends), max(ends)], decimals), *whole).tolist()
    return low, high
