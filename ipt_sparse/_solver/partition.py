"""Solving many pairs in groups, so that time and memory grow only linearly with k."""

from collections.abc import Callable
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._backends.threads import OptionalThreads, thread_count
from .._iteration.dense import suits_lapack
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._problem.record import Kept, Record
from .._problem.targets import Part
from .._problem.tolerance import Tolerance
from .subspace import rows_of_one_state, solve_group

# Below this, the overlaps of the windows outweigh any gain.
_LEAST_WIDTH = 16
# The best ratio of a narrow group's work on rows to its time in Python, overlaps considered.
_WORK_OVER_OVERHEAD = 6
# An executor gets at least this many groups, of at least this many columns.
_LEAST_SHARED_OUT = 4


def solve_in_groups(problem: Problem, width: int = 0, patient: bool = True) -> Pairs:
    """Unless it is `patient`, a group that stalls ends the work."""
    op, target, width = problem.op, problem.target, width or _group_width(problem)
    split = target.split(op, problem.tol, problem.start, width) if width < target.count else None
    if split is None:
        return solve_group(problem)
    problem.note_scale_of(target.nearest_rows(op.backend, op.diagonal, target.count))
    while parts := split.open_parts():
        problem.kept.keep(pairs := split.joined(_solve_parts(problem, parts, patient)))
    return pairs


def _group_width(problem: Problem) -> int:
    op, count, options, width = (
        problem.op,
        problem.target.count,
        problem.options,
        problem.op.group_width,
    )
    if options.bare:
        return count
    if options.executor is not None:
        return max(_LEAST_SHARED_OUT, min(width, count // _LEAST_SHARED_OUT))
    if count <= 2 * _LEAST_WIDTH or suits_lapack(problem):
        return count
    if (reach := rows_of_one_state(problem)) < op.n / width:
        # Each state has rows of its own. Then a group's work on its rows, too, grows as the square
        # of its width, and is best kept near the time that Python takes anyway.
        one_state = op.prices.sweep(1, _LEAST_WIDTH) * reach / op.n
        best = (_WORK_OVER_OVERHEAD * op.prices.overhead / one_state) ** 0.5
        width = int(np.clip(best, _LEAST_WIDTH, width))
        return count if count <= 1.5 * width else width
    return count if count <= 2 * width else width


def _solve_parts(problem: Problem, parts: list[Part], patient: bool) -> list[Pairs]:
    """Each has `maxiter` sweeps of its own."""
    op, options = problem.op, problem.options
    if len(parts) > 1 and options.executor is not None:
        return _solve_elsewhere(problem, parts, options.executor)
    if len(parts) > 1 and op.suits_threaded_groups and not problem.record.listeners:
        with OptionalThreads(thread_count()) as pool:
            return _solve_elsewhere(problem, parts, pool)
    found: list[Pairs] = []
    for target, start in parts:
        if found and found[-1].failure is Failure.STALLED and not patient:
            found.append(problem.nothing(Failure.STALLED))
            continue
        problem.record.next_group()
        kept = problem.kept.part(partial(target.own, op))
        found.append(solve_group(problem._replace(target=target, start=start, kept=kept)))
    return found


def _solve_elsewhere(problem: Problem, parts: list[Part], executor: Any) -> list[Pairs]:
    """The workers get no fallback: that would replace the whole solve, not one group of it."""
    from .._backends.workers import parallel_map

    op, jobs = problem.op, [_Job(part, copy(problem.tol)) for part in parts]
    unneeded: Any = dict.fromkeys(("executor", "callback", "diag", "v0", "OPinv"))
    shared = Problem.of(op, problem.target, problem.options._replace(**unneeded), problem.settings)
    shared = shared._replace(
        keep_start=problem.keep_start, rows=problem.rows, crowded=problem.crowded
    )
    problem.kept.part().keep(
        lambda: [job.part.target.own(op, p) for job in jobs for p in job.found]
    )
    with closing(parallel_map(executor, shared, jobs)) as returned:
        for job in returned:
            problem.tol.merge(job.tol)
            if job.record is not None:
                problem.record.absorb(job.record)
    return [job.found[0] if job.found else problem.nothing() for job in jobs]


@dataclass(eq=False, repr=False)
class _Job:
    """One part, with a record and a tolerance of its own."""

    part: Part
    tol: Tolerance
    record: Record | None = None
    found: list[Pairs] = field(default_factory=list)

    def run(self, shared: Problem, stop_if_abandoned: Callable[..., None]) -> None:
        op, (target, start), kept = shared.op.private_copy(), self.part, Kept()
        record, self.part = (
            Record(op, shared.options.maxiter, [stop_if_abandoned]),
            Part(target, None),
        )
        own = shared._replace(
            op=op, target=target, start=start, tol=self.tol, record=record, kept=kept
        )
        try:
            self.found = [solve_group(own)]
        finally:
            self.found, self.record, record.listeners = self.found or kept(), record, ()
