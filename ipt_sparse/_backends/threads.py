"""How many threads there are, and sharing work out among them. Their pool is in `_native`."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from .. import _native
from .cgroups import core_quota

T = TypeVar("T")

_MOST_THREADS = 1024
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


def allowed_threads() -> int:
    """Those that a kernel may use now."""
    return min(thread_count(), thread_limit.get() or _MOST_THREADS, _MOST_THREADS)


def in_threads(work: Callable[[int], T], count: int) -> list[T]:
    """`work` of 0 to `count`. It should spend its time in kernels or BLAS, which free the GIL."""
    threads = min(allowed_threads(), count)
    if threads < 2 or not _native.has_kernels() or sys.is_finalizing():
        return [work(number) for number in range(count)]
    results: list[Any] = [None] * count
    context = copy_context()  # which holds NumPy's settings for errors

    def run(number: int) -> None:
        results[number] = context.copy().run(work, number)

    _native.kernels.run_tasks(run, count, threads)
    return results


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
