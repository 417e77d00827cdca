"""Handing a problem that is too far from diagonal over to SciPy's ARPACK.

ARPACK finds outer eigenvalues. So it works on (A - shift)^-1 inside the spectrum, and at an end of
a Hermitian one if the factors are cheap; otherwise on A itself.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._backends.memory import require_memory
from .._check.arnoldi import Complement
from .._check.search import ROUTINE_RISK, Finding
from .._core.context import Context
from .._core.monitor import logger
from .._core.pairs import Failure, Pairs
from .._core.policy import Rival
from .._core.small import eigenpairs, orthonormalising
from .._core.targets import Span
from .._operators import factors
from .._operators.base import Prices
from .._operators.stored import Stored
from .._types import HostArray, RowArray, able_to_hold, complex_like, epsilon
from .inverse import checked_inverse
from .suitability import comes_from_afar, end_of_spectrum

# Lanczos' method takes about this many steps for each unit of sqrt(width / gap) of the spectrum.
_STEPS = 10
# A problem that IPT finds slow takes it at least about this many.
_SLOW_STEPS = 1000
# ARPACK gets this many steps for each sweep that `maxiter` allows.
_STEPS_PER_SWEEP = 50
# Factors that take more multiply-adds than this, some minutes' worth, are not started unasked.
_MOST_WORK = 1e12
# The shift of the factors lies off sigma, which may itself be an eigenvalue, by this share of the
# spacing that n levels have in a band as wide as the couplings. No round number will do.
_NUDGE = 0.0137
# A shift that may fail is worth a factorisation if it would be this many times nearer.
_FAR_BETTER = 30


class HandOver(Rival):
    """`obstacle` says why there can be no hand-over, and is None if there can.

    A run of ARPACK gets `most_steps` steps.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._op = context, context.op
        self._runs, self._nudge = 0, 0.0
        self.most_steps = _STEPS_PER_SWEEP * context.monitor.maxiter

    @cached_property
    def _target(self) -> Span:
        assert isinstance(self._context.target, Span)
        return self._context.target

    @cached_property
    def obstacle(self) -> str | None:
        context, op, options = self._context, self._op, self._context.options
        if options.method != "auto" or options.model_space is not None:
            return "a chosen method or model_space is never replaced"
        if not isinstance(context.target, Span) or context.target.follow:
            return "it cannot look for given states"
        if (
            op.backend.xp is not np
            or options.comm is not None
            or not context.settings.may_hand_over
        ):
            return "it runs in one process on the CPU"
        if 2 * self._target.count + 4 > op.n:
            return "it needs k under half of n"
        if self._target.order.sigma is not None:
            return None if self._users_inverse else self._obstacle_to_factors
        return None if self._target.extremal else "it finds eigenvalues on the rim of the spectrum"

    @cached_property
    def _obstacle_to_factors(self) -> str | None:
        if not self._op.storable:
            return "with sigma it needs a stored matrix to factorise, or OPinv and no M"
        size = self._factors.entries * (self._dtype.itemsize + 4)
        try:
            require_memory(int(2 * size), "", "")
        except MemoryError:
            return f"the factors of A - sigma would fill about {size / 1e9:,.0f} GB"
        if self._factors.work > _MOST_WORK:
            return f"the factors of A - sigma would fill about {self._factors.entries:.0e} entries"
        return None

    @cached_property
    def _users_inverse(self) -> factors.Solver | None:
        """SciPy's `OPinv`, where we cannot factorise. Residuals are still those of the operator."""
        op, inverse = self._op, self._context.options.OPinv
        sigma, usable = self._target.order.sigma, op.is_standard and self._dtype == op.dtype
        if inverse is None or sigma is None or op.storable or not usable:
            return None
        return checked_inverse(op, inverse, sigma)

    @cached_property
    def inverts(self) -> bool:
        if not self._target.extremal:
            return True
        if self._target.order.which == "LM" or not self._op.hermitian or self._obstacle_to_factors:
            return False
        return self._price_with_factors < _SLOW_STEPS * self._step_price(self._op.prices.product)

    @cached_property
    def _factors(self) -> factors.Estimate:
        if self._users_inverse:
            return factors.Estimate(entries=self._op.prices.product, work=0.0)
        return factors.estimate(self._op.pattern())

    @cached_property
    def _dtype(self) -> np.dtype[Any]:
        is_complex = isinstance(self._target.order.sigma, complex)
        return complex_like(self._op.dtype) if is_complex else self._op.dtype

    @cached_property
    def _width(self) -> float:
        """About how far the spectrum reaches from its most wanted diagonal entry."""
        op, (row,) = self._op, self._target.nearest_rows(self._op.backend, self._op.diagonal, 1)
        origin = 0 if self._unshifted else op.diagonal[row]
        width = float(abs(op.diagonal - origin).max()) + 2 * self._context.tol.couplings
        return width or op.rough_size() or 1.0

    @property
    def _unshifted(self) -> bool:
        """Whether zero is already as unwanted as an eigenvalue can be."""
        order = self._target.order
        return order.sigma is None and (order.which == "LM" or (order.which == "LI" and order.real))

    @cached_property
    def _misled(self) -> bool:
        return comes_from_afar(self._op, self._target)

    def finds_diagonal_misleading(self) -> bool:
        # Inside the spectrum the answer is no, and `obstacle` would estimate the factors.
        return self._context.variational and not self.obstacle and self._misled

    def price(self, values: HostArray) -> float:
        if self.obstacle:
            return np.inf
        if self.inverts:
            return self._price_with_factors
        count, tol = self._target.count, self._context.tol
        # The spacing of the last levels sets the pace.
        last = np.sort(self._target.order.key(values))[(len(values) - 1) // 2 :]
        gap = np.ptp(last) / max(len(last) - 1, 1) or tol.couplings
        steps = _STEPS * (self._width / max(gap, tol.least_gap)) ** 0.5 + 4 * count
        if steps > self.most_steps:
            return np.inf
        return float(steps * self._step_price(self._op.prices.product))

    def _step_price(self, product: float) -> float:
        """ARPACK orthogonalises against its whole basis, and calls back into Python."""
        return product + _basis_size(self._target.count) * self._op.n + Prices.overhead / 30

    @property
    def _price_with_factors(self) -> float:
        steps = 2 * _basis_size(self._target.count)
        return self._factors.work + steps * self._step_price(self._factors.entries)

    def __call__(self) -> Pairs:
        """The wanted pairs, or none with a failure."""
        logger.info("the operator is too far from diagonal; handing over to ARPACK")
        op, count = self._op, self._target.count
        self._note_scale()
        tol = self._context.tol
        if not self._users_inverse:
            self._nudge = _NUDGE * (tol.couplings or self._width) / op.n + tol.rounding
        count += 2 * (not self._target.extremal)  # these make up for the nudge
        vectors = self._run(count)
        if vectors is None:
            return Pairs.none(op.backend, op.dtype, Failure.STALLED)
        pairs = self.pairs_in(vectors) if op.hermitian else self._measured(vectors)
        if not op.hermitian and self._context.options.verify is not False:
            # Ill-conditioned eigenvalues depend on the start, so a second run shows their errors.
            again = self._run(count)
            others = np.full(1, np.inf) if again is None else self._measured(again).values
            if self._dtype.kind != "c":
                others = np.hstack([others, others.conj()])
            wanted = pairs.values[self._target.pick(pairs.values, np.empty(0))]
            keys, tied = self._target.order.key(wanted), self._context.tol.accuracy
            # Of eigenvalues that tie for last place, either run may have found any.
            errors = abs(wanted[:, None] - others).min(axis=1)
            last = abs(keys[:, None] - self._target.order.key(others)).min(axis=1)
            pairs.error = float(np.where(keys > keys.max() - tied, last, errors).max())
        return pairs

    def search(self, known: Pairs, edge: float) -> Finding:
        """Converge the next eigenvector beside the `known` ones, from a new random start."""
        op, beside = self._op, Complement(self._op, known, self._dtype)
        # A rough one will do if its eigenvalue is clear of the edge.
        for rough in (True, False):
            vectors = self._run(1, beside, rough) if beside.rank + 4 < op.n else None
            if vectors is None:
                return Finding(finished=False)
            images = op.images_of(vectors)
            duals = op.duals(vectors)
            values = op.backend.dots(vectors, images) / op.backend.dots(vectors, duals).real
            error = op.backend.residual_norms(duals, images, values)[0] if rough else 0.0
            if self._nearest_unseen(values[0]) - error >= edge:
                return Finding()
        if self._target.order.key(values)[0] < edge:
            return Finding(vectors)
        # The nudge hides a sliver of the wanted range. One that is as small as rounding does not.
        rounding = self._context.tol.least_rounding
        if self._nudge <= rounding:
            return Finding()
        self._nudge = rounding
        del self._transformation
        return self.search(known, edge)

    def _nearest_unseen(self, value: complex) -> float:
        """The least key that any other eigenvalue can have, if ARPACK found this one first."""
        order = self._target.order
        if order.sigma is None:
            return float(order.key(np.array(value)))
        return abs(value - order.sigma - self._nudge) - self._nudge

    def pairs_in(self, vectors: RowArray) -> Pairs:
        """The Ritz pairs of the span of these vectors."""
        op, backend = self._op, self._op.backend
        for _ in range(2):
            weights = orthonormalising(op.gram(vectors), 1e3 * epsilon(op.dtype))
            vectors = backend.mix(weights, vectors)
        images = op.images_of(vectors)
        weights = eigenpairs(backend.inner(vectors, images), op.hermitian)[1]
        dtype = able_to_hold(vectors.dtype, weights)
        return self._measured(
            *(backend.mix(weights, a.astype(dtype, copy=False)) for a in (vectors, images))
        )

    def _measured(self, vectors: RowArray, images: RowArray | None = None) -> Pairs:
        op, context = self._op, self._context
        images = op.images_of(vectors) if images is None else images
        values = op.backend.dots(vectors, images)
        values = values.real if op.hermitian else values
        pairs = Pairs(values, vectors, op.residual_norms(vectors, images, values))
        wanted = self._target.pick(values, np.empty(0))
        context.monitor.record("arpack", values[wanted], pairs.residuals[wanted])
        # ARPACK's rounding errors follow the whole spectrum, not the wanted part of it.
        context.note_scale(0.0, abs(values[wanted]).max())
        worst = float(pairs.residuals[wanted].max())
        if worst > context.tol.value and not context.tol.try_loosening(worst):
            pairs.failure = Failure.ROUNDING if worst <= context.tol.negligible else Failure.STALLED
        return pairs

    def _note_scale(self) -> None:
        op = self._op
        row = self._target.nearest_rows(op.backend, op.diagonal, 1)
        column = op.column(row)[0]
        size, column[row] = abs(column[row[0]]), 0
        self._context.note_scale(max(float(np.linalg.norm(column)), op.coupling_norm(row)), size)

    def _run(
        self, count: int, beside: Complement | None = None, rough: bool = False
    ) -> RowArray | None:
        """A block of eigenvectors, or None if ARPACK does not converge."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

        op, self._runs = self._op, self._runs + 1
        transformed, which = self._transformation
        tol = ROUTINE_RISK / op.n**0.5 if rough else self._context.tol.goal / (4 * self._width)

        def product(vector: np.ndarray) -> np.ndarray:
            block = np.array(vector, self._dtype).reshape(1, -1)
            return (transformed(block) if beside is None else beside(transformed(beside(block))))[0]

        size = min(2 * count + 10 if self.inverts else _basis_size(count), op.n - 1)
        require_memory(
            2 * size * op.n * self._dtype.itemsize, "ARPACK's basis", "ask for fewer pairs"
        )
        real_vectors = op.hermitian and self._dtype.kind != "c"
        symmetric = real_vectors and op.is_standard
        start = op.backend.noise(100 + self._runs)[None].astype(self._dtype)
        try:
            _, vectors = (eigsh if symmetric else eigs)(
                LinearOperator((op.n, op.n), product, dtype=self._dtype),
                count,
                which="LA" if symmetric and which == "LR" else which,
                v0=(start if beside is None else beside(start))[0],
                ncv=size,
                tol=tol,
                maxiter=self.most_steps // (size - count) + 1,
            )
        except ArpackError:
            return None
        if real_vectors and vectors.imag.any():  # rounding has split a repeated eigenvalue
            parts = np.hstack([vectors.real, vectors.imag])
            vectors = np.linalg.svd(parts, full_matrices=False)[0][:, :count]
        vectors = vectors if vectors.imag.any() or self._dtype.kind == "c" else vectors.real
        return np.ascontiguousarray(vectors.T / np.linalg.norm(vectors, axis=0)[:, None])

    @cached_property
    def _transformation(self) -> tuple[Callable[[RowArray], RowArray], str]:
        """The operator for ARPACK, and which of its eigenvalues are wanted.

        Either way a relative tolerance is a residual over the width, and projected vectors go to
        zero, which is not wanted. Both are free of units: ARPACK has an absolute floor.
        """
        op, order, width = self._op, self._target.order, self._width
        if self.inverts:
            solve = self._users_inverse or self._factorised()
            return (lambda block: width * solve(op.duals(block)[0])[None]), "LM"
        if self._unshifted:
            return (lambda block: op.standard_images(block) / width), order.which
        turn = -order.direction
        origin = float((turn * op.diagonal).real.max() - width)
        return (lambda block: (turn * op.standard_images(block) - origin * block) / width), "LR"

    def _factorised(self) -> factors.Solver:
        op, order = self._op, self._target.order
        nudge = self._nudge
        if order.sigma is not None:
            return factors.solver(op.shifted(order.sigma + nudge, self._dtype))
        sign = int(order.direction.real)
        for key in self._keys_before_the_first():
            if solve := factors.definite_solver(op.shifted(sign * (key - nudge), op.dtype), sign):
                return solve
        raise ValueError("no shift makes the operator definite; is it Hermitian, and finite?")

    def _keys_before_the_first(self) -> list[float]:
        """Guesses at a key just under the first eigenvalue's, the nearest first."""
        op, order, tol = self._op, self._target.order, self._context.tol
        first = float(order.key(op.diagonal).min())
        drops = max(tol.couplings, abs(first), tol.least_gap) * 10.0 ** np.arange(-2, 20)
        # Zero is under a stiffness matrix, whose diagonal is far above its lowest eigenvalue.
        guesses = [0.0] * (first > 0) + (min(first, 0) - drops).tolist()
        if not isinstance(op, Stored):
            return guesses
        key, residual = end_of_spectrum(op, order)
        safe = float((order.key(op.diagonal) - op.radius).min())
        near = max(key - residual, safe)
        # Lanczos' estimate is good to a share of the width, which is useless if that is huge.
        better = [guess for guess in guesses if _FAR_BETTER * (first - guess) < first - near]
        return [*better, near, safe]


def _basis_size(count: int) -> int:
    """SciPy's own choice, with more room for few pairs, which restarts would make slow."""
    return max(2 * count + 1, 30)
