"""The top of a solve: IPT and its check, then fallback solvers while that falls short."""

from collections.abc import Iterator
from copy import copy
from functools import partial

import numpy as np

from .._check.discs import disc_leads
from .._iteration.dense import suits_lapack
from .._iteration.extraction import ritz_pairs
from .._problem.order import Order
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._problem.record import Kept
from .._problem.span import Span
from .fallback import Arpack
from .partition import solve_in_groups
from .repair import Solver, polished, verified
from .subspace import solve_group
from .suitability import far_from_diagonal
from .verify import LEAST_STEPS

# The price of diagonalising a whole matrix: up to the first it takes seconds, and is the first
# fallback; up to the second about a minute, and is the last.
_QUICK_LAPACK, _SLOW_LAPACK, _LARGEST_DENSE = 1e10, 4e11, 3000
_ANOTHER_SOLVER_MAY_MEND = (Failure.STALLED, Failure.MISSED, Failure.UNCHECKED)
# Eigenvalues within this many tolerances may be one.
_TIED = 2


def solve(problem: Problem) -> Pairs:
    """The best pairs that any solver finds. Only the automatic method gets another than IPT."""
    op, tol, record, arpack = problem.op, problem.tol, problem.record, Arpack(problem)
    problem, kept = _prepared(problem._replace(fallback=arpack)), problem.kept
    best, lapack_price = problem.nothing(Failure.STALLED), _lapack_price(problem)
    solvers: list[Solver] = [] if problem.crowded and not arpack.obstacle else [solve_in_groups]
    fallbacks = None
    try:
        while solvers or fallbacks is None:
            if not solvers:
                solvers = fallbacks = list(_fallbacks(problem, best, arpack, lapack_price))
                continue
            solver, own = solvers.pop(0), problem._replace(kept=Kept()) if len(best) else problem
            pairs = polished(own, solver(own))
            if _better(problem, pairs, best):
                before = op.tally.matvecs
                kept.keep(best := verified(problem, pairs, solver, arpack, lapack_price))
                record.check_matvecs += op.tally.matvecs - before
            final = best.failure not in _ANOTHER_SOLVER_MAY_MEND and best.error <= tol.most_error
            if final or record.exhausted:
                break
    finally:
        arpack.release()
    if best.failure is Failure.STALLED:
        best.obstacle = arpack.obstacle or arpack.report or ""
    return best


def _prepared(problem: Problem) -> Problem:
    op, target = problem.op, problem.target
    if not problem.options.automatic or problem.start or suits_lapack(problem):
        return problem
    # A real diagonal says nothing of imaginary parts, but the widest discs do.
    if target.order.real and target.order.which == "LI" and op.entries is not None:
        leads = disc_leads(op.entries, target, problem.nothing(), 0.0)
        if leads is not None:
            return problem.starting_from(Pairs.rough(np.full(len(leads), np.nan), leads))
    return problem._replace(crowded=far_from_diagonal(op, target))


def _fallbacks(
    problem: Problem, best: Pairs, arpack: Arpack, lapack_price: float
) -> Iterator[Solver]:
    """LAPACK if n is small, ARPACK, and IPT on one label at a time."""
    op, target, unchecked = problem.op, problem.target, best.failure is Failure.UNCHECKED
    if not problem.options.automatic or target.follow:
        return
    # With an answer in hand, a second opinion may cost what the first did.
    worth = min(arpack.steps_for(lapack_price), op.tally.matvecs if unchecked else np.inf)
    arpack.most_steps = min(np.inf if unchecked else arpack.most_steps, max(LEAST_STEPS, worth))
    first = lapack_price < np.inf and _lapack_goes_first(problem, best, arpack, lapack_price)
    if first:
        yield _by_lapack
    # ARPACK's answer for a general matrix would face the same search.
    if not (unchecked and not op.hermitian or arpack.obstacle):
        yield arpack
    if len(target.rows) > 1 and not problem.crowded:
        # A model space that is too small for all the labels may do for each.
        yield partial(solve_in_groups, width=1, patient=False)
    if lapack_price < np.inf and not first:
        yield _by_lapack


def _lapack_goes_first(problem: Problem, best: Pairs, arpack: Arpack, price: float) -> bool:
    """Only LAPACK is sure of a non-normal matrix, and only rough eigenvalues price ARPACK."""
    op = problem.op
    if op.prices.dense * op.n**3 > _QUICK_LAPACK:
        return False
    # Each step of ARPACK on a pencil may hide an iteration with B.
    if not (op.hermitian and op.is_standard) and arpack.steps_for(price) < LEAST_STEPS:
        return True
    return not (problem.crowded or op.hermitian and len(best) and arpack.price(best.values) < price)


def _by_lapack(problem: Problem) -> Pairs:
    options = problem.options._replace(model_space=problem.op.n)
    return solve_group(problem._replace(options=options, start=None))


def _lapack_price(problem: Problem) -> float:
    """Infinite if a dense solve is out of the question."""
    op, target = problem.op, problem.target
    work = op.prices.dense * op.n**3
    # Labels, and an operator that is not stored, fail soon and for a plain reason.
    slow = target.has_region and op.storable and op.n <= _LARGEST_DENSE and work <= _SLOW_LAPACK
    allowed = problem.options.automatic and not target.follow
    return op.prices.model(op.n) if allowed and (slow or work <= _QUICK_LAPACK) else np.inf


def _better(problem: Problem, new: Pairs, old: Pairs) -> bool:
    if not len(old) or (new.failure is Failure.ROUNDING and old.failure is Failure.STALLED):
        return True
    if new.failure is None:
        return old.failure is not None or new.error < old.error
    return old.failure is Failure.STALLED and _shortfall(problem, new) < _shortfall(problem, old)


def _shortfall(problem: Problem, pairs: Pairs) -> tuple[int, float]:
    """How many wanted pairs have not converged, and their worst residual."""
    chosen, count = problem.target.wanted(problem.op, pairs), problem.target.count
    residuals = pairs.residuals[chosen[chosen >= 0]]
    worst = residuals.max() if len(residuals) == count else np.inf
    return count - int(np.count_nonzero(problem.tol.met(residuals))), float(worst)


def solve_both_ends(problem: Problem) -> Pairs:
    """`which="BE"`: a solve at each end of the spectrum."""
    op, tol, count, first = problem.op, problem.tol, problem.target.count, copy(problem.tol)

    def end(which: str, count: int) -> Pairs:
        problem.record.next_group()
        # The ends of a wide spectrum need default tolerances of their own.
        target = Span(count, Order(which))
        own = problem._replace(target=target, tol=copy(first), kept=problem.kept.part())
        try:
            pairs = solve(own)
        finally:
            tol.merge(own.tol)
        return pairs.taken(op.backend, target.pick(pairs.values))

    high = end("LA", count - count // 2)
    if count == 1:
        return high
    problem.kept.keep(high)
    low = end("SA", count // 2)
    # Where the two tie, only one solve can keep the vectors of a level distinct.
    if not (apart := high.values > low.values.max(initial=-np.inf) + _TIED * tol.value).all():
        problem.kept.keep(high := high.where(op, apart))
        low = end("SA", count - len(high))
    pairs = Pairs.joined(op.backend, [low, high])
    if pairs.failure is None and high.values.min(initial=np.inf) - low.values.max() < tol.near:
        vectors, method = op.backend.to_device(pairs.dense()), problem.record.history[-1].method
        pairs = polished(problem, ritz_pairs(problem, vectors, method))
    pairs.checked = min(low.checked, high.checked, key=("unchecked", "searched", "proved").index)
    pairs.obstacle = low.obstacle or high.obstacle
    return pairs
