"""Independent jobs on the cores of this machine, or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from functools import partial
from typing import TypeVar

from softgauge.progress import Progress, quietly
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
    for index, outcome in (
        _on_cluster(attempt, jobs, scheduler) if scheduler else _here(attempt, jobs, workers)
    ):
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


def _here(
    work: Callable[[_Job], _Outcome], jobs: Sequence[_Job], workers: int
) -> Iterator[tuple[int, _Outcome]]:
    # Spawned, because a forked child would inherit the locks of polars' threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(work, job): index for index, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenExecutor:
        raise OperationError("a worker process died, perhaps for want of memory; try --jobs 1") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    work: Callable[[_Job], _Outcome], jobs: Sequence[_Job], scheduler: str
) -> Iterator[tuple[int, _Outcome]]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "softgauge[dask]"') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {scheduler!r} is not an address: {error}") from None
    except OSError:
        raise OperationError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
        except TimeoutError:
            raise OperationError(f"the Dask scheduler at {scheduler} has no workers") from None
        futures = {client.submit(work, job, pure=False): index for index, job in enumerate(jobs)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # a lost worker, or one without softgauge
                raise OperationError(
                    f"a job failed on the cluster: {type(error).__name__}: {error}"
                ) from None
