"""The iterates Z, their images MZ, and what a sweep reads off them."""

import numpy as np

from .._backends.ipt_map import (
    CORRECTION,
    DOTS,
    GROSS_CORRECTION,
    NORM,
    RAYLEIGH,
    RESIDUAL,
    StepRule,
)
from .._operators.base import not_finite
from .._types import HostArray, RowArray
from .context import Context
from .model import Model
from .projection import Projection, Ranking, hermitian_projection, schur_projection
from .small import eigenpairs, nearest_pairing, schur_eigenpairs

# An estimated eigenvalue is trusted to within this many times its second-order correction; that of
# a general matrix, whose condition number is not known, to within this many times its residual.
_SECOND_ORDER_MARGIN, _FIRST_ORDER_MARGIN = 2.0, 10.0
# Eigenvalues are not told apart while that would leave under this share of a residual.
_CLUSTER_SHARE = 0.03
# Columns that are more nearly dependent than this lose digits in being made orthonormal.
_LEAST_INDEPENDENCE = 1e-2


class Block:
    """Orthonormal Ritz vectors, or Schur vectors if the operator is not Hermitian.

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
        The least gaps that the map divides by: levels are no better known than they have moved.
    duals, parts
        B times the vectors, which for Av = λv are the vectors themselves; and their entries on the
        model rows.
    weights
        The squared amplitudes of the eigenvectors on the basis states that label the wanted ones.
    wanted, contenders
        The columns that are wanted as things stand; and a mask of those that may yet turn out to
        be, or that such columns need.
    schur, depths, replaced
        As in `Projection`.
    stale
        Whether an image is out of date, or not accurate enough to vouch for a residual.
    orthonormal
        False if the map has left columns that are not, and that may even be dependent.
    """

    def __init__(self, context: Context, vectors: RowArray, images: RowArray) -> None:
        count = len(vectors)
        self._context, self.vectors, self.images = context, vectors, images
        self.duals = vectors if context.op.is_standard else context.op.duals(vectors)
        self.values = np.zeros(count, float if context.op.hermitian else complex)
        self.estimates = self.values.copy()
        self.residuals, self.margins, self.gross_corrections = np.full((3, count), np.inf)
        self.step_sizes, self.floors = np.zeros((2, count))
        self.parts = np.zeros((count, 0))
        self.weights = np.zeros((count, len(context.target.rows)))
        self.wanted, self.contenders = np.arange(count), np.ones(count, bool)
        self.schur: HostArray | None = None
        self.depths = np.arange(count)
        self.replaced = np.empty(0, np.int64)
        self.stale = np.zeros(count, bool)
        self.orthonormal = True

    def __len__(self) -> int:
        return len(self.values)

    def in_arithmetic(self, values: HostArray) -> HostArray:
        """Real columns take the real part of a complex eigenvalue."""
        return values if self.vectors.dtype.kind == "c" else values.real

    def project(
        self,
        matrix: HostArray,
        centre: float,
        columns: HostArray,
        rank: Ranking,
        locked: HostArray,
        spare: int = 0,
    ) -> Projection:
        """The Rayleigh-Ritz step, in a basis in which the present columns have these weights.

        `matrix` is that of the operator less `centre`, which keeps an offset from costing digits.
        """
        goal = self._context.goal
        # Errors in the columns move their eigenvalues by about their second-order corrections.
        errors = np.minimum(self.gross_corrections, _CLUSTER_SHARE * self.residuals)
        errors = np.sort(errors[(self.residuals > goal) & (errors < np.inf)])
        cluster_width = max(errors[len(errors) // 2] if len(errors) else 0.0, _CLUSTER_SHARE * goal)

        def shifted_rank(values: HostArray, vectors: HostArray) -> HostArray:
            return rank(values + centre, vectors)

        if self._context.op.hermitian:
            new = hermitian_projection(
                matrix, columns, locked, shifted_rank, cluster_width, goal / 2
            )
        else:
            new = schur_projection(matrix, columns, shifted_rank, cluster_width, spare)
            assert new.schur is not None and new.depths is not None
            self.schur, self.depths = new.schur + centre * np.eye(len(self)), new.depths
        self.values[new.live], self.replaced = new.values + centre, new.replaced
        return new

    def converged(self) -> HostArray:
        """Which columns can be locked. A Schur vector cannot, since it depends on the others."""
        converged = self.residuals <= self._context.goal
        return converged & (self._context.op.hermitian and not converged.all())

    def rotate(self) -> tuple[HostArray, HostArray] | None:
        """Replace the columns that are not locked by the Ritz vectors of the block's own span.

        Returns the weights and places of the new ones, or None if the columns are nearly dependent.
        """
        if len(self) == 1 and self._context.op.hermitian:
            return self._rescale()
        context, backend, locked = self._context, self._context.op.backend, self.converged()
        live, values = np.flatnonzero(~locked), self.in_arithmetic(self.values)
        with np.errstate(invalid="ignore", over="ignore"):
            overlaps, projected_residuals = backend.project(
                self.vectors, self._fresh_duals(live), self.images, live, values[live]
            )
        if not np.isfinite(projected_residuals).all():
            raise not_finite("the operator's product")
        centre, unit = float(values[0].real), np.eye(len(self), dtype=overlaps.dtype)
        gram, matrix = overlaps, projected_residuals + overlaps * (values[live] - centre)
        if len(live) < len(self):
            gram, matrix = (
                _bordered(unit, live, gram),
                _bordered(unit * (values - centre), live, matrix),
            )
        basis = _orthonormalising_beside(gram, live)
        if basis is None:
            return None

        def rank(values: HostArray, vectors: HostArray) -> HostArray:
            if context.op.hermitian:
                return np.arange(len(values))
            (amplitudes,) = backend.gather(context.target.rows, self.vectors)
            return context.target.ranking(values, abs(vectors @ basis @ amplitudes) ** 2)

        new = self.project(basis.conj() @ matrix @ basis.T, centre, unit, rank, locked)
        weights = new.weights @ basis
        self.set_columns(weights, self.vectors, self.images, new.live)
        return weights, new.live

    def _rescale(self) -> tuple[HostArray, HostArray]:
        """All that `rotate` comes to for one column."""
        (z,), (dual,), (image,) = self.vectors, self._context.op.duals(self.vectors), self.images
        with np.errstate(invalid="ignore", over="ignore"):  # measuring reports a NaN
            square, product = self._context.op.backend.dots([z, z], [dual, image]).real.tolist()
            self.values[0], scale = product / square, square**-0.5
            stale, self.stale = self.stale, np.ones(1, bool)  # in case of an interrupt
            z *= scale
            image *= scale
        self.stale = stale
        return np.full((1, 1), scale), np.zeros(1, np.int64)

    def _fresh_duals(self, columns: HostArray) -> RowArray:
        if self.duals is not self.vectors:
            index = self._context.op.backend.index(columns)
            self.duals[index] = self._context.op.duals(self.vectors[index])
        return self.duals

    def turn_to_eigenvectors(self) -> None:
        """From Schur vectors whose eigenvalues are distinct, and real if they themselves are."""
        assert self.schur is not None
        values, weights = eigenpairs(self.schur.T, hermitian=False)
        weights = weights[nearest_pairing(self.values, values)]
        self.set_columns(weights, self.vectors, self.images, np.arange(len(self)))
        self.schur = None

    def conditions(self) -> HostArray:
        """The eigenvalues' condition numbers within the block: lower bounds on the true ones."""
        assert self.schur is not None
        values, vectors = schur_eigenpairs(self.schur.T - self.schur[0, 0] * np.eye(len(self)))
        sizes, axes = np.linalg.svd(vectors)[1::-1]
        conditions = np.linalg.norm(axes / np.maximum(sizes, 1e-100), axis=1)
        return np.asarray(conditions[nearest_pairing(self.values - self.schur[0, 0], values)])

    def normalise(self) -> None:
        op = self._context.op
        norms = np.sqrt(op.backend.dots(self.vectors, op.duals(self.vectors)).real)
        for column, norm in enumerate(norms.tolist()):
            self.vectors[column] *= 1 / norm
            self.images[column] *= 1 / norm

    def set_columns(
        self, weights: HostArray, basis: RowArray, images: RowArray, columns: HostArray
    ) -> None:
        backend, stale = self._context.op.backend, self.stale.copy()
        self.stale[columns] = True  # in case of an interrupt between the two
        backend.combine(weights, basis, columns, self.vectors)
        backend.combine(weights, images, columns, self.images)
        self.stale = stale

    def measure(
        self,
        model: Model,
        columns: HostArray,
        history: RowArray,
        slots: HostArray,
        frozen: HostArray | None = None,
        diagonal: RowArray | None = None,
        shifts: HostArray | None = None,
    ) -> HostArray:
        """Evaluate the map: find the residuals of `columns`, and their next steps.

        That also refines their `values`, and decides anew which are `wanted` and `contenders`.

        The steps go to `history[slots[-1]]`. Returns their scalar products with those in `slots`.
        By default the denominators are the eigenvalues (`shifts`) less the operator's `diagonal`,
        and the amplitudes on the model states that the columns stand for are `frozen`.
        """
        op, images, values = self._context.op, self.images, self.values
        if self.schur is not None:
            values = self.schur.diagonal()
            images = op.backend.mix(np.diag(values) - self.schur, self.vectors)
            images += self.images
        duals = self._fresh_duals(columns)
        self.parts, image_parts = op.backend.gather(model.rows, duals, images)
        values = self.in_arithmetic(values)[columns]
        shifts = self.in_arithmetic(self.values if shifts is None else shifts)[columns]
        floors = np.maximum(self.floors[columns], self._context.tol.least_gap)
        frozen = model.represented(self.parts) if frozen is None else frozen
        diagonal = op.diagonal if diagonal is None else diagonal
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = image_parts[columns] - values[:, None] * self.parts[columns]
            steps, gross = model.steps(residuals, model.inverse_gaps(shifts, floors, frozen))
            rule = StepRule(columns, values, shifts, floors, diagonal, model.rows, steps)
            (sums,) = op.backend.to_host(op.backend.measure(duals, images, rule, history, slots))
        if not np.isfinite(sums[:, RESIDUAL]).all():
            raise not_finite("the operator's product")
        self._interpret(columns, sums, gross)
        self._weigh_labels(model)
        self._choose()
        return sums[:, DOTS:]

    def _interpret(self, columns: HostArray, sums: HostArray, model_gross: HostArray) -> None:
        standard = self._context.op.is_standard  # else the sums are of B times the vectors
        sums = sums / sums[:, [NORM]].real if standard else sums
        offsets = sums[:, RAYLEIGH] * (standard and self.schur is None)
        residuals = np.sqrt(abs(sums[:, RESIDUAL].real - abs(offsets) ** 2))
        # However small a gap, a coupling cannot move an eigenvalue by more than its own size.
        gross = np.minimum(sums[:, GROSS_CORRECTION].real + model_gross, residuals)
        self.residuals[columns], self.gross_corrections[columns] = residuals, gross
        self.step_sizes[columns] = np.sqrt(sums[:, -1].real)
        if self._context.op.hermitian:
            self.values[columns] += offsets.real
            corrections = np.minimum(np.maximum(sums[:, CORRECTION].real, -gross), gross)
            self.estimates[columns] = self.values[columns] + corrections
            self.margins[columns] = _SECOND_ORDER_MARGIN * gross
        else:
            # Without left eigenvectors the error is of first order in the residual.
            self.values[columns] += offsets
            self.estimates[columns] = self.values[columns]
            self.margins[columns] = _FIRST_ORDER_MARGIN * residuals
            if self.vectors.dtype.kind != "c":
                # Half of a conjugate pair, at the end of the block, can never converge.
                self.margins[~np.isin(self.values.conj(), self.values)] = 0

    def _weigh_labels(self, model: Model) -> None:
        if not self.weights.size:
            return
        amplitudes = self.parts[:, np.searchsorted(model.rows, self._context.target.rows)]
        if self.schur is not None:
            values, vectors = schur_eigenpairs(self.schur.T)
            amplitudes = vectors[nearest_pairing(self.values, values)] @ amplitudes
        self.weights = abs(amplitudes) ** 2

    def _choose(self) -> None:
        target = self._context.target
        chosen = target.pick(self.values, self.weights)
        self.wanted = chosen[chosen >= 0]
        self.contenders = target.contenders(self.estimates, self.margins, self.weights)
        self.contenders[self.wanted] = True
        if self.schur is not None:
            self.contenders = self.depths <= self.depths[self.contenders].max(initial=-1)


def _bordered(matrix: HostArray, live: HostArray, columns: HostArray) -> HostArray:
    """A copy of a Hermitian matrix, with new `columns` in the places `live`."""
    matrix = matrix.copy()
    matrix[live], matrix[:, live] = columns.conj().T, columns
    return matrix


def _orthonormalising_beside(gram: HostArray, live: HostArray) -> HostArray | None:
    """Löwdin's least change to the vectors `live` that makes them orthonormal, like the others."""
    basis = np.eye(len(gram), dtype=gram.dtype)
    cleared = -gram[:, live].T
    cleared[:, live] = np.eye(len(live))
    reduced = cleared.conj() @ gram @ cleared.T
    sizes, directions = eigenpairs(reduced, hermitian=True)
    if sizes[0] < _LEAST_INDEPENDENCE * sizes[-1]:
        return None
    basis[live] = (directions.conj().T / np.sqrt(sizes)) @ directions @ cleared
    return basis
