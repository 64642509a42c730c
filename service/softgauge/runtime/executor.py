"""Where a sensor's work runs: on the event loop while it is quick, and on a thread once it is not."""

from collections.abc import Callable
from typing import TypeVar

from softgauge.host.worker import Worker

T = TypeVar("T")

_SLOW_STEP_SECONDS = 0.01
"""A sensor whose steps take this much processor time on average moves to a thread."""


class SensorExecutor:
    """Runs the jobs of one sensor. `find_worker` gives its thread, should it need one."""

    def __init__(self, find_worker: Callable[[], Worker], *, is_slow: bool) -> None:
        self._find_worker = find_worker
        self._worker = find_worker() if is_slow else None
        self._mean_seconds = 0.0

    async def call(self, job: Callable[[], T]) -> T:
        if not self._worker and self._mean_seconds > _SLOW_STEP_SECONDS:
            self._worker = self._find_worker()
        return await self._worker.do(job) if self._worker else job()

    def note_step(self, seconds: float) -> None:
        # Capped, so that one long step, such as the first, does not count for many.
        self._mean_seconds += 0.1 * (min(seconds, 4 * _SLOW_STEP_SECONDS) - self._mean_seconds)
