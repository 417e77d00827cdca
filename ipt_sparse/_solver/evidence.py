"""Which proof or search shows that nothing was missed, and what each may cost."""

from functools import cached_property

import numpy as np

from .._check.cells import Cells
from .._check.discs import disc_leads
from .._check.proof import prove
from .._check.resolvent import ResolventSearch
from .._check.search import ROUTINE_RISK, STRICT_RISK, Finding, Search
from .._iteration.context import Context
from .._iteration.dense import dense_values
from .._iteration.monitor import logger
from .._iteration.pairs import Pairs
from .._iteration.targets import Span
from .._operators.stored import Stored
from .._types import HostArray, double, epsilon
from .fallback import HandOver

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


class Evidence:
    """It looks for eigenvalues before the last wanted one, or up to a distance `ahead` of it.

    `by_arpack` says who found the pairs, and `lapack_price` what a dense solve would cost instead.
    """

    def __init__(
        self, context: Context, hand_over: HandOver, by_arpack: bool, lapack_price: float
    ) -> None:
        self._context, self._op, self._hand_over = context, context.op, hand_over
        self._by_arpack, self._lapack_price = by_arpack, lapack_price
        self._verify, self._searches = context.options.verify, 0
        self._risk = STRICT_RISK if self._verify else ROUTINE_RISK

    def margin(self, known: Pairs) -> float:
        """Orthonormal vectors have distinct eigenvalues within the norm of all their residuals."""
        tol, target = self._context.tol, self._context.target
        assert isinstance(target, Span)
        rounding = max(tol.least_rounding, epsilon(self._op.dtype) * abs(target.order.sigma or 0))
        margin = 1.01 * np.linalg.norm(known.residuals) + 4 * rounding + 1e-300
        margin = max(margin, min(tol.value, tol.least_gap))
        return float(margin if self._op.hermitian else margin + tol.value + 2 * known.error)

    def prove(self, target: Span, known: Pairs, ahead: float) -> Finding:
        """It has `finished` if nothing was missed. Only a general matrix gives leads."""
        op, order = self._op, target.order
        if not isinstance(op, Stored) or not (op.hermitian or op.on_host):
            return Finding(finished=False)
        keys, margin = np.sort(order.key(known.values)), self.margin(known)
        # A block as large as takes no longer than a search would, unless more is asked for.
        search = np.inf if self._verify else _USUAL_STEPS * op.prices.sweep(1, len(known))
        if op.hermitian:
            limit = int(np.clip(np.cbrt(_FACTORISING_SPEED * search), *_PROOF_SIZES))
            return Finding(finished=prove(op, order, keys, target.count, margin, limit, ahead))
        limit = int(
            np.clip(np.cbrt(_USUAL_STEPS * search / op.prices.dense), *_GENERAL_PROOF_SIZES)
        )
        longest = _SUBSPACE_SIZES[0] if self._verify is False else _SUBSPACE_SIZES[1]
        budget = op.prices.model(_SUBSPACE_WORK * longest) + _SUBSPACE_PASSES * longest**2 * op.n
        budget = min(budget, self._lapack_price)
        edge = float(keys[target.count - 1] + (ahead or -margin))
        return Cells(op, target, known, edge, margin / 2, self._context.tol, limit, budget).run()

    def agrees_with_lapack(self, target: Span, known: Pairs, ahead: float) -> bool:
        """The last resort for a stored general matrix: all its eigenvalues, to compare with."""
        if self._op.hermitian or not self._op.storable or self._lapack_price == np.inf:
            return False
        keys, count = np.sort(target.order.key(known.values)), target.count
        true_keys = np.sort(target.order.key(self._spectrum))
        if ahead:
            count = int(np.searchsorted(true_keys, keys[count - 1] + ahead))
        errors = abs(keys[:count] - true_keys[:count]) if count <= len(keys) else np.inf
        return bool(np.max(errors, initial=0) <= self._context.tol.most_error)

    @cached_property
    def _spectrum(self) -> HostArray:
        logger.info("the search did not finish; comparing with LAPACK's eigenvalues")
        return dense_values(self._op)

    def search(self, target: Span, known: Pairs, ahead: float, leads: int) -> Finding:
        """It brings up to that many `leads`. An eigenvalue that merely ties is none."""
        op, tol = self._op, self._context.tol
        margin = self.margin(known)
        edge = float(np.sort(target.order.key(known.values))[target.count - 1] + (ahead or -margin))
        self._searches += 1
        if self._verify is False:
            return Finding(disc_leads(op, target, known, edge) if isinstance(op, Stored) else None)
        if not op.hermitian:
            return self._search_general(target, known, edge, margin, leads)
        if self._by_arpack and self._hand_over.inverts:
            return self._hand_over.search(known, edge)
        return self._search_hermitian(target, known, edge, max(margin, tol.least_gap), leads)

    def _search_hermitian(
        self, target: Span, known: Pairs, edge: float, resolution: float, leads: int
    ) -> Finding:
        op, sides = self._op, target.order.sides
        steps = max(LEAST_STEPS, _STEPS_PER_PRODUCT * op.tally.matvecs)
        # Beyond that, the whole matrix is cheaper.
        worth = max(op.n, LEAST_STEPS // 5, self._hand_over.steps_for(self._lapack_price) / 10)
        steps = int(min(steps, worth)) * (_STRICT_PATIENCE if self._verify else 1)
        gives_way = (lambda steps: False) if self._by_arpack else self._hand_over.is_cheaper_than
        for side in sides:
            search = Search(op, side, known, edge, resolution)
            finding = search.run(self._risk / len(sides), steps, leads, gives_way=gives_way)
            if finding.lead is not None or not finding.finished:
                break
        for seed in range(leads + 1, leads + min(leads, target.count)):
            if finding.lead is None or (more := search.run(self._risk, steps, seed).lead) is None:
                break
            finding.lead = op.backend.xp.concatenate([finding.lead, more])
        return finding

    def _search_general(
        self, target: Span, known: Pairs, edge: float, margin: float, leads: int
    ) -> Finding:
        """By the diagonal, unless the matrix has been factorised; and failing that, by factors."""
        op, tol, finding = self._op, self._context.tol, Finding(finished=False)
        for exact in (True,) if self._by_arpack and self._hand_over.inverts else (False, True):
            precondition = self._hand_over.preconditioner(self._lapack_price) if exact else None
            if exact and precondition is None:
                break
            search = ResolventSearch(op, target.order, known, edge, margin, tol, precondition)
            finding = search.run(self._risk, self._subspace_size(exact), leads, self._searches)
            if exact and finding.lead is not None and not self._hand_over.confirms(finding.lead):
                return Finding(finished=False)
            if finding.finished or finding.lead is not None:
                break
        return finding

    def _subspace_size(self, exact: bool) -> int:
        op, (least, most) = self._op, _SUBSPACE_SIZES
        room = self._context.settings.max_bytes or _SUBSPACE_BYTES
        size = min(most / 3 if exact else most, room / (3 * op.n * double(op.dtype).itemsize))
        if self._lapack_price < np.inf:
            size = min(size, op.n / (2 * _SUBSPACE_WORK))
        return int(max(size, least)) * (2 if self._verify else 1)
