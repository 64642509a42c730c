"""Long-lived tasks: one that ends unasked is logged, counted and started again."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager
from math import inf
from typing import Any, Literal

from softgauge.host.clock import elapsed

log = logging.getLogger(__name__)

Job = Callable[[], Coroutine[Any, Any, None]]
Health = Literal["ok", "degraded", "failing"]

_FIRST_DELAY_SECONDS = 0.1
_LONGEST_DELAY_SECONDS = 5.0
_RECOVERY_SECONDS = 60.0
_ENDS_UNTIL_FAILING = 3
_CLEAN_UP_SECONDS = 3.0


class SupervisedTask:
    """One job, from its first start until it is asked to stop."""

    def __init__(self, name: str, job: Job, clock: Callable[[], float]) -> None:
        self.name = name
        self.restarts = 0
        self._job = job
        self._clock = clock
        self._ends_in_a_row = 0
        self._ended_at = -inf
        self._delay = _FIRST_DELAY_SECONDS
        self._restart: asyncio.TimerHandle | None = None
        self._start()

    @property
    def health(self) -> Health:
        if self._clock() - self._ended_at > _RECOVERY_SECONDS:
            return "ok"
        return "failing" if self._ends_in_a_row >= _ENDS_UNTIL_FAILING else "degraded"

    def release(self) -> asyncio.Task[None]:
        """Stop restarting the job, and return its task."""
        self._is_wanted = False
        if self._restart:
            self._restart.cancel()
        return self._task

    def _start(self) -> None:
        self._is_wanted = True
        self._task = asyncio.create_task(self._job(), name=self.name)
        self._task.add_done_callback(self._note_end)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        if not self._is_wanted:
            return
        if self.health == "ok":
            self._ends_in_a_row = 0
            self._delay = _FIRST_DELAY_SECONDS
        self._ends_in_a_row += 1
        self._ended_at = self._clock()
        self.restarts += 1
        if self._ends_in_a_row.bit_count() == 1:  # the 1st, 2nd, 4th ... so that the log is not flooded
            how = "was cancelled" if task.cancelled() else "failed" if error else "returned"
            log.error(
                "the task '%s' %s, and starts again (restart %d)",
                self.name,
                how,
                self.restarts,
                exc_info=error,
            )
        self._restart = asyncio.get_running_loop().call_later(self._delay, self._start)
        self._delay = min(2 * self._delay, _LONGEST_DELAY_SECONDS)


class Supervisor:
    """Keeps jobs running, and knows how each has fared."""

    def __init__(self, clock: Callable[[], float] = elapsed) -> None:
        self._clock = clock
        self._tasks: list[SupervisedTask] = []

    @property
    def restarted(self) -> list[SupervisedTask]:
        return [task for task in self._tasks if task.restarts]

    @property
    def health(self) -> Health:
        """That of the worst task."""
        found = {task.health for task in self.restarted}
        return "failing" if "failing" in found else "degraded" if "degraded" in found else "ok"

    @asynccontextmanager
    async def running(self, jobs: Mapping[str, Job]) -> AsyncIterator[None]:
        """Run the jobs, by name, for the length of an `async with`."""
        supervised = [SupervisedTask(name, job, self._clock) for name, job in jobs.items()]
        self._tasks += supervised
        try:
            yield
        finally:
            tasks = [each.release() for each in supervised]
            for _ in range(2):  # the second time for one that takes too long to clean up
                if unfinished := [task for task in tasks if task.cancel()]:
                    await asyncio.wait(unfinished, timeout=_CLEAN_UP_SECONDS)
