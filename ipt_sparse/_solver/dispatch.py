"""Running the jobs of a solve."""

from dataclasses import replace

import numpy as np

from .._backends.threads import OptionalThreads, thread_count
from .._check.labels import remainders
from .._iteration.context import Context
from .._iteration.pairs import Failure, Pairs
from .._iteration.policy import LARGEST_MODEL
from .._iteration.targets import Labels
from .._operators.stored import DenseMatrix
from .executor import farm_out
from .job import Job
from .locality import pruned, solve_group

# Each round finds an eigenvector for every open label. A label that needs more is spread too widely
# to name any.
_LABEL_ROUNDS = 6
# After a round that finds nothing, the model grows by this factor, from this many rows.
_GROWTH, _FIRST_ROWS = 4, 32


def run_jobs(context: Context, jobs: list[Job], fresh: bool) -> list[Pairs]:
    """The pairs of each job. If `fresh`, each has `maxiter` sweeps of its own."""
    if len(jobs) > 1 and context.options.executor is not None:
        return farm_out(context, jobs, run_job, context.options.executor)
    if len(jobs) > 1 and _better_side_by_side(context):
        with OptionalThreads(thread_count()) as pool:
            return farm_out(context, jobs, run_job, pool)
    results: list[Pairs] = []
    for job in jobs:
        if results and results[-1].failure is Failure.STALLED and not context.patient:
            results.append(Pairs.none(context.op.backend, context.op.dtype, Failure.STALLED))
            continue
        if fresh:
            context.monitor.next_group()
        results.append(run_job(context, job))
    return results


def _better_side_by_side(context: Context) -> bool:
    """Half the work of a wide, dense group is small algebra, which threads cannot share."""
    op, options = context.op, context.options
    watched = options.callback is not None or options.progress
    return type(op) is DenseMatrix and op.has_single and op.backend.xp is np and not watched


def run_job(context: Context, job: Job) -> Pairs:
    """Never raises: an exception is left with the monitor, and later jobs return nothing."""
    op, monitor = context.op, context.monitor
    if monitor.interruption is None:
        try:
            pairs = _with_labels_accounted_for(replace(context, target=job.target), job)
            dense = isinstance(pairs.vectors, op.backend.xp.ndarray)
            if context.options.sparse_output and dense:
                pairs.vectors = pruned(op, pairs, monitor.tol.value)
            return pairs
        except (Exception, KeyboardInterrupt) as error:
            monitor.interruption = error
    return Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED)


def _with_labels_accounted_for(context: Context, job: Job) -> Pairs:
    """Solve, and go on while a label could have most of its weight in another level."""
    op, target, pairs = context.op, job.target, solve_group(context, job)
    if not isinstance(target, Labels) or context.options.bare:
        return pairs
    for _ in range(_LABEL_ROUNDS):
        if pairs.failure is not None or pairs.exhaustive or context.monitor.exhausted:
            break
        leads = remainders(op, target, pairs)
        if not len(leads):
            break
        start = Pairs.joined(op.backend, [pairs, leads])
        more = solve_group(context, replace(job, start=start, keep_start=True))
        if more.failure is not None:
            break
        if len(more) <= len(pairs):
            # The leads have drifted off to other states, which a wider model keeps apart.
            size = min(op.n, _GROWTH * max(len(job.rows), 2 * target.count, _FIRST_ROWS))
            if op.prices.row or size > LARGEST_MODEL or size == len(job.rows):
                return more
            job = replace(job, rows=target.nearest_rows(op.backend, op.diagonal, size))
        pairs = more
    return pairs
