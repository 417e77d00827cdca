"""Sending jobs to a `concurrent.futures` executor, as a few large tasks."""

import copy
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._backends.blas import serial_blas
from .._backends.remote import Parcel, sharing_cores
from .._backends.threads import OptionalThreads, usable_cores
from .._core.context import Context
from .._core.monitor import Monitor
from .._core.pairs import Failure, Pairs
from .._core.tolerance import Tolerance
from .._operators.base import Operator, Tally
from .._result import Sweep
from .job import Job

Solver = Callable[[Context, Job], Pairs]

# Every task carries the operator. A second one evens out the load, and halves what a crash loses.
_TASKS_A_WORKER = 2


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


@dataclass
class _Report:
    """What one job found, and what the caller's own monitor would have seen of it."""

    pairs: Pairs
    matvecs: int
    history: list[Sweep]
    methods: list[str]
    tol: Tolerance
    failure: Parcel | None


class _Task:
    """Some jobs, with one copy of the operator. Each has its own monitor, and fails alone."""

    def __init__(
        self, context: Context, jobs: list[Job], solve: Solver, sharers: int, forked: bool
    ) -> None:
        self._jobs, self._solve, self._sharers = jobs, solve, sharers
        self._op, self._forked = context.op, forked
        self._options = replace(context.options, executor=None, callback=None, diag=None, v0=None)
        self._tol, self._settings = copy.copy(context.tol), context.settings
        self._token = uuid.uuid4().hex
        self.abandoned = threading.Event()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"abandoned": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, abandoned=threading.Event())

    def __dask_tokenize__(self) -> str:
        """Spares Dask hashing the operator, and keeps it from reusing an earlier result."""
        return self._token

    def __call__(self) -> list[_Report]:
        op = _private_copy(self._op)
        with sharing_cores(self._sharers, self._forked), serial_blas(), np.errstate(under="ignore"):
            return [self._run(op, job) for job in self._jobs if not self.abandoned.is_set()]

    def _run(self, op: Operator, job: Job) -> _Report:
        op.tally = Tally()
        monitor = Monitor(op, self._options, [self._stop_if_abandoned])
        monitor.tol = copy.copy(self._tol)
        context = Context(op, job.target, self._options, self._settings, monitor)
        pairs = self._solve(context, job)
        error = monitor.interruption
        failure = None if error is None else Parcel(error, "a worker")
        seen = monitor.history, monitor.methods, monitor.tol
        return _Report(pairs, op.tally.matvecs, *seen, failure)

    def _stop_if_abandoned(self, _: Sweep) -> None:
        if self.abandoned.is_set():
            raise CancelledError


def _private_copy(op: Operator) -> Operator:
    """One that shares the entries, but no work space, with those of other threads."""
    own = copy.copy(op)
    own.backend = copy.copy(op.backend)
    own.release()
    return own


def farm_out(context: Context, jobs: list[Job], solve: Solver, executor: Any) -> list[Pairs]:
    """The pairs of each job. Never raises: the first exception is left with the monitor.

    A task that fails does not stop the others; Ctrl-C or an exception from a listener does.
    """
    op, monitor = context.op, context.monitor
    results = [Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED) for _ in jobs]
    running: dict[Future[list[_Report]], tuple[_Task, int]] = {}
    try:
        # A Dask client has `submit` too, but its futures are not the standard ones.
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        workers = worker_count(executor)
        sharers = min(workers, len(jobs)) if _on_this_machine(executor) else 1
        count = min(len(jobs), _TASKS_A_WORKER * workers)
        for first, end in pairwise(len(jobs) * i // count for i in range(count + 1)):
            task = _Task(context, jobs[first:end], solve, sharers, _forks(executor))
            running[_submit(executor, task)] = task, first
        for future in list(running):
            future.exception()  # waits
            for sweep in _collect(context, future, results, running.pop(future)[1]):
                monitor.announce(sweep)
    except (Exception, KeyboardInterrupt) as error:
        monitor.interruption = monitor.interruption or error
        for future, (task, _) in running.items():
            task.abandoned.set()
            future.cancel()
        for future, (_, first) in running.items():
            if future.done():
                monitor.history += _collect(context, future, results, first)
    return results


def _submit(executor: Any, task: _Task) -> Future[list[_Report]]:
    with warnings.catch_warnings():
        # Dask advises scattering the operator, but scattered data is lost with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return executor.submit(task)


def _collect(
    context: Context, future: Future[list[_Report]], results: list[Pairs], first: int
) -> list[Sweep]:
    """Put a done task's pairs in `results` from `first` on; return its sweeps, renumbered."""
    monitor, tally = context.monitor, context.op.tally
    try:
        reports = future.result()
    except Exception as error:
        monitor.interruption = monitor.interruption or _explained(error)
        return []
    results[first : first + len(reports)] = [report.pairs for report in reports]
    sweeps: list[Sweep] = []
    for report in reports:
        monitor.next_group()
        for sweep in report.history:
            number, matvecs = len(monitor.history) + len(sweeps) + 1, tally.matvecs + sweep.matvecs
            sweeps.append(replace(sweep, iteration=number, matvecs=matvecs, group=monitor.group))
        tally.matvecs += report.matvecs
        for method in report.methods:
            monitor.note_method(method)
        monitor.sweeps = len(report.history)
        monitor.most_sweeps = max(monitor.most_sweeps, monitor.sweeps)
        monitor.tol.merge(report.tol)
        if report.failure is not None:
            monitor.interruption = monitor.interruption or report.failure.error
    return sweeps


def _explained(error: Exception) -> Exception:
    if not (isinstance(error, pickle.PicklingError) or "pickle" in str(error)):
        return error
    advice = TypeError(
        f"the operator cannot be sent to another process ({error}); build it from functions or "
        "classes at the top level of a module, or use a thread pool or Dask"
    )
    advice.__cause__ = error
    return advice
