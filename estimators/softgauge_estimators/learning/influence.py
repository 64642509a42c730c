"""What a learned model says about each input, in an engineer's terms."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from softgauge_estimators.learning.stored import LearnedInput
from softgauge_estimators.model.kernel import Array

_EARLY_SHARE = 0.15
_LATE_SHARE = 1 - 1 / math.e
_POINTS = 2_000


class Influence(NamedTuple):
    """The first-order response with a dead time that is closest to an input's. Times are in seconds."""

    gain: float
    peak: float
    """The largest value of the step response. It differs from the gain where that overshoots or turns."""
    dead_time: float
    lag: float


def step_response(learned: LearnedInput) -> tuple[Array, Array]:
    """Times from the end of the dead time until it has settled, and the linear response to a unit step."""
    stages = np.arange(1, len(learned.gains))
    lags = np.linspace(0, 5 + 2 * len(stages), _POINTS)
    response = learned.gains[0] + gammainc(stages, lags[:, None]) @ learned.gains[1:]
    return learned.dead_time + lags * learned.lag, response


def influence(learned: LearnedInput) -> Influence:
    """From the times at which the response passes two shares of its peak."""
    times, response = step_response(learned)
    peak = float(response[np.abs(response).argmax()])
    early, late = (
        float(times[np.argmax(response * peak >= share * peak**2)]) for share in (_EARLY_SHARE, _LATE_SHARE)
    )
    lag = (late - early) / (1 + math.log(1 - _EARLY_SHARE))
    dead_time = max(late - lag, learned.dead_time)
    return Influence(sum(learned.gains), peak, dead_time, late - dead_time)
