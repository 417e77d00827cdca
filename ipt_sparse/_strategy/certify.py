"""The final check: making sure that the pairs found are the wanted ones, and repairing them if not.

For `which` and `sigma` nothing else vouches for completeness, short of LAPACK on the whole matrix.
A label needs no check: a vector that holds most of it is the only one that can.
"""

from dataclasses import replace

import numpy as np

from .._check.arnoldi import ArnoldiSearch
from .._check.discs import disc_leads
from .._check.proof import prove
from .._check.search import ROUTINE_RISK, STRICT_RISK, Finding, Search
from .._core.context import Context
from .._core.monitor import logger
from .._core.pairs import Failure, Pairs
from .._core.targets import Span
from .._handover.arpack import HandOver
from .._operators.stored import Stored
from .._result import Checked
from .._types import HostArray, RowArray, epsilon
from .groups import solve_in_groups
from .job import Job

# The steps of a search: at least so many, and else so many for each product of the solve.
LEAST_STEPS, _STEPS_PER_PRODUCT = 1000, 10
# A search of a near-diagonal matrix takes about this many.
_USUAL_STEPS = 25
# `verify=True` multiplies the limits by this.
_STRICT_PATIENCE = 5
# With ever more leads, this many repairs can replace any number of eigenvalues.
_MOST_REPAIRS = 12
# The heaviest rows of a lead go into the next model spaces, where entries are free.
_LEAD_ROWS = 64
# The count of eigenvalues factorises a block. The least limit on its size takes milliseconds.
_PROOF_SIZES = (1000, 3000)
# Factorising a block of m rows costs about m^3 over this.
_FACTORISING_SPEED = 5
# Levels that differ by this share of the operator's least scale count as tied.
_LEAST_SHARE = 1e-10


class Certifier:
    """Proves or searches, and replaces `pairs` by better ones where it finds a miss.

    `arpack` is given if it found the pairs. `fits_lapack` says that a dense solve is affordable.
    """

    def __init__(
        self, context: Context, pairs: Pairs, arpack: HandOver | None, fits_lapack: bool
    ) -> None:
        self._context, self._arpack, self._fits_lapack = context, arpack, fits_lapack
        self.pairs = pairs

    def check_and_repair(self) -> Checked:
        context, op, target = self._context, self._context.op, self._context.target
        if not isinstance(target, Span) or target.follow:
            return "unchecked"
        searches = context.options.verify is not False
        for attempt in range(_MOST_REPAIRS + 1):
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
                spent = context.monitor.exhausted or attempt == _MOST_REPAIRS
                repaired = replace(known, failure=Failure.MISSED)
                if not (context.options.bare or spent):
                    repaired = self._repair(target, known, finding.lead)
                if self._improves(target, repaired, keys, self._margin(known) / 2):
                    self.pairs = repaired
                    continue
                # Only a lead from the Hermitian search is sure to stand for an eigenvalue.
                if (op.hermitian and searches) or context.monitor.interruption is not None:
                    break
                finding.finished = False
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
        tol, target = self._context.tol, self._context.target
        assert isinstance(target, Span)
        rounding = max(
            tol.least_rounding, epsilon(self._context.op.dtype) * abs(target.order.sigma or 0)
        )
        margin = 1.01 * np.linalg.norm(known.residuals) + 4 * rounding + 1e-300
        margin = max(margin, min(tol.value, tol.least_gap))
        return float(margin if self._context.op.hermitian else margin + tol.value + 2 * known.error)

    def _proves(self, target: Span, known: Pairs, keys: HostArray) -> bool:
        op = self._context.op
        if known.exhaustive or len(known) == op.n:
            return True
        if not (isinstance(op, Stored) and op.hermitian):
            return False
        # As large as takes no longer than a search would, unless more is asked for.
        search = _USUAL_STEPS * op.prices.sweep(1, len(known))
        size = np.inf if self._context.options.verify else np.cbrt(_FACTORISING_SPEED * search)
        limit = int(np.clip(size, *_PROOF_SIZES))
        return prove(op, target.order, keys, target.count, self._margin(known), limit)

    def _look_for_more(self, target: Span, known: Pairs, last: float, attempt: int) -> Finding:
        """Look for an eigenvalue that comes before the key `last`, and does not merely tie."""
        context, op, verify = self._context, self._context.op, self._context.options.verify
        margin = self._margin(known) if context.tol.size else _LEAST_SHARE * self._least_scale()
        edge = float(last - margin)
        if verify is False:
            return Finding(
                disc_leads(op, target.order, known, edge) if isinstance(op, Stored) else None
            )
        if self._arpack and (self._arpack.inverts or not op.hermitian):
            return self._arpack.search(known, edge)
        steps = max(LEAST_STEPS, _STEPS_PER_PRODUCT * op.tally.matvecs)
        if self._fits_lapack:
            # Beyond that, reading the whole matrix is cheaper.
            steps = min(steps, max(op.n, LEAST_STEPS // 5))
        risk, steps = (STRICT_RISK, _STRICT_PATIENCE * steps) if verify else (ROUTINE_RISK, steps)
        resolution, sides = max(margin, context.tol.least_gap), target.order.sides(op.hermitian)
        for side in sides:
            search = (
                Search(op, side, known, edge, resolution)
                if op.hermitian
                else ArnoldiSearch(op, target.order, known, edge, resolution, side)
            )
            finding = search.run(risk / len(sides), steps, 2**attempt)
            if finding.lead is not None or not finding.finished:
                break
        # The more repairs it has taken, the more may be missing: each gets twice the leads.
        for seed in range(2**attempt + 1, 2**attempt + min(2**attempt, target.count)):
            if finding.lead is None or (more := search.run(risk, steps, seed).lead) is None:
                break
            finding.lead = op.backend.xp.concatenate([finding.lead, more])
        return finding

    def _least_scale(self) -> float:
        """For pairs that have none, such as a vacuum: an eigenvalue of zero with no couplings."""
        op, backend = self._context.op, self._context.op.backend
        sizes = abs(op.diagonal)
        if backend.count(sizes > 0):
            row = backend.smallest(backend.xp.where(sizes > 0, sizes, np.inf), 1)
            return float(backend.gather(row, sizes)[0][0])
        return op.rough_size() or 1.0

    def _repair(self, target: Span, known: Pairs, lead: RowArray) -> Pairs:
        logger.info("an eigenvalue was missed; solving again from a lead to it")
        context, op, backend = self._context, self._context.op, self._context.op.backend
        if self._arpack:
            # A lead from conjugate gradients is only a direction.
            converged = self._arpack.inverts or not op.hermitian
            found = lead if converged else self._arpack.search(known, np.inf).lead
            if found is None:
                return replace(known, failure=Failure.STALLED)
            repaired = self._arpack.pairs_in(np.vstack([known.dense(), found]))
            return replace(repaired, error=known.error)
        value = backend.dots(lead, op.images_of(lead))
        start = Pairs.joined(
            backend,
            [known, Pairs(value.real if op.hermitian else value, lead, np.full(len(lead), np.inf))],
        )
        rows = backend.smallest(-abs(lead[0]), 0 if op.prices.row else _LEAD_ROWS)
        return solve_in_groups(context, Job(target, start, rows, keep_start=True))
