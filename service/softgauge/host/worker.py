"""A thread for work that must not hold up the loop."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Does its jobs in order. Unlike an executor's, its thread cannot keep the process from ending."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._began: float | None = None
        threading.Thread(target=self._work, name=name, daemon=True).start()

    @property
    def waiting(self) -> int:
        return self._jobs.qsize()

    @property
    def busy_for(self) -> float:
        """Seconds that the present job has taken so far."""
        began = self._began
        return 0.0 if began is None else time.monotonic() - began

    async def do(self, job: Callable[[], T]) -> T:
        future: Future[T] = Future()
        self._jobs.put((future, job))
        return await asyncio.wrap_future(future)

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                self._began = time.monotonic()
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)
                except BaseException as error:  # such as `sys.exit()` in a model, which would end the thread
                    future.set_exception(RuntimeError(repr(error)))
                self._began = None
