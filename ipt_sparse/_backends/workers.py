"""The parallel map: jobs on a `concurrent.futures` executor or a Dask client, as a few tasks."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from .blas import serial_blas
from .remote import Parcel, sharing_cores
from .threads import OptionalThreads, usable_cores

# Every task carries the operator. A second one evens out the load, and halves what a crash loses.
_TASKS_PER_WORKER = 2


class Job(Protocol):
    """It keeps in itself what it finds, as far as it gets, and travels back with that."""

    def run(self, shared: Any, stop_if_abandoned: Callable[..., None]) -> None: ...


J = TypeVar("J", bound=Job)


def parallel_map(executor: Any, shared: Any, jobs: list[J]) -> Generator[J, None, None]:
    """Run the jobs, put each that comes back in its place in the list, and yield it.

    A job that fails does not stop other tasks, but its exception is raised in the end. Ctrl-C, or
    closing the iterator, stops them; those that are done still reach the list.
    """
    executor = _standard(executor)
    count = min(len(jobs), _TASKS_PER_WORKER * worker_count(executor))
    cores = sharers(executor, len(jobs)), _forks(executor)
    running: dict[Future[Any], tuple[_Task, slice]] = {}
    failures = []
    try:
        for ends in pairwise(len(jobs) * i // count for i in range(count + 1)):
            task = _Task(shared, jobs[slice(*ends)], *cores)
            with warnings.catch_warnings():
                # Dask advises scattering the operator, but scattered data is lost with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                running[executor.submit(task)] = task, slice(*ends)
        for future, (_, share) in running.items():
            if (failure := future.exception()) is not None:  # waits
                failures.append(_explained(failure))
                continue
            jobs[share], parcel = future.result()
            failures += [parcel.error] if parcel else []
            yield from jobs[share]
    except BaseException:
        for future, (task, share) in running.items():
            task.abandoned.set()
            with suppress(Exception, KeyboardInterrupt):
                if not future.cancel() and future.done():
                    jobs[share] = future.result()[0]
        raise
    if failures:
        raise failures[0]


class _Task:
    """It keeps to its share of the cores, and a thread can be told to abandon it."""

    def __init__(self, shared: Any, jobs: list[Any], sharers: int, forked: bool) -> None:
        self._shared, self._jobs, self._cores = shared, jobs, (sharers, forked)
        self._token = uuid.uuid4().hex
        self.abandoned = threading.Event()

    def __call__(self) -> tuple[list[Any], Parcel | None]:
        with sharing_cores(*self._cores), serial_blas(), np.errstate(under="ignore"):
            try:
                for job in self._jobs:
                    self._stop_if_abandoned()
                    job.run(self._shared, self._stop_if_abandoned)
            except (Exception, KeyboardInterrupt) as error:
                return self._jobs, Parcel(error, "a worker")
        return self._jobs, None

    def _stop_if_abandoned(self, *_: object) -> None:
        if self.abandoned.is_set():
            raise CancelledError

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"abandoned": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, abandoned=threading.Event())

    def __dask_tokenize__(self) -> str:
        """Spares Dask hashing the operator, and keeps it from reusing an earlier result."""
        return self._token


def _standard(executor: Any) -> Any:
    """A Dask client has `submit` too, but its futures are not the standard ones."""
    return executor.get_executor() if hasattr(executor, "get_executor") else executor


def sharers(executor: Any, jobs: int) -> int:
    """How many of so many jobs run at once on this machine."""
    executor = _standard(executor)
    return min(worker_count(executor), jobs) if _on_this_machine(executor) else 1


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
