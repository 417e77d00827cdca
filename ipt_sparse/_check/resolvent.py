"""Searching the whole wanted region W for eigenvalues of a general operator that were missed.

Let E be the diagonal of A with its entries moved clear of W, u a random vector, and b = (A - E) u.
If y is the left eigenvector of a missed λ in W, then whatever x is, the residual r = b - (A - λ) x
has

    y.r = y.b = y.(λ - E) u.

Divide each row of r by the distance of E from W. If that leaves a norm under t, then u is within t
of being orthogonal to one fixed unit vector, which has a chance under 2 t. So nothing was missed if
(A - z) x = b can be solved that well for every z in W. Solving it at one z shows only that this z
is no eigenvalue.

All z share one subspace. Projection on it gives an x(z) that is rational, with its poles at the
Ritz values. Leave out those in W, and the norm of r(z) is largest on W's boundary. So the space
grows by the preconditioned residuals of the worst points there. A Ritz value in W that cannot be
left out is refined, until it leaves W or proves to be an eigenvalue.

The known vectors are projected out. So all this is about a matrix within their residuals of A.
"""

import numpy as np

from .._algebra import eigenpairs
from .._backends.blas import scipy_linalg
from .._iteration.convergence import EigenvalueErrors
from .._operators.base import Operator
from .._operators.factors import Preconditioner
from .._problem.order import Order
from .._problem.pairs import Pairs
from .._problem.tolerance import Tolerance
from .._types import HostArray, RowArray, complex_like, double, epsilon
from .search import Finding, diagonal_error
from .subspace import Complement, Subspace

# The risk over the residual at the samples: twice for u, and twice for what lies between them.
_RISK_PER_RESIDUAL = 4
# Samples of the boundary are this share of their distance from the poles apart.
_SAMPLE_SPACING = 0.7
# Past this many times the extent of the poles, the residual only falls.
_TAIL = 4
# The space grows by this share between projections, whose total cost is then a few of the last.
_SPACE_GROWTH = 1 / 8
# A Ritz value is likely to be an eigenvalue if its residual is this share of its depth in W.
_LIKELY = 0.1
# Ritz pairs are known to this many eps of the largest image.
_RITZ_ROUNDING = 32
# A space of this size has to show progress.
_PATIENCE = 100


class ResolventSearch:
    """Looks beside the `known` pairs for an eigenvalue whose key is under `edge`.

    One that is within two `margin`s of the edge ties with it. Ritz pairs are refined to the goal of
    `tol`. By default the diagonal preconditions.
    """

    def __init__(
        self,
        op: Operator,
        order: Order,
        known: Pairs,
        edge: float,
        margin: float,
        tol: Tolerance,
        precondition: Preconditioner | None = None,
    ) -> None:
        self._op, self._order, self._known = op, order, known
        self._edge, self._margin, self._tol = edge, margin, tol
        self._errors = EigenvalueErrors()
        self._history: list[tuple[int, float]] = []
        self._dtype = double(op.dtype if order.pairs_conjugates else complex_like(op.dtype))
        self._floor = max(diagonal_error(op, order, known), margin)
        self._precondition = precondition or self._by_diagonal
        last = known.values[order.key(known.values).argmax()]
        centre = complex(last if order.sigma is None else order.sigma)
        self._centre = centre if self._dtype.kind == "c" else centre.real
        # The first vectors of the basis may be eigenvectors just outside W, projected out too.
        self._locked = 0

    def run(self, risk: float, steps: int, leads: int, seed: int) -> Finding:
        """It stops at that many `leads`, if it sees so many. They are Schur vectors."""
        if not self._order.outermost and self._edge <= 0:
            return Finding()
        if not self._order.outermost and self._order.sigma is None:
            return Finding(finished=False)  # a real diagonal cannot be moved out of a strip
        self._start(seed)
        space, enough = self._space, risk / _RISK_PER_RESIDUAL
        if self._weighted(self._source)[0] <= enough:
            return Finding()
        space.extend(space.vectors(self._source), 1)
        while len(space) > self._locked:
            self._project()
            most = min(max(2, int(_SPACE_GROWTH * len(space))), steps - len(space))
            values, weights, residuals = self._ritz_pairs(enough)
            sizes, depths = np.linalg.norm(residuals, axis=1), self._edge - self._order.key(values)
            inside = depths > min(self._blur, self._tol.most_error / 2)
            done = sizes <= self._goal
            if (ties := done & ~inside).any():
                if not self._is_resolved(weights[ties.argmax()], sizes[ties.argmax()]):
                    return Finding(finished=False)
                self._lock(weights[ties.argmax()])
                continue
            if inside.any():
                self._errors.note(values, max(sizes.min(), self._tol.least_rounding))
            likely = done | (sizes <= _LIKELY * depths)
            if done.any() and (most <= 0 or done[likely][:leads].all()):
                return self._leads(values[done], weights[done])
            shifts, directions = self._worst_points(enough, most, len(self._form))
            if not len(shifts):
                if not len(values) or not len(self._worst_points(enough, 1, self._outside)[0]):
                    return Finding()
                likely = depths > 0
            if (likely := likely & ~done).any():
                # At a Ritz value itself, an exact inverse would only give back the Ritz vector.
                shifts = (values + sizes * self._order.outward(values))[likely]
                directions = residuals[likely]
            elif not self._gains(directions[:1]):
                most = 0
            if most <= 0 or not self._grow(directions, shifts, most):
                return Finding(finished=False)
        return Finding(finished=bool(self._weighted(self._unlocked(self._source))[0] <= enough))

    def _gains(self, worst: HostArray) -> bool:
        """Whether the last half of a large space has done anything for the boundary."""
        size = len(self._space)
        self._history += [(size, norm) for norm in self._weighted(worst).tolist()]
        before = min((norm for then, norm in self._history if 2 * then <= size), default=np.inf)
        return size < _PATIENCE or 2 * min((norm for _, norm in self._history), default=0) < before

    def _leads(self, values: HostArray, weights: HostArray) -> Finding:
        """Far from a normal matrix, a value that wanders can have a small residual anywhere."""
        weights = weights[self._errors.of(values) <= self._tol.most_error]
        lead = self._space.vectors(weights @ self._basis) if len(weights) else None
        return Finding(lead, finished=False, converged=True)

    def _start(self, seed: int) -> None:
        op, order, xp = self._op, self._order, self._op.backend.xp
        keys = order.key(op.diagonal)
        moves = xp.maximum(abs(keys - self._edge), self._floor) + self._edge
        moves = xp.minimum(moves, order.largest_key) - keys
        moved = op.diagonal + moves * order.outward(op.diagonal)
        self._moved = moved = moved if self._dtype.kind == "c" else moved.real
        weights = 1 / (order.key(moved) - self._edge)
        beside = Complement(op, self._known, self._dtype)
        self._space = space = Subspace(op, beside, self._centre, weights, self._dtype)
        noise = op.backend.noise(seed + 1)[None].astype(op.dtype).astype(self._dtype)
        self._source = space.coordinates(space.product(noise) - (moved - self._centre) * noise)

    def _unlocked(self, coordinates: HostArray) -> HostArray:
        locked, coordinates = self._space.basis[: self._locked], self._space.padded(coordinates)
        return np.asarray(coordinates - (coordinates @ locked.conj().T) @ locked)

    def _project(self) -> None:
        """Inside the spectrum the projection is harmonic, as plain Ritz values would stray in."""
        self._basis = self._space.basis[self._locked :]
        self._images = self._unlocked(self._space.images[self._locked :])
        tests = self._basis.conj()
        if self._order.sigma is not None:
            tests = np.linalg.qr(self._images.T)[0].T.conj()
            tests = np.linalg.pinv(tests @ self._basis.T) @ tests
        self._matrix = tests @ self._images.T
        self._blur = _RITZ_ROUNDING * epsilon(float) * np.linalg.norm(self._images, axis=1).max()
        self._goal = max(self._tol.goal / 2, self._blur)
        form, vectors = scipy_linalg().schur(self._matrix, check_finite=False)
        if form.dtype.kind != "c":
            form, vectors = scipy_linalg().rsf2csf(form, vectors, check_finite=False)
        outside = self._order.key(form.diagonal() + self._centre) >= self._edge
        if not outside.all():
            form, vectors, *_ = scipy_linalg().lapack.ztrsen(outside, form, vectors, job="N")
        self._form, self._schur_vectors, self._outside = form, vectors, int(outside.sum())
        self._right_side = vectors.conj().T @ (tests @ self._unlocked(self._source)[0])
        self._poles = form.diagonal() + self._centre

    def _ritz_pairs(self, enough: float) -> tuple[HostArray, HostArray, HostArray]:
        """The values, weights and residuals of those in W, the deepest first.

        Those just outside come too, if they are sooner converged than the boundary beside them.
        """
        tied = self._edge + 2 * self._margin + self._goal / enough
        count = np.count_nonzero(self._order.key(self._poles) < tied)
        values, weights = np.empty(0), self._matrix[:0]
        if count:
            values, weights = eigenpairs(self._matrix, hermitian=False)
        chosen = np.argsort(self._order.key(values + self._centre), kind="stable")[:count]
        if self._dtype.kind != "c":
            chosen = chosen[values[chosen].imag >= 0]
        values, weights = values[chosen], weights[chosen]
        residuals = weights @ self._images - values[:, None] * (weights @ self._basis)
        return values + self._centre, weights, residuals

    def _is_resolved(self, weights: HostArray, residual: float) -> bool:
        """Locking a pair changes A by its residual, which other rows' rounding can make huge."""
        terms = self._space.vectors(weights[None] @ self._basis) * (
            self._op.diagonal - self._centre
        )
        size = float(self._op.backend.dots(terms, terms)[0].real) ** 0.5
        return residual <= max(self._tol.most_error, self._tol.most_error_of(size))

    def _lock(self, weights: HostArray) -> None:
        span = weights[None]
        if self._dtype.kind != "c":
            span = np.vstack([span.real, span.imag]) if span.imag.any() else span.real
        turn, space = np.linalg.qr(span.T, mode="complete")[0].T, self._space
        for rows in (space.basis, space.images):
            rows[self._locked :] = turn @ rows[self._locked :]
        self._locked += len(span)

    def _worst_points(self, enough: float, count: int, poles: int) -> tuple[HostArray, HostArray]:
        """Points of the boundary whose residuals are too large, well apart; and those residuals.

        x(z) keeps only that many `poles`. Those outside W come first.
        """
        points, distances = self._samples()
        offsets, form = points - self._centre, self._form
        solutions = np.zeros((len(form), len(points)), complex)
        with np.errstate(over="ignore", invalid="ignore"):
            for i in reversed(range(poles)):
                rest = self._right_side[i] - form[i, i + 1 :] @ solutions[i + 1 :]
                solutions[i] = rest / (form[i, i] - offsets)
            weights = (self._schur_vectors @ solutions).T
            residuals = self._unlocked(self._source) - weights @ self._images
            residuals += offsets[:, None] * (weights @ self._basis)
            sizes = np.nan_to_num(self._weighted(residuals), nan=np.inf)
        chosen: list[int] = []
        while len(chosen) < max(count, 1) and sizes.max() > enough:
            chosen.append(worst := int(sizes.argmax()))
            sizes[abs(points - points[worst]) <= 2 * distances[worst]] = 0
        residuals = np.nan_to_num(residuals[chosen], posinf=0, neginf=0)
        if self._dtype.kind != "c":
            residuals.imag[points[chosen].imag == 0] = 0
        return points[chosen], residuals

    def _samples(self) -> tuple[HostArray, HostArray]:
        """Points that resolve the boundary, and their distances from the poles."""
        order, poles = self._order, self._poles
        reach = _TAIL * (abs(poles - self._centre).max() + abs(order.key(poles) - self._edge).max())
        places = np.linspace(*order.boundary_range(self._edge, self._centre, reach), 9)
        for _ in range(np.finfo(float).nmant):
            points = order.boundary(self._edge, places)
            distances = abs(points[:, None] - poles).min(axis=1)
            wide = np.diff(places) > _SAMPLE_SPACING * np.minimum(distances[1:], distances[:-1])
            if not wide.any():
                break
            places = np.union1d(places, (places[1:] + places[:-1])[wide] / 2)
        return points, distances

    def _weighted(self, residuals: HostArray) -> HostArray:
        residuals = self._space.padded(residuals)
        return np.asarray(abs(((residuals.conj() @ self._space.gram) * residuals).sum(1)) ** 0.5)

    def _grow(self, residuals: HostArray, shifts: HostArray, most: int) -> bool:
        """By `most` vectors. Where the points agree on fewer, Krylov's steps make up the rest."""
        space, first = self._space, len(self._space)
        if self._dtype.kind != "c":
            cost = np.cumsum(1 + (shifts.imag != 0))
            shifts = shifts[: max(1, np.count_nonzero(cost <= most))]
        residuals = residuals[: min(len(shifts), most)]
        added = space.extend(self._steps(residuals, shifts), most)
        added = added or space.extend(space.vectors(residuals), most)
        while added and len(space) - first < most / 2:
            last = space.images[-1:] - (shifts[0] - self._centre) * space.basis[-1:]
            added = space.extend(self._steps(last, shifts), first + most - len(space))
        return len(space) > first

    def _steps(self, residuals: HostArray, shifts: HostArray) -> RowArray:
        vectors = self._space.vectors(residuals)
        steps = [
            self._precondition(vector, shift if shift.imag else shift.real)
            for vector, shift in zip(vectors, shifts.tolist(), strict=False)
        ]
        return self._op.backend.xp.stack(steps)

    def _by_diagonal(self, vector: RowArray, shift: complex) -> RowArray:
        gaps = self._moved - shift
        return vector * gaps.conj() / (abs(gaps) ** 2 + (self._floor / 4) ** 2)
