"""Runs independent jobs on the calling thread and a few worker threads.

Workers sleep when idle, and the caller runs every job that no worker has started, so cores that
are busy with other processes cost little. Neither jobs nor results depend on the thread count.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from itertools import batched

import numpy as np

# Work is counted in kernel factors, of about 1 ns each. Waking a thread takes tens of microseconds.
_WORK_PER_THREAD = 100_000
_MAX_THREADS = 16
_JOBS_PER_THREAD = 8


def get_thread_count() -> int:
    """Return the number of cores that this process may use, capped by OMP_NUM_THREADS."""
    cores = os.process_cpu_count() or 1
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(requested) if requested.isdecimal() else _MAX_THREADS))


@cache
def _get_executor(process_id: int) -> ThreadPoolExecutor:
    """Return one executor per `process_id`, since threads do not survive a fork."""
    return ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="gp")


def _start_workers(job: Callable[[], object], threads: int) -> list[Future[object]]:
    """Submit `job` to at most `threads` - 1 workers; the caller is the remaining thread."""
    futures = []
    if threads > 1:
        with suppress(RuntimeError):  # no thread can be started, so the caller runs every job
            for _ in range(min(threads, get_thread_count()) - 1):
                futures.append(_get_executor(os.getpid()).submit(job))
    return futures


def _join_workers(futures: list[Future[object]]) -> None:
    for future in futures:
        if not future.cancel():
            future.result()


def run_jobs(jobs: Iterable[Callable[[], object]], work: int) -> None:
    """Run every job, in any order; `work` is their total cost."""
    pending = deque(jobs)

    def drain_queue() -> None:
        while True:
            try:
                job = pending.popleft()
            except IndexError:
                return
            job()

    futures = _start_workers(drain_queue, min(len(pending), work // _WORK_PER_THREAD))
    try:
        drain_queue()
    finally:
        pending.clear()
        _join_workers(futures)


def map_parallel[Item, Output](
    function: Callable[[Item], Output], items: Sequence[Item]
) -> Iterator[Output]:
    """Yield `function(item)` in order, for long jobs, holding only one batch of results."""
    batch_size = _JOBS_PER_THREAD * get_thread_count()
    results: dict[int, Output] = {}

    def run_item(index: int) -> None:
        results[index] = function(items[index])

    for batch in batched(range(len(items)), batch_size, strict=False):
        run_jobs([partial(run_item, index) for index in batch], len(batch) * _WORK_PER_THREAD)
        yield from map(results.pop, batch)


def run_sweep(sweep: Callable[[np.ndarray], bool], work: int) -> None:
    """Run `sweep(progress)` on several threads, which claim work through the atomic counters."""
    job = partial(sweep, np.zeros(2, dtype=np.int64))
    futures = _start_workers(job, work // _WORK_PER_THREAD)
    if not job():
        _join_workers(futures)
