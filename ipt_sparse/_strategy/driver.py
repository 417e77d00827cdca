"""The top of a solve: IPT and its check, then the fallbacks for as long as that falls short."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.context import Context
from .._core.pairs import Failure, Pairs
from .._core.targets import Labels
from .._handover.arpack import HandOver
from .._handover.suitability import far_from_diagonal
from .._result import Checked
from .certify import LEAST_STEPS, Certifier
from .dispatch import run_job
from .groups import solve_in_groups, solve_labels
from .job import Job

# The dearest diagonalisation of a whole matrix to fall back on: a few seconds' worth.
_DENSE_FALLBACK = 1e10
_ANOTHER_SOLVER_MAY_MEND = (Failure.STALLED, Failure.MISSED, Failure.UNCHECKED)

Solver = Callable[[], Pairs]


class Driver:
    """Holds the best `pairs` so far. Only `method="auto"` ever gets another solver than IPT."""

    def __init__(self, context: Context) -> None:
        op, options = context.op, context.options
        self.hand_over = HandOver(context)
        self._context = replace(context, rival=self.hand_over)
        self._automatic = options.method == "auto" and options.model_space is None
        self._fits_lapack = self._automatic and op.prices.dense * op.n**3 <= _DENSE_FALLBACK
        self._checked: Checked = "unchecked"
        self.check_matvecs = 0
        self.pairs = Pairs.none(op.backend, op.dtype, Failure.STALLED)

    @property
    def obstacle(self) -> str | None:
        """Why ARPACK could not take over, if it could not."""
        return self.hand_over.obstacle

    def solve(self, job: Job) -> Checked:
        """Never raises: an exception is left with the monitor."""
        context = self._context
        try:
            context.far_from_diagonal = far = (
                self._automatic
                and job.start is None
                and far_from_diagonal(context.op, context.target)
            )
            skips_ipt = far and not self.hand_over.obstacle
            if skips_ipt or not self._settles(partial(solve_in_groups, context, job)):
                any(map(self._settles, self._fallbacks(job)))
        except (Exception, KeyboardInterrupt) as error:
            context.monitor.interruption = error
            self.pairs.failure = Failure.INTERRUPTED
        return self._checked

    def _settles(self, solver: Solver) -> bool:
        """Run a solver, and keep and check its pairs if they are better. Is that the end?"""
        context, pairs = self._context, solver()
        if _better(pairs, self.pairs):
            self.pairs, before = pairs, context.op.tally.matvecs
            arpack = self.hand_over if solver is self.hand_over else None
            certifier = Certifier(context, pairs, arpack, self._fits_lapack)
            try:
                self._checked = certifier.check_and_repair()
            finally:
                self.pairs = certifier.pairs
            self.check_matvecs += context.op.tally.matvecs - before
        if self.pairs.failure is Failure.UNCHECKED:
            # With an answer in hand, a second opinion may cost what the first did.
            self.hand_over.most_steps = max(LEAST_STEPS, context.op.tally.matvecs)
        final = self.pairs.failure not in _ANOTHER_SOLVER_MAY_MEND
        return (final and context.tol.accepts(self.pairs.error)) or context.monitor.exhausted

    def _fallbacks(self, job: Job) -> list[Solver]:
        """LAPACK if n is small, ARPACK, and IPT on one label at a time."""
        context, op, target = self._context, self._context.op, self._context.target
        if not self._automatic or target.follow:
            return []
        arpack: list[Solver] = [] if self.hand_over.obstacle else [self.hand_over]
        lapack: list[Solver] = [self._solve_whole] if self._fits_lapack else []
        # Only LAPACK is sure of a non-normal matrix, and only rough eigenvalues can price ARPACK.
        priced = self._fits_lapack and op.hermitian and len(self.pairs) > 0
        arpack_is_cheaper = priced and self.hand_over.price(self.pairs.values) < op.prices.model(
            op.n
        )
        arpack_first = context.far_from_diagonal or arpack_is_cheaper
        solvers = arpack + lapack if arpack_first else lapack + arpack
        if isinstance(target, Labels) and target.count > 1 and not context.far_from_diagonal:
            # A model space that is too small for all the labels may do for each.
            apart = list(np.arange(target.count)[:, None])
            solvers.append(
                partial(solve_labels, replace(context, patient=False), job, target, apart)
            )
        return solvers

    def _solve_whole(self) -> Pairs:
        context = self._context
        whole = replace(context, options=replace(context.options, model_space=context.op.n))
        return run_job(whole, Job(context.target))


def _better(new: Pairs, old: Pairs) -> bool:
    if not len(old) or (new.failure is Failure.ROUNDING and old.failure is Failure.STALLED):
        return True
    return new.failure is None and (old.failure is not None or new.error < old.error)
