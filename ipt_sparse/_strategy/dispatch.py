"""Running the jobs of a solve."""

from dataclasses import replace

import numpy as np

from .._backends.threads import OptionalThreads, thread_count
from .._core.context import Context
from .._core.pairs import Failure, Pairs
from .._operators.stored import DenseMatrix
from .executor import farm_out
from .job import Job
from .locality import pruned, solve_group


def run_jobs(context: Context, jobs: list[Job], fresh: bool) -> list[Pairs]:
    """The pairs of each job. If `fresh`, each has `maxiter` sweeps of its own."""
    if len(jobs) > 1 and context.options.executor is not None:
        return farm_out(context, jobs, run_job, context.options.executor)
    if len(jobs) > 1 and _better_side_by_side(context):
        with OptionalThreads(thread_count()) as pool:
            return farm_out(context, jobs, run_job, pool)
    results = []
    for job in jobs:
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
            own = replace(context, target=job.target, scale=0.0)
            pairs = solve_group(own, job)
            context.scale = max(context.scale, own.scale)
            if context.options.sparse_output and isinstance(pairs.vectors, op.backend.xp.ndarray):
                pairs.vectors = pruned(op, pairs, monitor.tol)
            return pairs
        except (Exception, KeyboardInterrupt) as error:
            monitor.interruption = error
    return Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED)
