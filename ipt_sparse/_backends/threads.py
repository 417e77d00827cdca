"""The one thread pool on which every compiled kernel runs.

Numba's own `parallel=True` is not used: depending on the threading layer that it finds, it
aborts the process when two threads call it at once, or after a fork.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from .cgroups import core_quota

# Set while MPI ranks or the workers of a pool share the cores.
thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def usable_cores() -> set[int]:
    """Under a CPU quota, only as many of them as it keeps busy."""
    if hasattr(os, "sched_getaffinity"):
        return set(sorted(os.sched_getaffinity(0))[: core_quota()])
    return set(range(os.cpu_count() or 1))


@cache
def thread_count() -> int:
    """The cores that this process may use, or fewer if the usual variables say so."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    return len(usable_cores())


class OptionalThreads(Executor):
    """A thread pool that works in the caller's thread when it can have no other.

    Once the main thread has ended, Python's own pool takes no work and cannot even be imported.
    """

    def __init__(self, count: int) -> None:
        self.num_workers = count
        self._pool: Executor | None = None
        with suppress(RuntimeError):
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(count, thread_name_prefix="ipt_sparse")

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        # A pool that fails to start a thread has queued the work already, and may yet run it.
        claim = threading.Lock()

        def run() -> None:
            if claim.acquire(blocking=False) and future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        if self._pool is not None:
            try:
                self._pool.submit(run)
                return future
            except RuntimeError:
                self._pool.shutdown(wait=False)  # or its queue would grow for ever
        run()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait)


@cache
def _pool() -> OptionalThreads:
    return OptionalThreads(max(1, thread_count() - 1))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_chunks(kernel: Callable[..., Any], n_chunks: int, *args: Any) -> None:
    """Call `kernel(first, last, *args)` so that the calls cover chunks 0 to `n_chunks` once.

    Kernels keep one partial sum a chunk, so results do not depend on the number of threads.
    """
    threads = max(1, min(thread_count(), thread_limit.get() or n_chunks, n_chunks))
    edges = [n_chunks * i // threads for i in range(threads + 1)]
    others = [_pool().submit(kernel, edges[i], edges[i + 1], *args) for i in range(1, threads)]
    try:
        kernel(edges[0], edges[1], *args)
    finally:
        wait(others)
    for other in others:
        other.result()
