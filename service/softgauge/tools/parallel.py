"""Independent jobs on the cores of this machine, or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, TypeVar

from softgauge.tools.progress import Progress, quietly
from softgauge_estimators.errors import InputError, OperationError

Failure = InputError | OperationError
_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")
_CONNECT_SECONDS = 10


def run_all(
    work: Callable[[_Job, Progress], _Outcome],
    jobs: Sequence[_Job],
    progress: Progress = quietly,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[_Outcome | Failure]:
    """The outcome of each job, in their order. One that fails gives its error and stops no other.

    `work` is a function at the top of a module; jobs and outcomes are pickled.
    """
    workers = min(workers or _cores(), len(jobs))
    if workers <= 1 and not scheduler:
        return [
            _attempt(work, job, partial(_numbered, progress, f" ({index} of {len(jobs)})" * (len(jobs) > 1)))
            for index, job in enumerate(jobs, 1)
        ]
    attempt, outcomes = partial(_attempt, work), {}
    stage = f"{len(jobs)} jobs on {scheduler or f'{workers} cores'}"
    progress(stage, 0)
    with Workers(workers, scheduler) as pool:
        for index, outcome in pool.outcomes(attempt, jobs):
            outcomes[index] = outcome
            progress(stage, len(outcomes) / len(jobs))
    return [outcomes[index] for index in range(len(jobs))]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _numbered(progress: Progress, number: str, stage: str, fraction: float) -> None:
    progress(stage + number, fraction)


def _attempt(
    work: Callable[[_Job, Progress], _Outcome], job: _Job, progress: Progress = quietly
) -> _Outcome | Failure:
    try:
        return work(job, progress)
    except (InputError, OperationError) as error:
        return error
    except OSError as error:
        return OperationError(str(error))


class Workers(ExitStack):
    """Processes or a cluster for as many rounds of jobs as a `with` block holds. They start when needed."""

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        super().__init__()
        self.count, self.scheduler = count or _cores(), scheduler

    def outcomes(
        self, work: Callable[[_Job], _Outcome], jobs: Sequence[_Job]
    ) -> Iterator[tuple[int, _Outcome]]:
        """The number and the outcome of each job, as they finish."""
        return self._on_cluster(work, jobs) if self.scheduler else self._here(work, jobs)

    def _here(self, work: Callable[[_Job], _Outcome], jobs: Sequence[_Job]) -> Iterator[tuple[int, _Outcome]]:
        try:
            futures = {self._pool.submit(work, job): index for index, job in enumerate(jobs)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenExecutor:
            raise OperationError("a worker process died, perhaps for want of memory; try --jobs 1") from None

    def _on_cluster(
        self, work: Callable[[_Job], _Outcome], jobs: Sequence[_Job]
    ) -> Iterator[tuple[int, _Outcome]]:
        futures = {self._client.submit(work, job, pure=False): index for index, job in enumerate(jobs)}
        import distributed

        for future in distributed.as_completed(futures, loop=self._client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # a lost worker, or one without softgauge
                raise OperationError(
                    f"a job failed on the cluster: {type(error).__name__}: {error}"
                ) from None

    @cached_property
    def _pool(self) -> ProcessPoolExecutor:
        # Spawned, because a forked child would inherit the locks of polars' threads.
        pool = ProcessPoolExecutor(self.count, multiprocessing.get_context("spawn"))
        self.callback(pool.shutdown, cancel_futures=True)
        return pool

    @cached_property
    def _client(self) -> Any:
        try:
            import distributed
        except ImportError:
            raise InputError('--scheduler needs Dask: pip install "softgauge[dask]"') from None
        try:
            client = distributed.Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise InputError(f"--scheduler: {self.scheduler!r} is not an address: {error}") from None
        except OSError:
            raise OperationError(f"no Dask scheduler answers at {self.scheduler}") from None
        self.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
        except TimeoutError:
            raise OperationError(f"the Dask scheduler at {self.scheduler} has no workers") from None
        return client
