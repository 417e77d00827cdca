"""The final check: making sure that the pairs found are the wanted ones, and repairing them if not.

For `which` and `sigma` nothing else vouches for completeness, short of LAPACK on the whole matrix.
A label needs no check: a vector that holds most of it is the only one that can.

The check also tells whether the default tolerance resolves the wanted levels. If they lie too close
together to show that, it looks further, for the next level.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._check.search import Finding
from .._iteration.context import Context
from .._iteration.extraction import ritz_pairs, with_conjugates
from .._iteration.monitor import logger
from .._iteration.pairs import Failure, Pairs
from .._iteration.policy import Rival
from .._iteration.targets import Span
from .._result import Checked
from .._types import RowArray
from .evidence import Evidence
from .fallback import HandOver
from .groups import solve_in_groups
from .job import Job

Solver = Callable[[Pairs | None], Pairs]
"""Finds the wanted pairs, perhaps from earlier ones."""

# With ever more leads, this many repairs can replace any number of eigenvalues.
_MOST_REPAIRS = 12
# The heaviest rows of a lead go into the next model spaces, where entries are free.
_LEAD_ROWS = 64


class Certifier:
    """Proves or searches, and replaces `pairs` by better ones where it finds a miss.

    `solver` has found them. `lapack_price` is that of a dense solve, if there can be one.
    """

    def __init__(
        self,
        context: Context,
        pairs: Pairs,
        solver: Solver,
        hand_over: HandOver,
        lapack_price: float,
    ) -> None:
        self._context, self._solver, self.pairs = context, solver, pairs
        self._arpack = hand_over if solver is hand_over else None
        self._evidence = Evidence(context, hand_over, solver is hand_over, lapack_price)
        self._repairs = 0

    def check_and_repair(self) -> Checked:
        while (checked := self._check()) is None:
            pass
        if checked != "unchecked":
            self._find_a_gap()
        return checked

    def _find_a_gap(self) -> None:
        """A single level that the tolerance blurs is still resolved, if the next is far enough."""
        target, tol, evidence = self._context.target, self._context.tol, self._evidence
        assert isinstance(target, Span)
        if target.count > 1 or self.pairs.exhaustive or not tol.blurs(self._wanted_values()):
            return
        known, ahead = self._known(), 2 * tol.least_spacing
        if (finding := evidence.prove(target, known, ahead)).lead is None and not finding.finished:
            finding = evidence.search(target, known, ahead, 1)
        if finding.finished and finding.lead is None and len(known) == 1:
            self.pairs.gap = ahead

    def _check(self) -> Checked | None:
        """None if the pairs or the tolerance have changed, and need another look."""
        context, target, tol = self._context, self._context.target, self._context.tol
        if self.pairs.failure is not None:
            return "unchecked"
        if (levels := float(abs(self._wanted_values()).max(initial=0))) > tol.most_error:
            tol.levels = levels
        if not isinstance(target, Span) or target.follow:
            return None if self._resolve_alone() else "unchecked"
        self.pairs = with_conjugates(context, self.pairs)
        known = self._known()
        if len(known) < target.count:
            self.pairs.failure = Failure.STALLED
            return "unchecked"
        if known.exhaustive or len(known) == context.op.n:
            return None if self._resolve_alone() else "proved"
        ahead = tol.least_spread if self._spread() < tol.least_spread else 0.0
        if ahead and (spread := self._spread_with_next(known)) < ahead:
            self._resolve(spread)
            return None
        if known.error > tol.most_error:
            return None if self._resolve_alone() else "unchecked"
        proof = self._evidence.prove(target, known, ahead)
        if proof.error > tol.most_error:
            self.pairs.error = proof.error
            return None
        if proof.finished:
            return "proved"
        if proof.lead is not None and self._repaired(target, known, proof):
            return None
        if ahead and (proof.lead is not None or self._evidence.prove(target, known, 0.0).finished):
            self._resolve(self._spread())
            return None
        searches = context.options.verify is not False
        if not searches and self._resolve_alone():
            return None
        finding = self._evidence.search(target, known, ahead * searches, 2**self._repairs)
        return self._act_on(finding, target, known, ahead * searches)

    def _act_on(self, finding: Finding, target: Span, known: Pairs, ahead: float) -> Checked | None:
        context = self._context
        searches = context.options.verify is not False
        if finding.lead is not None and self._repaired(target, known, finding):
            return None
        if finding.lead is None:
            if finding.finished:
                return "searched" if searches else "unchecked"
            if self._evidence.agrees_with_lapack(target, known, ahead):
                return "proved"
            if ahead and self._evidence.agrees_with_lapack(target, known, 0.0):
                self._resolve(self._spread())
                return None
            self.pairs.failure = Failure.UNCHECKED
            return "unchecked"
        if ahead:
            self._resolve(self._spread())
            return None
        if searches or context.monitor.interruption is not None:
            self.pairs.failure = Failure.MISSED
        return "unchecked"

    def _known(self) -> Pairs:
        converged = self.pairs.residuals <= self._context.tol.value
        return self.pairs.taken(self._context.op.backend, np.flatnonzero(converged))

    def _wanted_values(self) -> np.ndarray:
        pairs, context = self.pairs, self._context
        return pairs.values[pairs.wanted(context.op, context.target)]

    def _spread(self) -> float:
        values = self._wanted_values()
        return float(np.hypot(np.ptp(values.real), np.ptp(values.imag)))

    def _spread_with_next(self, known: Pairs) -> float:
        """Up to the nearest level that is known but not wanted; infinite if there is none."""
        distances = abs(known.values[:, None] - self._wanted_values()).min(axis=1)
        distinct = distances[distances > self._context.tol.rounding]
        return self._spread() + float(distinct.min(initial=np.inf))

    def _resolve_alone(self) -> bool:
        """Where the next level is not looked for, a single one has to stand for its own gap."""
        values = self._wanted_values()
        spread = self._spread() if len(values) > 1 else float(abs(values).max(initial=0))
        spread = max(spread, self.pairs.gap)
        return spread < self._context.tol.least_spread and self._resolve(spread)

    def _resolve(self, spread: float) -> bool:
        """Lower the tolerance to this spread of the levels, and the residuals with it."""
        context, pairs, tol = self._context, self.pairs, self._context.tol
        tol.resolve(spread)
        tol.levels = float(abs(self._wanted_values()).max())
        worst = pairs.residuals[pairs.wanted(context.op, context.target)].max()
        if worst > tol.value or pairs.error > tol.most_error:
            logger.info("the levels are closer than their couplings; solving to a lower tolerance")
            again = polished(context, self._solver(pairs))
            self.pairs = again if again.failure is None else replace(pairs, failure=again.failure)
        return True

    def _repaired(self, target: Span, known: Pairs, finding: Finding) -> bool:
        """Whether the lead has brought in an eigenvalue that is more wanted."""
        context, margin = self._context, self._evidence.margin(known)
        if context.options.bare or context.monitor.exhausted or self._repairs == _MOST_REPAIRS:
            return False
        assert finding.lead is not None
        logger.info("an eigenvalue may have been missed; solving again from a lead to it")
        found = self._with_lead(target, known, finding.lead, finding.converged)
        repaired = polished(context, found)
        if repaired.failure is not None or len(repaired) < target.count:
            return False
        before, after = (np.sort(target.order.key(p.values)) for p in (known, repaired))
        if (before[: target.count] - after[: target.count]).max() <= margin / 2:
            return False
        self.pairs, self._repairs = repaired, self._repairs + 1
        return True

    def _with_lead(self, target: Span, known: Pairs, lead: RowArray, converged: bool) -> Pairs:
        context, op, backend = self._context, self._context.op, self._context.op.backend
        if self._arpack and not converged and op.hermitian:
            found = self._arpack.search(known, np.inf).lead
            if found is None:
                return replace(known, failure=Failure.STALLED)
            lead, converged = found, True
        if converged:
            vectors = backend.xp.concatenate([backend.to_device(known.dense()), lead])
            method = "arpack" if op.hermitian else "ritz"
            joined = ritz_pairs(context, vectors, method)
            return replace(joined, error=max(known.error, joined.error))
        value = backend.dots(lead, op.images_of(lead))
        start = Pairs.joined(
            backend,
            [known, Pairs(value.real if op.hermitian else value, lead, np.full(len(lead), np.inf))],
        )
        rows = backend.smallest(-abs(lead[0]), 0 if op.prices.row else _LEAD_ROWS)
        return solve_in_groups(context, Job(target, start, rows, keep_start=True))


def polished(context: Context, pairs: Pairs) -> Pairs:
    """Another solver's rounding follows the whole spectrum. A few steps of ours remove it."""
    if pairs.failure is not Failure.INEXACT:
        return pairs
    op, target = context.op, context.target
    start = pairs.taken(op.backend, np.sort(pairs.wanted(op, target)))
    if isinstance(target, Span):
        target = replace(target, follow=True)
    following = replace(context, target=target, rival=Rival())
    better = solve_in_groups(following, Job(target, start, keep_start=True))
    if len(better) < len(start) or better.failure in (Failure.STALLED, Failure.INEXACT):
        return replace(pairs, failure=Failure.STALLED)
    moves = abs(start.values[:, None] - better.values).min(axis=1)
    exhaustive = pairs.exhaustive and bool(moves.max() <= context.tol.most_error)
    return replace(
        better,
        error=max(pairs.error, better.error),
        exhaustive=exhaustive,
        gap=pairs.gap * exhaustive,
    )
