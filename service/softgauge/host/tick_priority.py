"""Other threads stand aside for the ticks of the fastest sensor.

Python hands its interpreter lock to no thread in particular, so under load the loop may wait many turns for
it. There is one such lock in a process, and so one such priority.
"""

import math
import time

_LEAD, _MOST_OF_A_PERIOD = 0.003, 0.2
_PATIENCE, _NAP = 0.01, 0.0005

_closed = math.inf, math.inf, math.inf
"""From when others wait, the tick, and until when at the most."""


def claim(wait: float, period: float) -> None:
    """The next tick is `wait` seconds from now. This lets go of the last one."""
    global _closed
    tick = time.monotonic() + wait
    _closed = tick - min(_LEAD, _MOST_OF_A_PERIOD * period), tick, tick + min(_PATIENCE, period / 2)


def give_way() -> None:
    """For other threads, between pieces of work: if a tick is near, sleep until its step is done."""
    start, tick, end = claimed = _closed
    while start <= (now := time.monotonic()) < end and claimed is _closed:
        time.sleep(max(tick - now, 0) + _NAP)
