"""Handing a problem that is too far from diagonal over to SciPy's ARPACK.

ARPACK finds outer eigenvalues. So it works on (A - shift)^-1 inside the spectrum. At an end it
works on A itself, until that has cost what the factors would, and then on those.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._check.search import ROUTINE_RISK, Finding
from .._check.subspace import Complement
from .._iteration.extraction import measured, ritz_pairs
from .._operators.factors import Preconditioner, Solver
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Fallback, Problem
from .._problem.record import logger
from .._types import HostArray, RowArray, complex_like, double, in_precision
from .arpack import Transformed, basis_size, eigenvectors
from .inverse import MOST_WORK, Inverses
from .suitability import diagonal_misleads

# Lanczos' method takes about this many steps for each unit of sqrt(width / gap) of the spectrum.
_STEPS = 10
# A problem that IPT finds slow takes it at least about this many.
_SLOW_STEPS = 1000
# Python's share of one of its steps.
_STEP_OVERHEAD = 1e5
# Plain ARPACK is not tried first if the factors cost under this many times what IPT has spent.
_REGRET = 4
# ARPACK gets this many steps for each sweep that `maxiter` allows.
_STEPS_PER_SWEEP = 50
# A shift that is an eigenvalue moves off by this share of the spacing. No round number will do.
_OFFSET_SHARE = 0.0137
# A shift closes in on an end of a general spectrum by this factor a time, at most so many times.
_APPROACH, _MOST_APPROACHES = 20, 10
# About the factorisations that this takes, and those that a search with exact inverses takes.
_USUAL_APPROACHES, _SEARCH_FACTORS = 4, 100
# A second run starts this far from the vectors of the first.
_DISTURBANCE = 1e-4


class Arpack(Fallback):
    """`obstacle` says why it cannot take over, and is None if there can.

    A run of ARPACK gets `most_steps` steps. `report` says how the last one fell short.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._op, self._target = problem, problem.op, problem.target
        self._runs, self._offset, self._shift = 0, 0.0, 0j
        self._transformed: Transformed | None = None
        self._inverse: Solver | None = None
        self.most_steps: float = _STEPS_PER_SWEEP * problem.record.maxiter
        self.report: str | None = None

    @cached_property
    def _inverses(self) -> Inverses:
        return Inverses(self._problem, self._target.order)

    @cached_property
    def obstacle(self) -> str | None:
        problem, op, options = self._problem, self._op, self._problem.options
        if not options.automatic:
            return "a chosen method or model_space is never replaced"
        if not problem.target.has_region:
            return "it cannot look for given states"
        if (
            op.backend.xp is not np
            or options.comm is not None
            or not problem.settings.may_fall_back
        ):
            return "it runs in one process on the CPU"
        if 2 * self._target.count + 4 > op.n:
            return "it needs k under half of n"
        if self._target.order.sigma is not None:
            return self._inverses.obstacle
        return None if self._target.extremal else "it finds eigenvalues on the rim of the spectrum"

    @cached_property
    def inverts(self) -> bool:
        return not self._target.extremal or self._steps_worth_the_factors < _SLOW_STEPS

    @cached_property
    def _steps_worth_the_factors(self) -> float:
        return np.inf if self._inverses.obstacle else self.steps_for(self._price_with_factors)

    def is_cheaper_than(self, steps: int) -> bool:
        """Whether it could factorise, solve and search for the price of so many products."""
        return not self.obstacle and self.inverts and self._steps_worth_the_factors < steps

    def steps_for(self, price: float) -> float:
        return price / self._step_price(self._op.prices.product)

    @cached_property
    def _width(self) -> float:
        """About how far the spectrum reaches from its most wanted diagonal entry."""
        op, (row,) = self._op, self._target.nearest_rows(self._op.backend, self._op.diagonal, 1)
        origin = op.diagonal[row] if self._target.order.largest_key else 0
        width = float(abs(op.diagonal - origin).max()) + 2 * self._problem.tol.couplings
        return width or op.rough_size() or 1.0

    @cached_property
    def _misled(self) -> bool:
        return diagonal_misleads(self._op, self._target)

    def finds_diagonal_misleading(self) -> bool:
        # Inside the spectrum the answer is no, and `obstacle` would estimate the factors.
        return self._problem.variational and not self.obstacle and self._misled

    def price(self, values: HostArray) -> float:
        if self.obstacle:
            return np.inf
        if self.inverts:
            return self._price_with_factors
        count, tol = self._target.count, self._problem.tol
        # The spacing of the last levels sets the pace.
        last = np.sort(self._target.order.key(values))[(len(values) - 1) // 2 :]
        gap = np.ptp(last) / max(len(last) - 1, 1) or tol.couplings
        steps = _STEPS * (self._width / max(gap, tol.least_gap)) ** 0.5 + 4 * count
        steps = min(
            steps if steps <= self.most_steps else np.inf, 2 * self._steps_worth_the_factors
        )
        return float(steps * self._step_price(self._op.prices.product))

    def _step_price(self, product: float) -> float:
        """ARPACK orthogonalises against its whole basis, and calls back into Python."""
        size = basis_size(self._problem.target.count)
        return product + size * self._op.n + _STEP_OVERHEAD

    @property
    def _price_with_factors(self) -> float:
        estimate, steps = self._inverses.estimate, 2 * basis_size(self._target.count)
        price = estimate.work + steps * self._step_price(estimate.entries)
        return (
            price if self._op.hermitian or not self._target.extremal else _USUAL_APPROACHES * price
        )

    def __call__(self, problem: Problem) -> Pairs:
        """The wanted pairs, or those that converged and a failure. It makes its own start."""
        logger.info("the operator is too far from diagonal; handing over to ARPACK")
        op, tol, count = self._op, self._problem.tol, self._target.count
        self._note_scale()
        self.inverts |= self._steps_worth_the_factors < self.steps_for(
            _REGRET * problem.record.spent
        )
        self._offset = 0.0 if self._inverses.users else tol.rounding
        pairs = self._pairs(count)
        if pairs.failure and self.inverts and self._offset and len(pairs):
            # An eigenvalue right at the shift drowns the others in its rounding.
            spacing = abs(pairs.values - pairs.values[0]).max() / count
            self._offset += _OFFSET_SHARE * min(spacing, (tol.couplings or self._width) / op.n)
            pairs = self._pairs(count + 2 * (not self._target.extremal))
        if not op.hermitian and pairs.failure is not Failure.STALLED:
            pairs.error = max(self._error(pairs), self._error_at_the_shift(pairs))
        return pairs

    def release(self) -> None:
        """Drop the factors."""
        self._inverse = self._transformed = None

    def _pairs(self, count: int) -> Pairs:
        op, vectors = self._op, self._solve(count)
        if not len(vectors):
            return Pairs.none(op.backend, op.dtype, Failure.STALLED)
        extract = partial(ritz_pairs if op.hermitian else measured, self._problem, method="arpack")
        pairs = extract(vectors)
        if pairs.failure and self.inverts and self._transformed is not None:
            # ARPACK's rounding lies along far eigenvectors, which one more solve removes.
            vectors = np.vstack([self._transformed.apply(vector) for vector in vectors[:, None]])
            purer = extract(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
            pairs = pairs if purer.failure or len(purer) < len(pairs) else purer
        return (
            pairs if len(pairs) >= self._target.count else replace(pairs, failure=Failure.STALLED)
        )

    def _solve(self, count: int) -> RowArray:
        op, self._transformed = self._op, None
        vectors, self.report = op.backend.empty(0, dtype=op.dtype), None
        if not self.inverts:
            self._transformed = self._plain()
            vectors = self._run(count, min(self.most_steps, self._steps_worth_the_factors))
            self.inverts = len(vectors) < count and self._steps_worth_the_factors < np.inf
        if self.inverts:
            vectors = max(self._solve_with_factors(count), vectors, key=len)
        if len(vectors) < count:
            self.report = f"only {len(vectors)} of its pairs converged"
            if not self.inverts and op.storable:
                self.report += f", and {self._inverses.obstacle}"
            elif not self.inverts:
                self.report += ", and it has no stored matrix to factorise"
        return vectors

    def _solve_with_factors(self, count: int) -> RowArray:
        order = self._target.order
        if order.sigma is not None:
            self._invert_at(order.sigma + self._offset)
        elif self._op.hermitian:
            self._invert(self._inverses.beyond_the_end(self._offset), 0.0)
        else:
            return self._close_in(count)
        return self._run(count, self.most_steps)

    def _close_in(self, count: int) -> RowArray:
        """Move a shift towards an end of a general spectrum, until ARPACK is quick there.

        It finds the eigenvalues near the shift. The search looks along the rest of that end.
        """
        op, order, shift = self._op, self._target.order, None
        self._transformed, vectors = self._plain(), op.backend.empty(0, dtype=op.dtype)
        for _ in range(_MOST_APPROACHES):
            rough = self._run(1, _SLOW_STEPS, tol=1 / _APPROACH**2)
            if not len(rough):
                break
            value = self._rayleigh_quotient(rough) if shift is None else self._nearest(rough, shift)
            distance = (self._width if shift is None else abs(shift - value)) / _APPROACH
            shift = complex(value - (distance + self._offset) * order.outward(np.array(value)))
            shift = shift.real if op.dtype.kind != "c" and abs(shift.imag) <= distance else shift
            self._invert_at(shift)
            if len(vectors := self._run(count, 2 * basis_size(count))) >= count:
                return vectors
        return max(self._run(count, self.most_steps), vectors, key=len)

    def _nearest(self, vector: RowArray, shift: complex) -> complex:
        """By the inverse, which unlike A does not magnify the errors of a rough vector."""
        assert self._inverse is not None
        return complex(shift + 1 / np.vdot(vector[0], self._inverse(vector[0])))

    def _rayleigh_quotient(self, vector: RowArray) -> complex:
        return complex(np.vdot(vector, self._images(vector)))

    def _error(self, pairs: Pairs) -> float:
        """Ill-conditioned eigenvalues depend on the start, so a second run shows their errors."""
        op, order, vectors = self._op, self._target.order, pairs.vectors
        start = vectors.sum(axis=0, keepdims=True) + _DISTURBANCE * self._start() / op.n**0.5
        again = self._run(len(vectors), self.most_steps, start=start)
        others = np.hstack([np.inf, *map(self._rayleigh_quotient, again[:, None])])
        if op.dtype.kind != "c":
            others = np.hstack([others, others.conj()])
        wanted = pairs.values[self._target.pick(pairs.values)]
        keys = order.key(wanted)
        # Of eigenvalues that tie for last place, either run may have found any.
        errors = abs(wanted[:, None] - others).min(axis=1)
        last = abs(keys[:, None] - order.key(others)).min(axis=1)
        return float(np.where(keys > keys.max() - self._problem.tol.accuracy, last, errors).max())

    def _error_at_the_shift(self, pairs: Pairs) -> float:
        if not self.inverts or self._inverses.users:
            return 0.0
        value = pairs.values[abs(pairs.values - self._shift).argmin()].item()
        at_shift = abs(value - self._shift) <= self._problem.tol.most_error
        return self._inverses.error_of(value) if at_shift else 0.0

    def confirms(self, lead: RowArray) -> bool:
        """Whether the first lead of a search is more than an echo of a shift."""
        error = self._inverses.error_of(self._rayleigh_quotient(lead[:1]))
        return error <= self._problem.tol.most_error

    def preconditioner(self, budget: float) -> Preconditioner | None:
        """Exact inverses for the search of a general matrix, if they cost less than `budget`."""
        if self.obstacle or self._inverses.obstacle:
            return None
        sigma, work = self._target.order.sigma, self._inverses.estimate.work
        if sigma is None:
            affordable = _SEARCH_FACTORS * work < min(budget, MOST_WORK / 10)
            return self._inverses.exact if affordable else None
        if self._inverse is None and work < budget:
            self._invert_at(sigma + self._problem.tol.rounding)
        solve = self._inverse
        return solve and (lambda vector, shift: solve(vector))

    def search(self, known: Pairs, edge: float) -> Finding:
        """Converge the next Hermitian eigenvector beside the `known` ones, from a random start."""
        op, order = self._op, self._target.order
        beside = Complement(op, known, double(op.dtype))
        # A rough one will do if its eigenvalue is clear of the edge.
        for tol in (ROUTINE_RISK / op.n**0.5, None):
            if beside.rank + 4 >= op.n or not len(
                vectors := self._run(1, self.most_steps, tol, beside)
            ):
                return Finding(finished=False)
            vectors = in_precision(vectors, op.dtype)
            images, duals = op.images_of(vectors), op.duals(vectors)
            values = (op.backend.dots(vectors, images) / op.backend.dots(vectors, duals)).real
            error = op.backend.residual_norms(duals, images, values)[0] if tol else 0.0
            if self._nearest_unseen(values[0]) - error >= edge:
                return Finding()
        if order.key(values)[0] < edge:
            return Finding(vectors, converged=True)
        # The perturbed shift leaves an interval unsearched, unless that is as small as rounding.
        rounding = self._problem.tol.least_rounding
        if self._offset <= rounding or order.sigma is None:
            return Finding()
        self._offset = rounding
        self._invert_at(order.sigma + rounding)
        return self.search(known, edge)

    def _nearest_unseen(self, value: float) -> float:
        """The least key that any other eigenvalue can have, if ARPACK found this one first."""
        order = self._target.order
        if order.sigma is None:
            return float(order.key(np.array(value)))
        return abs(value - order.sigma - self._offset) - self._offset

    def _note_scale(self) -> None:
        op = self._op
        row = self._target.nearest_rows(op.backend, op.diagonal, 1)
        column = op.column(row)[0]
        size, column[row] = abs(column[row[0]]), 0
        self._problem.note_scale(max(float(np.linalg.norm(column)), op.coupling_norm(row)), size)

    def _start(self) -> RowArray:
        self._runs += 1
        return self._op.backend.noise(100 + self._runs)[None]

    def _run(
        self,
        count: int,
        steps: float,
        tol: float | None = None,
        beside: Complement | None = None,
        start: RowArray | None = None,
    ) -> RowArray:
        assert self._transformed is not None
        # ARPACK's tolerance is relative: for an inverse, to the distance from `sigma`.
        sigma = self._target.order.sigma
        distance = 0.0 if sigma is None else float(abs(self._op.diagonal - sigma).min())
        tol = tol or self._problem.tol.goal / (4 * max(self._width, distance))
        start = self._start() if start is None else start
        return eigenvectors(self._op, self._transformed, count, tol, steps, start, beside)

    def _images(self, block: RowArray) -> RowArray:
        """ARPACK works in double precision, so that it adds no rounding to the operator's own."""
        images = self._op.standard_images(in_precision(block, self._op.dtype))
        return images.astype(block.dtype, copy=False)

    def _plain(self) -> Transformed:
        op, order, width = self._op, self._target.order, self._width
        if not order.largest_key:
            return Transformed(lambda x: self._images(x) / width, order.which, double(op.dtype))
        turn = -order.direction
        origin = float((turn * op.diagonal).real.max() - width)
        return Transformed(
            lambda x: (turn * self._images(x) - origin * x) / width, "LR", double(op.dtype)
        )

    def _invert_at(self, shift: complex) -> None:
        self.release()  # before the next factors are made
        self._invert(self._inverses.users or self._inverses.at(shift), shift)

    def _invert(self, solve: Solver, shift: complex) -> None:
        op, width, self._inverse, self._shift = self._op, self._width, solve, shift
        dtype = double(complex_like(op.dtype) if isinstance(shift, complex) else op.dtype)

        def apply(block: RowArray) -> RowArray:
            duals = block if op.is_standard else op.duals(in_precision(block, op.dtype))
            return width * solve(duals[0].astype(np.result_type(dtype, duals), copy=False))[None]

        self._transformed = Transformed(apply, "LM", dtype, inverts=True)
