"""Acting on the check: bringing in missed eigenvalues, and meeting a lower tolerance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._check.search import Finding
from .._iteration.extraction import ritz_pairs, with_conjugates
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Fallback, Problem
from .._problem.record import Kept, logger
from .._problem.targets import Followed
from .fallback import Arpack
from .partition import solve_in_groups
from .verify import Check

Solver = Callable[[Problem], Pairs]

# With twice as many start vectors for missed eigenvectors each time, this many repairs can replace
# any number of eigenvalues.
_MOST_REPAIRS = 12
# The heaviest rows of a lead go into the next model spaces, where entries are free.
_LEAD_ROWS = 64


def verified(
    problem: Problem, pairs: Pairs, solver: Solver, arpack: Arpack, lapack_price: float
) -> Pairs:
    """The pairs that `solver` has found, or better ones, with what the check has made of them."""
    check, repairs = Check(problem, arpack, solver is arpack, lapack_price), 0
    kept, problem = problem.kept, problem._replace(kept=Kept())
    while pairs.failure is None:
        kept.keep(pairs := with_conjugates(problem, pairs) if problem.target.has_region else pairs)
        for verdict in check.verdicts(pairs, 2**repairs):
            pairs.error = max(pairs.error, verdict.error)
            if verdict.spread is not None:
                pairs = _resolved(problem, pairs, verdict.spread, solver)
                break
            if verdict.missed is None:
                pairs.checked, pairs.failure = verdict.checked, verdict.failure
                pairs.gap = verdict.gap or pairs.gap
                return pairs
            if repairs < _MOST_REPAIRS and not (problem.options.bare or problem.record.exhausted):
                known = pairs.where(problem.op, problem.tol.met(pairs.residuals))
                more = _with_lead(
                    problem, known, verdict.missed, arpack if solver is arpack else None
                )
                if _is_more_wanted(problem, more, known, check.margin(known) / 2):
                    pairs, repairs = more, repairs + 1
                    break
    return pairs


def _resolved(problem: Problem, pairs: Pairs, spread: float, solver: Solver) -> Pairs:
    """Lower the tolerance to this spread of the levels, and the residuals with it."""
    tol, wanted = problem.tol, problem.target.wanted(problem.op, pairs)
    tol.resolve(spread)
    tol.levels = float(abs(pairs.values[wanted]).max())
    if tol.met(pairs.residuals[wanted]).all() and pairs.error <= tol.most_error:
        return pairs
    logger.info("the levels are closer than their couplings; solving to a lower tolerance")
    again = polished(problem, solver(problem.starting_from(pairs)))
    return again if again.failure is None else replace(pairs, failure=again.failure)


def _with_lead(problem: Problem, known: Pairs, finding: Finding, arpack: Arpack | None) -> Pairs:
    logger.info("an eigenvalue may have been missed; solving again from a lead to it")
    op, backend = problem.op, problem.op.backend
    if arpack is not None and not finding.converged and op.hermitian:
        finding = arpack.search(known, np.inf)
    if (lead := finding.lead) is None:
        return problem.nothing(Failure.STALLED)
    if finding.converged:
        vectors = backend.xp.concatenate([backend.to_device(known.dense()), lead])
        joined = ritz_pairs(problem, vectors, "arpack" if op.hermitian else "ritz")
        return polished(problem, replace(joined, error=max(known.error, joined.error)))
    values = backend.dots(lead, op.images_of(lead))
    start = Pairs.joined(
        backend, [known, Pairs.rough(values.real if op.hermitian else values, lead)]
    )
    rows = backend.smallest(-abs(lead[0]), 0 if op.prices.row else _LEAD_ROWS)
    return polished(problem, solve_in_groups(problem.starting_from(start)._replace(rows=rows)))


def _is_more_wanted(problem: Problem, new: Pairs, old: Pairs, margin: float) -> bool:
    count, key = problem.target.count, problem.target.order.key
    if new.failure is not None or len(new) < count:
        return False
    return bool(
        (np.sort(key(old.values))[:count] - np.sort(key(new.values))[:count]).max() > margin
    )


def polished(problem: Problem, pairs: Pairs) -> Pairs:
    """Another solver's rounding follows the whole spectrum. A few steps of ours remove it."""
    if pairs.failure is not Failure.INEXACT:
        return pairs
    op, target = problem.op, problem.target
    start = pairs.taken(op.backend, np.sort(target.wanted(op, pairs)))
    target = Followed(target.count, target.order) if target.has_region else target
    following = problem._replace(target=target, fallback=Fallback(), kept=Kept())
    better = solve_in_groups(following.starting_from(start))
    if len(better) < len(start) or better.failure in (Failure.STALLED, Failure.INEXACT):
        return replace(pairs, failure=Failure.STALLED)
    moves = abs(start.values[:, None] - better.values).min(axis=1)
    exhaustive = pairs.exhaustive and bool(moves.max() <= problem.tol.most_error)
    error = max(pairs.error, better.error)
    return replace(better, error=error, exhaustive=exhaustive, gap=pairs.gap * exhaustive)
