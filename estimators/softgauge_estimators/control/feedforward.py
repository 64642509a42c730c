"""Static and lead-lag compensation of one disturbance."""

from math import exp
from typing import Any

from softgauge_estimators.control.settings import FeedforwardSettings


def compensate(
    settings: FeedforwardSettings, memory: Any, disturbance: float, dt: float, period: float
) -> tuple[Any, float]:
    """The new memory and the amount to add to the output, which is zero at the start."""
    if memory is None:
        memory = {"origin": disturbance, "lagged": 0.0, "queue": [0.0] * round(settings.delay / period)}
    queue = [*memory["queue"], disturbance - memory["origin"]]
    change = queue.pop(0)
    # The lead acts on the lagged signal, so equal times cancel exactly.
    share = 1 - exp(-dt / settings.lag) if settings.lag else 1.0
    lagged = memory["lagged"] + share * (change - memory["lagged"])
    slope = (change - lagged) / settings.lag if settings.lag else (lagged - memory["lagged"]) / dt
    return {**memory, "lagged": lagged, "queue": queue}, settings.gain * (lagged + settings.lead * slope)
