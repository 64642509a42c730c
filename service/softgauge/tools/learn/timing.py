"""The sensor's period and the laboratory's schedule, from the options or else from the data."""

import re
from collections.abc import Sequence

import numpy as np

from softgauge.tools.learn.request import LearningRequest
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.time_form import duration
from softgauge_estimators.errors import InputError
from softgauge_estimators.learning.validation import Indices
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.units import seconds

_ON_GRID_SHARE = 0.9
_JITTER_PERIODS = 0.2
_FINEST_DIVISION = 8
_DENSE_REFERENCES = 500
_ASSUMED_STRIDE = 10
_ROWS = re.compile(r"\s*(\d+)\s*(rows?)?\s*")


def period_of(request: LearningRequest, tags: Sequence[Series]) -> float:
    """The usual tag's spacing, or for uneven rows the largest part of it on whose multiples they fall."""
    if request.period:
        if (period := _seconds("--period", request.period)) <= 0:
            raise InputError("--period: must be more than zero")
        return period
    usual = sorted(tags, key=lambda each: each.spacing)[(len(tags) - 1) // 2]
    intervals = np.diff(next(usual.blocks())["time"])
    spacing = float(np.quantile(intervals, 0.5, method="lower"))
    for parts in range(1, _FINEST_DIVISION + 1):
        period = _tidy(spacing / parts)
        steps = intervals / period
        is_on_grid = (np.abs(steps - steps.round()) < _JITTER_PERIODS) & (steps > 0.5)
        if is_on_grid.mean() >= _ON_GRID_SHARE:
            break
    return period


def _tidy(period: float) -> float:
    """A logger that is meant to run every minute shows 59.98 s."""
    unit = next((unit for unit in (86400.0, 3600.0, 60.0) if period > 0.99 * unit), 1.0)
    rounded = float(f"{period / unit:.2g}") * unit
    return round(rounded if abs(rounded / period - 1) < 0.005 else period, 6)


def schedule_of(
    request: LearningRequest, period: float, steps: Indices, delays: Array, notes: list[str]
) -> tuple[float, float]:
    """The steps from one sample to the next, and until its report. `delays` are the references' own."""
    spacing = max(float(np.median(np.diff(steps))), 1.0) if len(steps) > 1 else 1.0
    every = spacing
    if request.sample_every:
        every = max(_steps("--sample-every", request.sample_every, period, notes), spacing)
    elif spacing == 1 and len(steps) >= _DENSE_REFERENCES and not request.samples:
        every = _ASSUMED_STRIDE
        notes.append(
            f"every row has a reference; assumed a sample every {duration(every * period)} once the sensor "
            "runs. Give --sample-every and --sample-delay if the laboratory differs"
        )
    if request.sample_delay:
        return every, _steps("--sample-delay", request.sample_delay, period, notes)
    return every, float(np.median(delays)) / period if len(delays) else 0.0


def _steps(option: str, text: str, period: float, notes: list[str]) -> float:
    """A bare number is seconds, as everywhere, unless that would be less than one row."""
    rows = _ROWS.fullmatch(text)
    if rows and rows[2]:
        return float(rows[1])
    if rows and 0 < int(rows[1]) < period:
        notes.append(f"{option} {text} is taken to count rows, which are {duration(period)} apart")
        return float(rows[1])
    if (length := _seconds(option, text)) < 0:
        raise InputError(f"{option}: must not be negative")
    return length / period


def _seconds(option: str, text: str) -> float:
    try:
        return seconds(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
