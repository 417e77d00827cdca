"""The iterates Z, their images MZ, and what a sweep reads off them."""

import numpy as np

from .._backends.ipt_map import DOTS, NORM, RESIDUAL, StepRule
from .._operators.base import not_finite
from .._problem.pairs import Pairs
from .._problem.problem import Problem
from .._types import NO_ROWS, HostArray, RowArray
from .model import Model
from .precision import is_trusted, mixed_drift
from .projection import (
    Projection,
    Ranking,
    bordered,
    by_jacobi,
    hermitian_projection,
    orthonormalising_beside,
)

# An estimated eigenvalue is trusted to within this many times its second-order correction.
_SECOND_ORDER_MARGIN = 2.0
# Eigenvalues are not told apart while that would leave under this share of a residual.
_CLUSTER_SHARE = 0.03
_FIRST_SLOT = np.zeros(1, np.int64)


class Block:
    """Orthonormal Ritz vectors of a Hermitian operator.

    The *columns* of the paper's Z are the rows of the arrays `vectors` and `images`.

    Attributes
    ----------
    values, residuals, step_sizes
        Each column's eigenvalue, the norm of its residual, and that of its next step.
    estimates, margins
        Where each eigenvalue is heading by second-order perturbation theory, and how far off that
        may be.
    gross_corrections
        The second-order corrections, summed without cancellation.
    floors
        Lower bounds on the denominators of the map: the shifts that the levels have had.
    duals, parts
        B times the vectors, which for Av = λv are the vectors themselves; and their entries on the
        model rows.
    frozen
        The model states on which the columns keep their amplitudes; None if not yet chosen.
    steps
        A history of one slot, for those who measure without one of their own.
    weights
        The squared amplitudes of the eigenvectors on the basis states that label the wanted ones.
    wanted, contenders
        The columns that are wanted as things stand; and a mask of those that may yet turn out to
        be, or that such columns need.
    replaced
        The columns that the last Rayleigh-Ritz step has turned into other states.
    schur, depths
        For Schur vectors: the Λ for which MZ is nearest ΛZ, and for each column a rank such that
        it couples to none of a higher rank.
    drift
        Bounds on the errors of the images, as `precision` keeps them.
    changing
        The columns that are being written. An interrupt would leave their images out of date.
    shrinkage
        The squared norms of the weights of the columns that the last `rotate` wrote.
    orthonormal
        False if the map has left columns that are not, and that may even be dependent.
    """

    schur: HostArray | None = None
    frozen: HostArray | None = None
    steps: RowArray | None = None
    replaced = changing = NO_ROWS
    orthonormal = True

    def __init__(self, problem: Problem, vectors: RowArray, images: RowArray) -> None:
        op, count = problem.op, len(vectors)
        self.problem, self.vectors, self.images = problem, vectors, images
        self.duals = vectors if op.is_standard or not count else op.duals(vectors)
        with np.errstate(invalid="ignore"):  # measuring reports a NaN
            values = op.backend.dots(vectors, images) if count else np.zeros(0)
        self.values = values.real.copy() if op.hermitian else values.astype(complex)
        self.estimates = self.values.copy()
        self.residuals, self.margins, self.gross_corrections = np.full((3, count), np.inf)
        self.step_sizes, self.floors, self.drift = np.zeros((3, count))
        self.parts, self.weights = np.zeros((count, 0)), np.zeros((count, len(problem.target.rows)))
        self.everyone = self.wanted = self.depths = np.arange(count)
        self.contenders = self.everyone >= 0

    def __len__(self) -> int:
        return len(self.values)

    @property
    def stale(self) -> HostArray:
        """Which images are not accurate enough to vouch for a residual."""
        return ~is_trusted(self.drift, self.problem.goal)

    def in_arithmetic(self, values: HostArray) -> HostArray:
        """Real columns take the real part of a complex eigenvalue."""
        return values if self.vectors.dtype.kind == "c" else values.real

    def locked(self) -> HostArray:
        """Which columns have converged, and stay as they are while the others go on."""
        converged = self.residuals <= self.problem.goal
        return ~converged if converged.all() else converged

    def rotate(self) -> HostArray | None:
        """Replace the columns that are not locked by the Ritz vectors of the block's own span.

        Returns which those are, or None if the columns are nearly dependent.
        """
        if len(self) == 1 and self.problem.op.hermitian:
            return self._rescale()
        live, values = (~self.locked()).nonzero()[0], self.in_arithmetic(self.values)
        with np.errstate(invalid="ignore", over="ignore"):
            gram, matrix = self.problem.op.backend.project(
                self.vectors, self._fresh_duals(live), self.images, live, values[live]
            )
        if not np.isfinite(matrix).all():
            raise not_finite("the operator's product")
        centre = float(values[0].real)
        matrix = matrix + gram * (values[live] - centre)
        if (new := self._ritz_vectors(gram, matrix, live, centre)) is None:
            return None
        self.set_columns(new.weights, self.vectors, self.images, new.live)
        if self.problem.op.has_single:
            self.drift[new.live] = mixed_drift(new.weights, self.drift)
        self.shrinkage = (abs(new.weights) ** 2).sum(axis=1)
        return new.live

    def _ritz_vectors(
        self, gram: HostArray, matrix: HostArray, live: HostArray, centre: float
    ) -> Projection | None:
        """From all columns' scalar products with the `live`, and their images less `centre`."""
        op, values = self.problem.op, self.in_arithmetic(self.values) - centre
        if op.hermitian and op.backend.compiled:
            new = by_jacobi(
                gram, matrix, live, values, self._cluster_width(), self.problem.goal / 2
            )
            return new and self._adopted(new, centre)
        unit = np.eye(len(self), dtype=gram.dtype)
        gram, matrix = bordered(unit, live, gram), bordered(unit * values, live, matrix)
        if (basis := orthonormalising_beside(gram, live)) is None:
            return None

        def rank(values: HostArray, vectors: HostArray) -> HostArray:
            if op.hermitian:
                return np.arange(len(values))
            (amplitudes,) = op.backend.gather(self.problem.target.rows, self.vectors)
            return self.problem.target.ranking(
                values + centre, abs(vectors @ basis @ amplitudes) ** 2
            )

        new = self.project(basis.conj() @ matrix @ basis.T, centre, unit, rank, self.locked())
        return new._replace(weights=new.weights @ basis)

    def project(
        self,
        matrix: HostArray,
        centre: float,
        columns: HostArray,
        rank: Ranking,
        locked: HostArray,
        spare: int = 0,
    ) -> Projection:
        """The Rayleigh-Ritz step, in an orthonormal basis in which the columns have these weights.

        `matrix` is that of the operator less `centre`, which keeps an offset from costing digits.
        """
        widths = self._cluster_width(), self.problem.goal / 2
        return self._adopted(hermitian_projection(matrix, columns, locked, rank, *widths), centre)

    def _cluster_width(self) -> float:
        """Errors in the columns move their eigenvalues by about their second-order corrections."""
        goal = self.problem.goal
        errors = np.minimum(self.gross_corrections, _CLUSTER_SHARE * self.residuals)
        known = sorted(error for error in errors[self.residuals > goal].tolist() if error < np.inf)
        return max(known[len(known) // 2] if known else 0.0, _CLUSTER_SHARE * goal)

    def _adopted(self, new: Projection, centre: float) -> Projection:
        self.values[new.live], self.replaced = new.values + centre, new.replaced
        return new

    def _rescale(self) -> HostArray:
        """All that `rotate` comes to for one column."""
        op, (z,), (image,) = self.problem.op, self.vectors, self.images
        with np.errstate(invalid="ignore", over="ignore"):  # measuring reports a NaN
            square, product = op.backend.dots([z, z], [op.duals(self.vectors)[0], image]).real
            self.values[0], scale = product / square, float(square**-0.5)
            self.changing = self.everyone
            z *= scale
            image *= scale
        self.changing, self.shrinkage = NO_ROWS, np.array([scale**2])
        return self.everyone

    def turn_to_eigenvectors(self) -> None:
        """Ritz vectors are their own estimates of those."""

    def _fresh_duals(self, columns: HostArray) -> RowArray:
        if self.duals is not self.vectors:
            index = self.problem.op.backend.index(columns)
            self.duals[index] = self.problem.op.duals(self.vectors[index])
        return self.duals

    def normalise(self) -> None:
        op = self.problem.op
        norms = np.sqrt(op.backend.dots(self.vectors, op.duals(self.vectors)).real)
        for column, norm in enumerate(norms.tolist()):
            self.vectors[column] *= 1 / norm
            self.images[column] *= 1 / norm

    def set_columns(
        self, weights: HostArray, basis: RowArray, images: RowArray, columns: HostArray
    ) -> None:
        backend, self.changing = self.problem.op.backend, columns
        backend.combine(weights, basis, columns, self.vectors)
        backend.combine(weights, images, columns, self.images)
        self.changing = NO_ROWS

    def measure(
        self,
        model: Model,
        columns: HostArray,
        history: RowArray | None = None,
        slots: HostArray = _FIRST_SLOT,
        diagonal: RowArray | None = None,
        shifts: HostArray | None = None,
    ) -> HostArray:
        """Evaluate the map: find the residuals of `columns`, and their next steps.

        That also refines their `values`, and decides anew which are `wanted` and `contenders`.

        The steps go to `history[slots[-1]]`. Returns their scalar products with those in `slots`.
        By default the denominators are the eigenvalues (`shifts`) less the operator's `diagonal`.
        """
        op, target, backend = self.problem.op, self.problem.target, self.problem.op.backend
        if history is None:
            if self.steps is None:
                dtype = backend.history_dtype(self.vectors.dtype)
                self.steps = backend.empty(1, len(self), dtype=dtype)
            history = self.steps
        duals, (images, values) = self._fresh_duals(columns), self._own_images()
        self.parts, image_parts = backend.gather(model.rows, duals, images)
        if self.frozen is None:
            self.frozen = model.represented(self.parts)
        values = self.in_arithmetic(values)[columns]
        shifts = self.in_arithmetic(self.values if shifts is None else shifts)[columns]
        floors = np.maximum(self.floors[columns], self.problem.tol.least_gap)
        diagonal = op.diagonal if diagonal is None else diagonal
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = image_parts[columns] - values[:, None] * self.parts[columns]
            inverses = model.inverse_gaps(shifts, floors, self.frozen_for(columns))
            steps, gross = model.steps(residuals, inverses)
            rule = StepRule(columns, values, shifts, floors, diagonal, model.rows, steps)
            (sums,) = backend.to_host(backend.measure(duals, images, rule, history, slots))
        if not sums[:, RESIDUAL].real.max() < np.inf:
            raise not_finite("the operator's product")
        # For a pencil the sums are of B times the vectors.
        self._interpret(
            columns, (sums / sums[:, NORM, None].real if op.is_standard else sums).T, gross
        )
        if len(target.rows):
            self.weights = abs(self._of_eigenvectors(self.parts[:, model.places(target.rows)])) ** 2
        chosen = target.pick(self.values, self.weights)
        self.wanted = chosen[chosen >= 0]
        self.contenders = target.contenders(self.estimates, self.margins, self.weights)
        self.contenders[self.wanted] = True
        if self.schur is not None:
            self.contenders = self.depths <= self.depths[self.contenders].max(initial=-1)
        return sums[:, DOTS:]

    def frozen_for(self, columns: HostArray) -> HostArray:
        assert self.frozen is not None
        return self.frozen if self.frozen.ndim == 1 else self.frozen[columns]

    def _own_images(self) -> tuple[RowArray, HostArray]:
        """The images less their parts along other columns, and the diagonal of Λ."""
        return self.images, self.values

    def _of_eigenvectors(self, amplitudes: HostArray) -> HostArray:
        return amplitudes

    def _interpret(self, columns: HostArray, sums: HostArray, model_gross: HostArray) -> None:
        squares, _, offsets, gross, corrections = sums[:DOTS]
        if not self.problem.op.is_standard or self.schur is not None:
            offsets = 0 * offsets
        residuals = np.sqrt(abs(squares.real - abs(offsets) ** 2))
        # However small a gap, a coupling cannot move an eigenvalue by more than its own size.
        gross = np.minimum(gross.real + model_gross, residuals)
        self.residuals[columns], self.gross_corrections[columns] = residuals, gross
        self.step_sizes[columns] = np.sqrt(sums[-1].real)
        self._estimate(columns, offsets, corrections, gross)

    def _estimate(
        self, columns: HostArray, offsets: HostArray, corrections: HostArray, gross: HostArray
    ) -> None:
        self.values[columns] = values = self.values[columns] + offsets.real
        self.estimates[columns] = values + np.minimum(np.maximum(corrections.real, -gross), gross)
        self.margins[columns] = _SECOND_ORDER_MARGIN * gross

    def salvaged(self) -> list[Pairs]:
        """The columns as they are, even if an exception has cut a sweep short."""
        if not len(self):
            return []
        with np.errstate(all="ignore"):
            self.normalise()
            values = self.in_arithmetic(self.values)
            residuals = self.problem.op.residual_norms(self.vectors, self.images, values)
        residuals[self.changing] = residuals[self.stale | ~np.isfinite(residuals)] = np.inf
        return [Pairs(values, self.vectors, residuals)]
