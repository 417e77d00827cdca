"""The check: whether the pairs are the wanted ones, by which proof or search, and at what cost.

For `which` and `sigma` nothing else vouches for completeness, short of LAPACK on the whole matrix.
A label needs no check: a vector that holds most of it is the only one that can.

The check also tells whether the default tolerance resolves the wanted levels. If they lie too close
together to show that, it looks further, for the next level. It solves nothing itself.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._check.discs import disc_leads
from .._check.proof import prove
from .._check.search import ROUTINE_RISK, STRICT_RISK, Finding, Search
from .._iteration.dense import Spectrum, dense_spectrum
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._problem.record import logger
from .._result import Checked
from .._types import TINY, HostArray, double, epsilon
from .fallback import Arpack

# The steps of a search: at least so many, and else so many for each product of the solve.
LEAST_STEPS, _STEPS_PER_PRODUCT = 1000, 10
# A search of a near-diagonal matrix takes about this many.
_USUAL_STEPS = 25
# `verify=True` multiplies the limits by this.
_STRICT_PATIENCE = 5
# A proof factorises a block, or for a general matrix diagonalises one. The least limit on its size
# takes milliseconds.
_PROOF_SIZES, _GENERAL_PROOF_SIZES = (1000, 3000), (150, 1000)
# Factorising a block of m rows costs about m^3 over this.
_FACTORISING_SPEED = 5
# The subspace of a general search has a size within these limits, and if it can, at most this many
# bytes. Projecting on it costs as much as diagonalising a matrix of this many times its size.
# Each step passes over it a few times.
_SUBSPACE_SIZES, _SUBSPACE_BYTES, _SUBSPACE_WORK, _SUBSPACE_PASSES = (64, 400), 1 << 31, 3, 4


class Verdict(NamedTuple):
    """What the check makes of some pairs.

    Attributes
    ----------
    missed
        Leads to eigenvalues that may have been missed. If they bring none in, more verdicts follow.
    spread
        The tolerance has to resolve levels that are this close, and the pairs have to meet it.
    checked, failure, error, gap
        Otherwise it is the last word, with these for the pairs.
    """

    checked: Checked = "unchecked"
    failure: Failure | None = None
    error: float = 0.0
    gap: float = 0.0
    spread: float | None = None
    missed: Finding | None = None


class Check:
    """It looks for eigenvalues before the last wanted one, or up to a distance `ahead` of it.

    `by_arpack` says who found the pairs, and `lapack_price` what a dense solve would cost instead.
    """

    def __init__(
        self, problem: Problem, arpack: Arpack, by_arpack: bool, lapack_price: float
    ) -> None:
        self._problem, self._op, self._target = problem, problem.op, problem.target
        self._arpack, self._by_arpack, self._lapack_price = arpack, by_arpack, lapack_price
        self._verify, self._searches = problem.options.verify, 0
        self._risk = STRICT_RISK if self._verify else ROUTINE_RISK

    def verdicts(self, pairs: Pairs, leads: int) -> Iterator[Verdict]:
        """A search brings up to that many `leads`."""
        op, target, tol, searches = (
            self._op,
            self._target,
            self._problem.tol,
            self._verify is not False,
        )
        values = pairs.values[target.wanted(op, pairs)]
        if (size := float(abs(values).max(initial=0))) > tol.most_error:
            tol.levels = size
        # Levels on opposite sides of `sigma` compete by their distances from it alone.
        ranked = target.order.key(values) if op.hermitian and target.has_region else values
        spread = (
            float(np.hypot(np.ptp(ranked.real), np.ptp(ranked.imag))) if len(values) > 1 else 0.0
        )
        # Where the next level is not looked for, a single one has to stand for its own gap.
        alone = max(spread if len(values) > 1 else size, pairs.gap)
        unresolved = Verdict(spread=alone) if alone < tol.least_spread else None
        if not target.has_region:
            yield unresolved or Verdict()
        known = pairs.where(op, tol.met(pairs.residuals))
        if len(known) < target.count:
            yield Verdict(failure=Failure.STALLED)
        if known.exhaustive or len(known) == op.n:
            yield unresolved or Verdict("proved")
        ahead = tol.least_spread if spread < tol.least_spread else 0.0
        if ahead and (with_next := spread + _next_gap(known.values, values, tol.rounding)) < ahead:
            yield Verdict(spread=with_next)
        if known.error > tol.most_error:
            yield unresolved or Verdict()

        proof = self._prove(known, ahead)
        if proof.error > tol.most_error:
            yield (unresolved or Verdict())._replace(error=proof.error)
        if proof.finished:
            yield self._cleared("proved", known, values)
        if proof.lead is not None:
            yield Verdict(missed=proof)
        if ahead and (proof.lead is not None or self._prove(known, 0.0).finished):
            yield Verdict(spread=spread)
        if unresolved and not searches:
            yield unresolved

        finding = self._search(known, ahead := ahead * searches, leads)
        if finding.lead is not None:
            yield Verdict(missed=finding)
            yield (
                Verdict(spread=spread)
                if ahead
                else Verdict(failure=Failure.MISSED if searches else None)
            )
        if finding.finished:
            yield self._cleared("searched", known, values) if searches else Verdict()
        if self._agrees_with_lapack(known, ahead):
            yield self._cleared("proved", known, values)
        if ahead and self._agrees_with_lapack(known, 0.0):
            yield Verdict(spread=spread)
        yield Verdict(failure=Failure.UNCHECKED)

    def _cleared(self, checked: Checked, known: Pairs, values: HostArray) -> Verdict:
        """A single level that the tolerance blurs is still resolved, if the next is far enough."""
        tol = self._problem.tol
        if len(known) > 1 or not tol.blurs(values):
            return Verdict(checked)
        finding = self._prove(known, ahead := 2 * tol.least_spacing)
        if finding.lead is None and not finding.finished:
            finding = self._search(known, ahead, 1)
        return Verdict(checked, gap=ahead if finding.finished and finding.lead is None else 0.0)

    def margin(self, known: Pairs) -> float:
        """Orthonormal vectors have distinct eigenvalues within the norm of all their residuals."""
        tol, target = self._problem.tol, self._problem.target
        rounding = max(tol.least_rounding, epsilon(self._op.dtype) * abs(target.order.sigma or 0))
        margin = 1.01 * np.linalg.norm(known.residuals) + 4 * rounding + TINY
        margin = max(margin, min(tol.value, tol.least_gap))
        return float(margin if self._op.hermitian else margin + tol.value + 2 * known.error)

    def _prove(self, known: Pairs, ahead: float) -> Finding:
        """It has `finished` if nothing was missed. Only a general matrix gives leads."""
        op, target, order = self._op.entries, self._target, self._target.order
        if op is None or not (op.hermitian or op.on_host):
            return Finding(finished=False)
        keys, margin = np.sort(order.key(known.values)), self.margin(known)
        # A block as large as takes no longer than a search would, unless more is asked for.
        search = np.inf if self._verify else _USUAL_STEPS * op.prices.sweep(1, len(known))
        if op.hermitian:
            limit = int(
                min(max((_FACTORISING_SPEED * search) ** (1 / 3), _PROOF_SIZES[0]), _PROOF_SIZES[1])
            )
            return Finding(finished=prove(op, order, keys, target.count, margin, limit, ahead))
        from .._check.cells import Cells

        limit = int(
            np.clip(np.cbrt(_USUAL_STEPS * search / op.prices.dense), *_GENERAL_PROOF_SIZES)
        )
        longest = _SUBSPACE_SIZES[0] if self._verify is False else _SUBSPACE_SIZES[1]
        budget = op.prices.model(_SUBSPACE_WORK * longest) + _SUBSPACE_PASSES * longest**2 * op.n
        budget = min(budget, self._lapack_price)
        edge = float(keys[target.count - 1] + (ahead or -margin))
        return Cells(op, target, known, edge, margin / 2, self._problem.tol, limit, budget).run()

    def _agrees_with_lapack(self, known: Pairs, ahead: float) -> bool:
        """The last resort for a stored general matrix: all its eigenvalues, to compare with."""
        if self._op.hermitian or not self._op.storable or self._lapack_price == np.inf:
            return False
        target, tol = self._target, self._problem.tol
        keys, count = np.sort(target.order.key(known.values)), target.count
        true_keys = np.sort(target.order.key(self._spectrum.values))
        if ahead:
            count = int(np.searchsorted(true_keys, keys[count - 1] + ahead))
        errors = abs(keys[:count] - true_keys[:count]) if count <= len(keys) else np.inf
        agrees = bool(np.max(errors, initial=0) <= tol.most_error)
        found = known.values[target.order.key(known.values) <= keys[target.count - 1] + tol.value]
        return agrees and not self._spectrum.doubtful(self._problem, found).size

    @cached_property
    def _spectrum(self) -> Spectrum:
        logger.info("the search did not finish; comparing with LAPACK's eigenvalues")
        return dense_spectrum(self._op)

    def _search(self, known: Pairs, ahead: float, leads: int) -> Finding:
        """It brings up to that many `leads`. An eigenvalue that merely ties is none."""
        op, target, tol = self._op, self._target, self._problem.tol
        margin = self.margin(known)
        edge = float(np.sort(target.order.key(known.values))[target.count - 1] + (ahead or -margin))
        self._searches += 1
        if self._verify is False:
            return Finding(disc_leads(op.entries, target, known, edge) if op.entries else None)
        if not op.hermitian:
            return self._search_general(known, edge, margin, leads)
        if self._by_arpack and self._arpack.inverts:
            return self._arpack.search(known, edge)
        return self._search_hermitian(known, edge, max(margin, tol.least_gap), leads)

    def _search_hermitian(
        self, known: Pairs, edge: float, resolution: float, leads: int
    ) -> Finding:
        op, sides = self._op, self._target.order.sides
        steps = max(LEAST_STEPS, _STEPS_PER_PRODUCT * op.tally.matvecs)
        # Beyond that, the whole matrix is cheaper.
        worth = max(op.n, LEAST_STEPS // 5, self._arpack.steps_for(self._lapack_price) / 10)
        steps = int(min(steps, worth)) * (_STRICT_PATIENCE if self._verify else 1)
        gives_way = (lambda steps: False) if self._by_arpack else self._arpack.is_cheaper_than
        for side in sides:
            search = Search(op, side, known, edge, resolution)
            finding = search.run(self._risk / len(sides), steps, leads, gives_way=gives_way)
            if finding.lead is not None or not finding.finished:
                break
        for seed in range(leads + 1, leads + min(leads, self._target.count)):
            if finding.lead is None or (more := search.run(self._risk, steps, seed).lead) is None:
                break
            finding.lead = op.backend.xp.concatenate([finding.lead, more])
        return finding

    def _search_general(self, known: Pairs, edge: float, margin: float, leads: int) -> Finding:
        """By the diagonal, unless the matrix has been factorised; and failing that, by factors."""
        from .._check.resolvent import ResolventSearch

        op, tol, finding = self._op, self._problem.tol, Finding(finished=False)
        for exact in (True,) if self._by_arpack and self._arpack.inverts else (False, True):
            precondition = self._arpack.preconditioner(self._lapack_price) if exact else None
            if exact and precondition is None:
                break
            search = ResolventSearch(op, self._target.order, known, edge, margin, tol, precondition)
            finding = search.run(self._risk, self._subspace_size(exact), leads, self._searches)
            if exact and finding.lead is not None and not self._arpack.confirms(finding.lead):
                return Finding(finished=False)
            if finding.finished or finding.lead is not None:
                break
        return finding

    def _subspace_size(self, exact: bool) -> int:
        op, (least, most) = self._op, _SUBSPACE_SIZES
        room = self._problem.settings.max_bytes or _SUBSPACE_BYTES
        size = min(most / 3 if exact else most, room / (3 * op.n * double(op.dtype).itemsize))
        if self._lapack_price < np.inf:
            size = min(size, op.n / (2 * _SUBSPACE_WORK))
        return int(max(size, least)) * (2 if self._verify else 1)


def _next_gap(known: HostArray, wanted: HostArray, tie: float) -> float:
    """That to the nearest level which is known but not wanted; infinite if there is none."""
    distances = abs(known[:, None] - wanted).min(axis=1)
    return float(distances[distances > tie].min(initial=np.inf))
