"""The final check: making sure that the pairs found are the wanted ones, and repairing them if not.

Nothing else in the solver vouches for completeness.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._check.arnoldi import ArnoldiSearch
from .._check.discs import disc_leads
from .._check.proof import prove
from .._check.search import ROUTINE_RISK, STRICT_RISK, Finding, Search
from .._core.context import Context
from .._core.monitor import logger
from .._core.pairs import Failure, Pairs
from .._core.targets import Labels, Span
from .._handover.arpack import HandOver
from .._handover.suitability import far_from_diagonal
from .._operators.stored import Stored
from .._result import Checked
from .._types import HostArray, RowArray
from .dispatch import run_job
from .groups import solve_in_groups, solve_labels
from .job import Job

# The steps of a search: at least so many, and else so many for each product of the solve.
_LEAST_STEPS, _STEPS_A_PRODUCT = 1000, 10
# `verify=True` multiplies both by this.
_STRICT_PATIENCE = 5
# With ever more leads, this many repairs can replace any number of eigenvalues.
_MOST_REPAIRS = 12
# The heaviest rows of a lead go into the next model spaces, where entries are free.
_LEAD_ROWS = 64
# The count of eigenvalues factorises a block. The least limit on its size takes milliseconds.
_PROOF_SIZES = (1000, 3000)
# The dearest diagonalisation of a whole matrix to fall back on: a few seconds' worth.
_DENSE_FALLBACK = 1e10
_ANOTHER_SOLVER_MAY_MEND = (Failure.STALLED, Failure.MISSED, Failure.UNCHECKED)


class Certifier:
    """Solves, proves or searches, and repairs. If that falls short, turns to another solver."""

    def __init__(self, context: Context) -> None:
        self.hand_over = HandOver(context)
        self._context = replace(context, hand_over_price=self.hand_over.price)
        self._automatic = context.options.method == "auto" and context.options.model_space is None
        self._handed_over = False
        self.check_matvecs = 0
        self.pairs = Pairs.none(context.op.backend, context.op.dtype, Failure.STALLED)

    def solve(self, job: Job) -> Checked:
        """Leaves the answer in `pairs`. Never raises: an exception is left with the monitor."""
        context = self._context
        checked: Checked = "unchecked"
        try:
            for solver in self._solvers(job):
                pairs = solver()
                if not len(self.pairs) or (
                    pairs.failure is None and (self.pairs.failure or pairs.error < self.pairs.error)
                ):
                    self.pairs, self._handed_over = pairs, solver == self.hand_over.solve
                    before = context.op.tally.matvecs
                    checked = self._check_and_repair()
                    self.check_matvecs += context.op.tally.matvecs - before
                settled = self.pairs.failure not in _ANOTHER_SOLVER_MAY_MEND
                if (settled and context.tol.accepts(self.pairs.error)) or context.monitor.exhausted:
                    break
                if self.pairs.failure is Failure.UNCHECKED:
                    # With an answer in hand, a second opinion may cost what the first did.
                    self.hand_over.most_steps = max(_LEAST_STEPS, context.op.tally.matvecs)
        except (Exception, KeyboardInterrupt) as error:
            context.monitor.interruption = error
            self.pairs.failure = Failure.INTERRUPTED
        return checked

    def _solvers(self, job: Job) -> Iterator[Callable[[], Pairs]]:
        """IPT, and for `method="auto"` its fallbacks: LAPACK if n is small, and ARPACK."""
        context, op, automatic = self._context, self._context.op, self._automatic
        far = automatic and job.start is None and far_from_diagonal(op, context.target)
        context.far_from_diagonal = far
        if not far or self.hand_over.obstacle:
            yield partial(solve_in_groups, context, job)
        if not automatic or context.target.follow:
            return
        fallbacks: list[Callable[[], Pairs]] = []
        if not self.hand_over.obstacle:
            fallbacks.append(self.hand_over.solve)
        if op.prices.dense * op.n**3 <= _DENSE_FALLBACK:
            # The cheaper goes first, but only LAPACK is sure of a non-normal matrix.
            known = op.hermitian and len(self.pairs) > 0
            dear = known and self.hand_over.price(self.pairs.values) < op.prices.model(op.n)
            fallbacks.insert(int(far or dear), self._solve_whole)
        if isinstance(target := context.target, Labels) and target.count > 1 and not far:
            # A model space that is too small for all the labels may do for each.
            apart = list(np.arange(target.count)[:, None])
            fallbacks.append(
                partial(solve_labels, replace(context, patient=False), job, target, apart)
            )
        yield from fallbacks

    def _solve_whole(self) -> Pairs:
        context = self._context
        whole = replace(context, options=replace(context.options, model_space=context.op.n))
        return run_job(whole, Job(context.target))

    def _check_and_repair(self) -> Checked:
        context, op, target = self._context, self._context.op, self._context.target
        if not isinstance(target, Span) or target.follow:
            return "unchecked"
        searches = context.options.verify is not False
        for attempt in range(_MOST_REPAIRS):
            pairs = self.pairs
            known = pairs.taken(op.backend, np.flatnonzero(pairs.residuals <= context.tol.value))
            keys = np.sort(target.order.key(known.values))
            if len(known) < target.count:
                pairs.failure = pairs.failure or Failure.STALLED
            if pairs.failure is not None or not context.tol.accepts(pairs.error):
                return "unchecked"
            if self._proves(target, known, keys):
                return "proved"
            finding = self._look_for_more(target, known, keys[target.count - 1], attempt)
            if finding.lead is not None:
                if context.options.bare or context.monitor.exhausted:
                    break
                repaired = self._repair(target, known, finding.lead)
                if self._improves(target, repaired, keys, self._margin(known) / 2):
                    self.pairs = repaired
                    continue
                # Only a lead from the Hermitian search is sure to stand for an eigenvalue.
                if (op.hermitian and searches) or context.monitor.interruption is not None:
                    break
                finding.finished = repaired.failure is None
            if searches and not finding.finished:
                pairs.failure = Failure.UNCHECKED
            return "searched" if searches and finding.finished else "unchecked"
        self.pairs.failure = Failure.MISSED
        return "unchecked"

    @staticmethod
    def _improves(target: Span, repaired: Pairs, keys: HostArray, margin: float) -> bool:
        if repaired.failure is not None or len(repaired) < target.count:
            return False
        after = np.sort(target.order.key(repaired.values))[: target.count]
        return bool((keys[: target.count] - after).max() > margin)

    def _margin(self, known: Pairs) -> float:
        """Orthonormal vectors have distinct eigenvalues within the norm of all their residuals."""
        tol = self._context.tol
        margin = 1.01 * np.linalg.norm(known.residuals) + 4 * tol.least_rounding + 1e-300
        margin = max(margin, min(tol.value, tol.least_gap))
        return float(margin if self._context.op.hermitian else margin + tol.accuracy + known.error)

    def _proves(self, target: Span, known: Pairs, keys: HostArray) -> bool:
        op = self._context.op
        if known.exhaustive or len(known) == op.n:
            return True
        if not (isinstance(op, Stored) and op.hermitian):
            return False
        # As large as takes no longer than the solve did, unless more is asked for.
        size = (
            np.inf
            if self._context.options.verify
            else np.cbrt(5 * op.prices.product * op.tally.matvecs)
        )
        limit = int(np.clip(size, *_PROOF_SIZES))
        return prove(op, target.order, keys, target.count, self._margin(known), limit)

    def _look_for_more(self, target: Span, known: Pairs, last: float, attempt: int) -> Finding:
        """Look for an eigenvalue that comes before the key `last`, and does not merely tie."""
        context, op, verify = self._context, self._context.op, self._context.options.verify
        # A matrix of zeros has no scale of its own.
        margin = self._margin(known) if context.tol.size else 1e-10
        edge = float(last - margin)
        if verify is False:
            return Finding(
                disc_leads(op, target.order, known, edge) if isinstance(op, Stored) else None
            )
        if self._handed_over and (self.hand_over.inverts or not op.hermitian):
            return self.hand_over.search(known, edge)
        steps = max(_LEAST_STEPS, _STEPS_A_PRODUCT * op.tally.matvecs)
        kind = Search if op.hermitian else ArnoldiSearch
        search = kind(op, target.order, known, edge, max(margin, context.tol.least_gap))
        if op.prices.dense * op.n**3 <= _DENSE_FALLBACK and self._automatic:
            # Beyond that, reading the whole matrix is cheaper.
            steps = min(steps, max(op.n, _LEAST_STEPS // 5))
        risk, steps = (STRICT_RISK, _STRICT_PATIENCE * steps) if verify else (ROUTINE_RISK, steps)
        finding = search.run(risk, steps, 2**attempt)
        # The more repairs it has taken, the more may be missing: each gets twice the leads.
        for seed in range(2**attempt + 1, 2**attempt + min(2**attempt, target.count)):
            if finding.lead is None or (more := search.run(risk, steps, seed).lead) is None:
                break
            finding.lead = op.backend.xp.concatenate([finding.lead, more])
        return finding

    def _repair(self, target: Span, known: Pairs, lead: RowArray) -> Pairs:
        logger.info("an eigenvalue was missed; solving again from a lead to it")
        context, op, backend = self._context, self._context.op, self._context.op.backend
        if self._handed_over:
            # A lead from conjugate gradients is only a direction.
            converged = self.hand_over.inverts or not op.hermitian
            found = lead if converged else self.hand_over.search(known, np.inf).lead
            if found is None:
                return replace(known, failure=Failure.STALLED)
            repaired = self.hand_over.pairs_in(np.vstack([known.dense(), found]))
            return replace(repaired, error=known.error)
        value = backend.dots(lead, op.images_of(lead))
        start = Pairs.joined(
            backend,
            [known, Pairs(value.real if op.hermitian else value, lead, np.full(len(lead), np.inf))],
        )
        rows = backend.smallest(-abs(lead[0]), 0 if op.prices.row else _LEAD_ROWS)
        return solve_in_groups(context, Job(target, start, rows, trusted=True))
