"""Run many independent jobs, here or on any executor, and show the progress of long work."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import cache, partial
from typing import TypeVar

import numpy as np

from kpwidgets.base.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Item = TypeVar("Item")

# How many jobs an executor is handed at once. The limit bounds the memory of waiting jobs and
# their outcomes. Its value is a rule of thumb, and changes no result.
_MAX_JOBS_IN_FLIGHT = 256
# Larger than the temporary arrays of any inner loop, and under glibc's ceiling of 32 MiB.
_LARGE_BLOCK_BYTES = 16 * 2**20


@cache
def keep_freed_memory() -> None:
    """Let the C library reuse the memory of temporary arrays. Heavy work calls this as it starts.

    On Linux, glibc hands each large array back to the system when it is freed, and the system must
    then clear new pages for the next. It stops doing so for arrays smaller than the largest that it
    has freed (see "dynamic mmap threshold" in ``man mallopt``). So we make and free one large
    array, once. It is never touched, and takes no memory. Without it, extraction, simulation and
    imaging take a third to two thirds longer.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


def map_in_order(
    work: Callable[[Job], Outcome],
    jobs: Iterable[Job],
    executor: Executor | None,
    if_lost: Callable[[Job, Exception], Outcome] | None = None,
) -> Iterator[Outcome]:
    """Run `work` on each job, and yield the outcomes in the order of the jobs.

    An error or an interrupt cancels the jobs that have not begun.

    Parameters
    ----------
    work : callable
        Takes one job and returns its outcome. A pool of processes must be able to pickle it.
    jobs : iterable
        The argument of each call.
    executor : concurrent.futures.Executor, dask.distributed.Client or None
        Where to run the jobs. None runs them here, one after another.
    if_lost : callable, optional
        Takes a job that the executor failed to finish and the error, and returns an outcome to
        stand in for it. By default the error is raised.

    Yields
    ------
    object
        Each job's outcome.
    """
    if executor is None:
        yield from map(work, jobs)
        return
    if hasattr(executor, "get_executor"):  # a dask Client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")

    waiting: deque[tuple[Job, Future[Outcome]]] = deque()

    def wait_for_oldest() -> Outcome:
        job, future = waiting.popleft()
        try:
            return future.result()
        except Exception as error:
            if if_lost is None:
                raise
            return if_lost(job, error)

    try:
        for job in jobs:
            # We submit one callable, since dask would take apart and rebuild its arguments.
            future = _submit(executor, partial(work, job))
            waiting.append((job, future))
            if len(waiting) >= _MAX_JOBS_IN_FLIGHT:
                yield wait_for_oldest()
        while waiting:
            yield wait_for_oldest()
    finally:
        for _, future in waiting:
            future.cancel()


def _submit(executor: Executor, work: Callable[[], Outcome]) -> Future[Outcome]:
    """Submit a job. If the executor is broken, return a future that holds the error."""
    try:
        return executor.submit(work)
    except BrokenExecutor as error:
        failed: Future[Outcome] = Future()
        failed.set_exception(error)
        return failed


def progress_bar(items: Iterable[Item], what: str, total: int | None, show: bool) -> Iterable[Item]:
    """Wrap `items` in a bar that appears only if the work takes more than a second.

    Parameters
    ----------
    items : iterable
        The steps of the work.
    what : str
        The bar's label.
    total : int or None
        The number of items. None takes their length, if they have one.
    show : bool
        Whether to draw the bar at all.

    Returns
    -------
    iterable
        The same items.
    """
    if not show:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=what, total=total, delay=1, leave=False)
