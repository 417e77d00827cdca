"""The top of a solve: IPT and its check, then the fallbacks for as long as that falls short."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._check.discs import disc_leads
from .._iteration.context import Context
from .._iteration.pairs import Failure, Pairs
from .._iteration.policy import WHOLE_MATRIX
from .._iteration.targets import Labels, Span
from .._operators.stored import Stored
from .._result import Checked
from .certify import Certifier, Solver, polished
from .dispatch import run_job
from .evidence import LEAST_STEPS
from .fallback import HandOver
from .groups import solve_in_groups, solve_labels
from .job import Job
from .suitability import far_from_diagonal

# The price of diagonalising a whole matrix: up to the first it takes seconds, and is the first
# fallback; up to the second about a minute, and is the last.
_QUICK_LAPACK, _SLOW_LAPACK, _LARGEST_DENSE = 1e10, 4e11, 3000
_ANOTHER_SOLVER_MAY_MEND = (Failure.STALLED, Failure.MISSED, Failure.UNCHECKED)


class Driver:
    """Holds the best `pairs` so far. Only `method="auto"` ever gets another solver than IPT."""

    def __init__(self, context: Context) -> None:
        op, options = context.op, context.options
        self.hand_over = HandOver(context)
        self._context = replace(context, rival=self.hand_over)
        self._automatic = options.method == "auto" and options.model_space is None
        self._lapack_price = _lapack_price(context) if self._automatic else np.inf
        self._checked: Checked = "unchecked"
        self.check_matvecs = 0
        self.pairs = Pairs.none(op.backend, op.dtype, Failure.STALLED)

    @property
    def obstacle(self) -> str | None:
        """Why ARPACK could not take over, if it could not."""
        return self.hand_over.obstacle or self.hand_over.report

    def solve(self, job: Job) -> Checked:
        """Never raises: an exception is left with the monitor."""
        context = self._context
        try:
            job = self._with_a_start(job)
            context.far_from_diagonal = far = (
                self._automatic
                and job.start is None
                and far_from_diagonal(context.op, context.target)
            )
            skips_ipt = far and not self.hand_over.obstacle
            if skips_ipt or not self._settles(partial(self._by_ipt, job)):
                any(map(self._settles, self._fallbacks(job)))
        except (Exception, KeyboardInterrupt) as error:
            context.monitor.interruption = error
            self.pairs.failure = Failure.INTERRUPTED
        finally:
            self.hand_over.release()
        return self._checked

    def _with_a_start(self, job: Job) -> Job:
        """A real diagonal says nothing of imaginary parts, but the widest discs do."""
        op, target = self._context.op, job.target
        blind = isinstance(target, Span) and target.order.real and target.order.which == "LI"
        if not (blind and self._automatic and job.start is None and isinstance(op, Stored)):
            return job
        assert isinstance(target, Span)
        leads = disc_leads(op, target, self.pairs, 0.0) if op.n > WHOLE_MATRIX else None
        if leads is None:
            return job
        unknown = np.full((2, len(leads)), [[np.nan], [np.inf]])
        return replace(job, start=Pairs(unknown[0], leads, unknown[1]), keep_start=True)

    def _settles(self, solver: Solver) -> bool:
        """Run a solver, and keep and check its pairs if they are better. Is that the end?"""
        context = self._context
        pairs = polished(context, solver(None))
        if _better(context, pairs, self.pairs):
            self.pairs, before = pairs, context.op.tally.matvecs
            certifier = Certifier(context, pairs, solver, self.hand_over, self._lapack_price)
            try:
                self._checked = certifier.check_and_repair()
            finally:
                self.pairs = certifier.pairs
            self.check_matvecs += context.op.tally.matvecs - before
        if self.pairs.failure is Failure.UNCHECKED:
            # With an answer in hand, a second opinion may cost what the first did.
            self.hand_over.most_steps = max(LEAST_STEPS, context.op.tally.matvecs)
        final = self.pairs.failure not in _ANOTHER_SOLVER_MAY_MEND
        return (final and self.pairs.error <= context.tol.most_error) or context.monitor.exhausted

    def _fallbacks(self, job: Job) -> list[Solver]:
        """LAPACK if n is small, ARPACK, and IPT on one label at a time."""
        context, op, target = self._context, self._context.op, self._context.target
        if not self._automatic or target.follow:
            return []
        hand_over, price = self.hand_over, self._lapack_price
        # ARPACK's answer for a general matrix would face the same search.
        futile = self.pairs.failure is Failure.UNCHECKED and not op.hermitian
        solvers: list[Solver] = [] if futile or hand_over.obstacle else [hand_over]
        if solvers:
            worth = max(LEAST_STEPS, hand_over.steps_for(price))
            hand_over.most_steps = min(hand_over.most_steps, worth)
        if isinstance(target, Labels) and target.count > 1 and not context.far_from_diagonal:
            solvers.append(partial(self._label_by_label, job, target))
        if price < np.inf:
            solvers.insert(0 if self._lapack_goes_first() else len(solvers), self._by_lapack)
        return solvers

    def _lapack_goes_first(self) -> bool:
        """Only LAPACK is sure of a non-normal matrix, and only rough eigenvalues price ARPACK."""
        context, op, price = self._context, self._context.op, self._lapack_price
        if op.prices.dense * op.n**3 > _QUICK_LAPACK:
            return False
        # Each step of ARPACK on a pencil may hide an iteration with B.
        plain = op.hermitian and op.is_standard
        if not plain and self.hand_over.steps_for(price) < LEAST_STEPS:
            return True
        if context.far_from_diagonal:
            return False
        return not (
            op.hermitian and len(self.pairs) and self.hand_over.price(self.pairs.values) < price
        )

    def _by_ipt(self, job: Job, start: Pairs | None) -> Pairs:
        job = job if start is None else replace(job, start=start, keep_start=True)
        return solve_in_groups(self._context, job)

    def _by_lapack(self, start: Pairs | None) -> Pairs:
        context = self._context
        whole = replace(context, options=replace(context.options, model_space=context.op.n))
        return run_job(whole, Job(context.target))

    def _label_by_label(self, job: Job, target: Labels, start: Pairs | None) -> Pairs:
        """A model space that is too small for all the labels may do for each."""
        apart = list(np.arange(target.count)[:, None])
        return solve_labels(replace(self._context, patient=False), job, target, apart)


def _lapack_price(context: Context) -> float:
    """Infinite if a dense solve is out of the question."""
    op, target = context.op, context.target
    work = op.prices.dense * op.n**3
    # Labels, and an operator that is not stored, fail soon and for a plain reason.
    patient = isinstance(target, Span) and op.storable
    slow = patient and op.n <= _LARGEST_DENSE and work <= _SLOW_LAPACK
    return (
        op.prices.model(op.n) if (slow or work <= _QUICK_LAPACK) and not target.follow else np.inf
    )


def _better(context: Context, new: Pairs, old: Pairs) -> bool:
    if not len(old) or (new.failure is Failure.ROUNDING and old.failure is Failure.STALLED):
        return True
    if new.failure is None:
        return old.failure is not None or new.error < old.error
    return old.failure is Failure.STALLED and _shortfall(context, new) < _shortfall(context, old)


def _shortfall(context: Context, pairs: Pairs) -> tuple[int, float]:
    """How many wanted pairs have not converged, and their worst residual."""
    chosen, count = pairs.wanted(context.op, context.target), context.target.count
    residuals = pairs.residuals[chosen[chosen >= 0]]
    worst = residuals.max() if len(residuals) == count else np.inf
    return count - int(np.count_nonzero(residuals <= context.tol.value)), float(worst)
