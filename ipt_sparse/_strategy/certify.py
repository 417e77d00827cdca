"""Making sure that the pairs found are the wanted ones, and repairing them if not."""

from dataclasses import replace

import numpy as np

from .._core.context import Context
from .._core.monitor import logger
from .._core.pairs import Failure, Pairs
from .._core.rows import heavy_rows, largest_model
from .._core.targets import Span
from .._types import Long, epsilon
from .groups import solve_in_groups
from .job import Job
from .proof import Verdict, prove
from .search import HermitianSearch, Inconclusive, search_general

# The chance that a missed eigenvalue escapes the search: with cause for it, and without.
_RISK = 1e-6
_ROUTINE_RISK = 1e-3


def solve_completely(context: Context, job: Job) -> tuple[Pairs, bool]:
    """The pairs for `job`, and whether it is proved that none was missed."""
    target, monitor = context.target, context.monitor
    pairs = solve_in_groups(context, job)
    if not isinstance(target, Span) or context.options.follow:
        return pairs, False
    try:
        for attempt in range(target.count + 3):
            check = _Check(context, target, pairs, attempt)
            if not check.applies:
                return pairs, False
            if check.passes():
                # Only for a Hermitian operator does passing clear the doubts of the iteration.
                cleared = context.op.hermitian or check.verdict.proved
                return replace(pairs, failure=None) if cleared else pairs, check.verdict.proved
            if monitor.exhausted or context.options.bare or check.repair is None:
                break
            logger.info("an eigenvalue was missed; solving again with a wider model space")
            job = replace(check.repair, rows=np.union1d(job.rows, check.repair.rows))
            repaired = solve_in_groups(context, job)
            keys = np.sort(target.order.key(repaired.values))[: target.count]
            if repaired.failure is None and keys.sum() > check.wanted.sum() - monitor.tol:
                if context.op.hermitian:
                    break
                return pairs, False  # Arnoldi's method gives false leads
            pairs = repaired if len(repaired) >= target.count else pairs
    except Inconclusive:
        return replace(pairs, failure=pairs.failure or Failure.UNVERIFIED), False
    except (Exception, KeyboardInterrupt) as error:
        monitor.interruption = error
        return replace(pairs, failure=Failure.INTERRUPTED), False
    return replace(pairs, failure=Failure.MISSED), False


class _Check:
    """One attempt to vouch for some pairs: by proof, or else by a search if there is cause."""

    def __init__(self, context: Context, target: Span, pairs: Pairs, attempt: int) -> None:
        self._context, self._target, self._attempt = context, target, attempt
        self._doubt = pairs.doubt or pairs.failure is not None
        converged = pairs.residuals <= context.monitor.tol
        picked = target.pick(pairs.values, np.empty(0))
        self.applies = len(picked) == target.count and bool(converged[picked].all())
        self.applies &= context.monitor.interruption is None
        self._pairs = pairs.taken(context.op.backend, np.flatnonzero(converged))
        self._keys = np.sort(target.order.key(self._pairs.values))
        self.wanted = self._keys[: target.count]
        self.verdict = Verdict()
        self.repair: Job | None = None

    def passes(self) -> bool:
        context, op, pairs = self._context, self._context.op, self._pairs
        if pairs.exhaustive or len(pairs) == op.n:
            self.verdict = Verdict(proved=True)
        elif op.stored and op.hermitian:
            order, count = self._target.order, self._target.count
            self.verdict = prove(op, order, self._keys, count, self._margin(), self._proof_limit())
        if self.verdict.proved:
            return True
        # A stored matrix is always vouched for in one way or the other.
        if not (self._doubt or context.options.verify or (op.stored and op.hermitian)):
            return True
        crowded = self._doubt and context.options.model_space is None
        if crowded and not op.hermitian and not (op.stored and self._target.extremal):
            raise Inconclusive  # Arnoldi's method finds only outliers, not what hides in a crowd
        missed = self._search()
        if missed is None and not self.verdict.refuted:
            return True
        start, rows = pairs, self.verdict.rows[: largest_model(context) // 2]
        if missed is not None:
            value = op.backend.dots(missed, op.images_of(missed))
            lead = Pairs(value.real if op.hermitian else value, missed, np.full(1, np.inf))
            start = Pairs.joined(op.backend, [pairs, lead])
            heavy = heavy_rows(context, missed, np.zeros(1, int), rows[:0], 0.01)
            rows = np.union1d(rows, heavy[:64])
        self.repair = Job(self._target, start, rows, trusted=True)
        return False

    def _margin(self) -> float:
        """Orthonormal vectors have distinct eigenvalues within the norm of all their residuals."""
        size = abs(self._pairs.values).max()
        rounding = 16 * epsilon(self._context.op.dtype) * max(size, self._context.scale)
        return float(1.01 * np.linalg.norm(self._pairs.residuals) + rounding + 1e-300)

    def _proof_limit(self) -> int:
        """The largest P that takes no longer than the solve did, unless more is asked for."""
        op = self._context.op
        if self._context.options.verify:
            return 3000
        return int(np.clip((5 * op.cost * op.tally.matvecs) ** (1 / 3), 1000, 3000))

    def _search(self) -> Long:
        context, op, order = self._context, self._context.op, self._target.order
        edge = float(self.wanted[-1] - 2 * self._margin())
        if not op.hermitian:
            found = op.backend.to_device(self._pairs.dense())
            return search_general(op, order, found, edge, self._attempt)
        thorough = context.options.verify or self._doubt or self.verdict.attempted
        search = HermitianSearch(op, order, self._pairs, edge, self._spread())
        steps = 5 * max(context.monitor.maxiter, 1000)
        return search.run(_RISK if thorough else _ROUTINE_RISK, steps, self._attempt)

    def _spread(self) -> float:
        """The size of the couplings of a wanted state, or else of the gaps between such states."""
        op = self._context.op
        peak = self._pairs.taken(op.backend, np.zeros(1, int)).peaks(op.backend)
        unit = op.backend.spread(np.ones((1, 1)), peak, op.dtype)
        (level,) = op.backend.gather(peak, op.diagonal)
        coupling = op.backend.residual_norms(unit, op.images_of(unit), level)[0]
        gap = np.ptp(self._keys) / len(self._keys)
        return float(max(coupling, gap, self._context.monitor.tol)) or 1.0
