"""How well a loop held its set point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Performance(NamedTuple):
    iae: float
    """The integral of the error's size over time, in seconds."""
    peak: float
    overshoot: float
    """How far the error went the other way after the peak that an event caused."""
    settling: float | None
    """The longest time from an event until the error stayed within the band; None if it once did not."""
    travel: float
    """The sum of the actuator's moves."""


def performance(
    errors: Sequence[float], outputs: Sequence[float], period: float, events: Sequence[int], band: float
) -> Performance:
    """`events` are the steps at which something disturbed the loop."""
    overshoot = 0.0
    settling = 0.0
    settled = True
    for error in np.split(np.asarray(errors), [step for step in events if step]):
        peak = np.abs(error).argmax()
        back = float((-np.sign(error[peak]) * error[peak:]).max())
        if abs(error[peak]) > band and back > 1e-6 * band:  # less is rounding
            overshoot = max(overshoot, back)
        outside = np.flatnonzero(np.abs(error) > band)
        settling = max(settling, period * float(outside.max(initial=-1) + 1))
        settled &= bool(abs(error[-1]) <= band)
    sizes = np.abs(errors)
    travel = float(np.abs(np.diff(outputs)).sum())
    return Performance(
        period * float(sizes.sum()), float(sizes.max()), overshoot, settling if settled else None, travel
    )
