"""Sending work to a `concurrent.futures` executor or a Dask client, as a few large tasks."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from .blas import serial_blas
from .remote import sharing_cores
from .threads import OptionalThreads, usable_cores

# Every task carries the operator. A second one evens out the load, and halves what a crash loses.
_TASKS_PER_WORKER = 2


class Remote:
    """A task that keeps to its share of the cores, and that a thread can be told to abandon."""

    sharers, forked = 1, False

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self.abandoned = threading.Event()

    def work(self) -> Any:
        raise NotImplementedError

    def __call__(self) -> Any:
        with sharing_cores(self.sharers, self.forked), serial_blas(), np.errstate(under="ignore"):
            return self.work()

    def stop_if_abandoned(self, *_: object) -> None:
        if self.abandoned.is_set():
            raise CancelledError

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"abandoned": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, abandoned=threading.Event())

    def __dask_tokenize__(self) -> str:
        """Spares Dask hashing the operator, and keeps it from reusing an earlier result."""
        return self._token


class Workers:
    """An executor that is to do `jobs` jobs, of which `sharers` run at once on this machine."""

    def __init__(self, executor: Any, jobs: int) -> None:
        # A Dask client has `submit` too, but its futures are not the standard ones.
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        workers = worker_count(self._executor)
        self.sharers = min(workers, jobs) if _on_this_machine(self._executor) else 1
        tasks = min(jobs, _TASKS_PER_WORKER * workers)
        self._shares = [
            slice(*ends) for ends in pairwise(jobs * i // tasks for i in range(tasks + 1))
        ]

    def run(self, task_for: Callable[[slice], Remote], collect: Callable[[int, Any], None]) -> None:
        """`collect` gets the number of each task's first job, and its result.

        A task that fails does not stop the others, but is raised in the end. Ctrl-C or an exception
        from `collect` stops them, once those that are done have been collected.
        """
        running: dict[Future[Any], tuple[Remote, int]] = {}
        failures = []
        try:
            for share in self._shares:
                task = task_for(share)
                task.sharers, task.forked = self.sharers, _forks(self._executor)
                running[self._submit(task)] = task, share.start
            for future in list(running):
                failure = future.exception()  # waits
                first = running.pop(future)[1]
                if failure is None:
                    collect(first, future.result())
                else:
                    failures.append(failure)
        except BaseException:
            for future, (task, _) in running.items():
                task.abandoned.set()
                future.cancel()
            for future, (_, first) in running.items():
                with suppress(Exception, KeyboardInterrupt):
                    if future.done():
                        collect(first, future.result())
            raise
        if failures:
            raise _explained(failures[0])

    def _submit(self, task: Remote) -> Future[Any]:
        with warnings.catch_warnings():
            # Dask advises scattering the operator, but scattered data is lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(task)  # type: ignore[no-any-return]


def worker_count(executor: Any) -> int:
    """The executor interface does not tell, so this knows the standard pools, MPI's and Dask's."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return max(1, sum(executor._client.nthreads().values()))
    count = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return count or len(usable_cores())


def _on_this_machine(executor: Any) -> bool:
    """Whether it starts threads or processes itself. Other workers may be anywhere."""
    starts_them = hasattr(executor, "_threads") or hasattr(executor, "_processes")
    return starts_them or isinstance(executor, OptionalThreads)


def _forks(executor: Any) -> bool:
    starter = getattr(executor, "_mp_context", None)
    return starter is not None and starter.get_start_method() == "fork"


def _explained(error: BaseException) -> BaseException:
    if not (isinstance(error, pickle.PicklingError) or "pickle" in str(error)):
        return error
    advice = TypeError(
        f"the operator cannot be sent to another process ({error}); build it from functions or "
        "classes at the top level of a module, or use a thread pool or Dask"
    )
    advice.__cause__ = error
    return advice
