"""Running the jobs of a solve."""

from dataclasses import replace

from .._core.context import Context
from .._core.pairs import Failure, Pairs
from .job import Job
from .locality import pruned, solve_group


def run_jobs(context: Context, jobs: list[Job], fresh: bool) -> list[Pairs]:
    """The pairs of each job. If `fresh`, each has `maxiter` sweeps of its own."""
    if context.options.executor is not None and len(jobs) > 1:
        from .executor import farm_out

        return farm_out(context, jobs, run_job)
    results = []
    for job in jobs:
        if fresh:
            context.monitor.next_group()
        results.append(run_job(context, job))
    return results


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
