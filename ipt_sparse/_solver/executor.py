"""Running the jobs of a solve on an executor, and merging what they report."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._backends.remote import Parcel
from .._backends.workers import Remote, Workers
from .._iteration.context import Context
from .._iteration.monitor import Monitor
from .._iteration.pairs import Failure, Pairs
from .._iteration.tolerance import Tolerance
from .._operators.base import Operator, Tally
from .._result import Sweep
from .job import Job

Solver = Callable[[Context, Job], Pairs]


@dataclass
class _Report:
    """What one job found, and what the caller's own monitor would have seen of it."""

    pairs: Pairs
    matvecs: int
    history: list[Sweep]
    methods: list[str]
    tol: Tolerance
    failure: Parcel | None


class _Task(Remote):
    """Some jobs, with one copy of the operator. Each has its own monitor, and fails alone.

    They get no price for a hand-over: that would replace the whole solve, not one group of it.
    """

    def __init__(self, context: Context, jobs: list[Job], solve: Solver) -> None:
        super().__init__()
        self._op, self._jobs, self._solve = context.op, jobs, solve
        unneeded: Any = dict.fromkeys(("executor", "callback", "diag", "v0", "OPinv"))
        self._options = replace(context.options, **unneeded)
        self._tol, self._settings = copy.copy(context.tol), context.settings
        self._far = context.far_from_diagonal

    def work(self) -> list[_Report]:
        op = self._op.private_copy()
        return [self._run(op, job) for job in self._jobs if not self.abandoned.is_set()]

    def _run(self, op: Operator, job: Job) -> _Report:
        op.tally = Tally()
        monitor = Monitor(op, self._options, [self.stop_if_abandoned])
        monitor.tol = copy.copy(self._tol)
        context = Context(op, job.target, self._options, self._settings, monitor)
        pairs = self._solve(replace(context, far_from_diagonal=self._far), job)
        error = monitor.interruption
        failure = None if error is None else Parcel(error, "a worker")
        seen = monitor.history, monitor.methods, monitor.tol
        return _Report(pairs, op.tally.matvecs, *seen, failure)


def farm_out(context: Context, jobs: list[Job], solve: Solver, executor: Any) -> list[Pairs]:
    """The pairs of each job. Never raises: the first exception is left with the monitor."""
    op, monitor = context.op, context.monitor
    results = [Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED) for _ in jobs]
    try:
        Workers(executor, len(jobs)).run(
            lambda share: _Task(context, jobs[share], solve), partial(_collect, context, results)
        )
    except (Exception, KeyboardInterrupt) as error:
        monitor.interruption = monitor.interruption or error
    return results


def _collect(context: Context, results: list[Pairs], first: int, reports: list[_Report]) -> None:
    """Put a task's pairs in `results` from `first` on, and announce its sweeps, renumbered."""
    monitor, tally = context.monitor, context.op.tally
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
    for sweep in sweeps:
        monitor.announce(sweep)
