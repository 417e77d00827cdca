"""The columns of a general operator: Schur vectors.

They are orthonormal however nearly parallel its eigenvectors are, and real if it is.
"""

import numpy as np

from .._algebra import close_groups, eigenpairs, nearest_pairing, schur_eigenpairs
from .._backends.blas import scipy_linalg
from .._types import HostArray, RowArray
from .block import Block
from .projection import Projection, Ranking, continuing

# With no condition number known, an eigenvalue is trusted to within this many times its residual.
_FIRST_ORDER_MARGIN = 10.0


class GeneralBlock(Block):
    """Schur vectors of a general operator; or eigenvectors, while `schur` is None."""

    def locked(self) -> HostArray:
        """None can be, since a Schur vector depends on the others."""
        return self.everyone < 0

    def project(
        self,
        matrix: HostArray,
        centre: float,
        columns: HostArray,
        rank: Ranking,
        locked: HostArray,
        spare: int = 0,
    ) -> Projection:
        count = len(self)
        values, vectors, partners = _ordered_schur(matrix, rank, count + spare)
        groups = close_groups(values[:count], self._cluster_width(), partners[partners < count - 1])
        weights, order, same = continuing(vectors[:count], columns, groups)
        depths = np.arange(count)
        for group in groups:
            depths[group] = group.max()
        self.schur = (weights.conj() @ matrix @ weights.T).T + centre * np.eye(count)
        self.depths = depths[order]
        new = Projection(
            self.everyone, weights, values[order], self.everyone[~same], vectors[count:]
        )
        return self._adopted(new, centre)

    def turn_to_eigenvectors(self) -> None:
        """From Schur vectors whose eigenvalues are distinct, and real if they themselves are."""
        if self.schur is not None:
            values, weights = eigenpairs(self.schur.T, hermitian=False)
            weights = weights[nearest_pairing(self.values, values)]
            self.set_columns(weights, self.vectors, self.images, self.everyone)
            self.schur = None

    def _own_images(self) -> tuple[RowArray, HostArray]:
        if self.schur is None:
            return self.images, self.values
        values = self.schur.diagonal()
        images = self.problem.op.backend.mix(np.diag(values) - self.schur, self.vectors)
        images += self.images
        return images, values

    def _of_eigenvectors(self, amplitudes: HostArray) -> HostArray:
        if self.schur is None:
            return amplitudes
        values, vectors = schur_eigenpairs(self.schur.T)
        return np.asarray(vectors[nearest_pairing(self.values, values)] @ amplitudes)

    def _estimate(
        self, columns: HostArray, offsets: HostArray, corrections: HostArray, gross: HostArray
    ) -> None:
        """Without left eigenvectors the error is of first order in the residual."""
        self.values[columns] = self.estimates[columns] = self.values[columns] + offsets
        self.margins[columns] = _FIRST_ORDER_MARGIN * self.residuals[columns]
        if self.vectors.dtype.kind != "c":
            # Half of a conjugate pair, at the end of the block, can never converge.
            self.margins[~np.isin(self.values.conj(), self.values)] = 0


def conditions(schur: HostArray, values: HostArray) -> HostArray:
    """The condition numbers of `values` within the block: lower bounds on the true ones."""
    own, vectors = schur_eigenpairs(schur.T - schur[0, 0] * np.eye(len(schur)))
    sizes, axes = np.linalg.svd(vectors)[1::-1]
    numbers = np.linalg.norm(axes / np.maximum(sizes, 1e-100), axis=1)
    return np.asarray(numbers[nearest_pairing(values - schur[0, 0], own)])


def _ordered_schur(
    matrix: HostArray, rank: Ranking, count: int
) -> tuple[HostArray, HostArray, HostArray]:
    """Eigenvalues and Schur vectors, with the `count` most wanted first and in order.

    Also returns the first positions of the conjugate pairs of a real matrix.
    """
    form, vectors = scipy_linalg().schur(matrix, check_finite=False)
    values, eigenvectors = eigenpairs(form, hermitian=False)
    ranking = rank(values, eigenvectors @ vectors.T)[:count]
    (reorder,) = scipy_linalg().get_lapack_funcs(("trsen",), (form,))
    # The eigenvalue at each place of the diagonal.
    held, leading = nearest_pairing(_diagonal_values(form), values), 0
    for wanted in ranking.tolist():
        place = int(np.argmax(held == wanted))
        if place < leading:
            continue
        first = place - (place > 0 and form[place, place - 1] != 0)
        end = first + 1 + (first + 1 < len(form) and form[first + 1, first] != 0)
        if first > leading:
            selected = np.arange(len(form)) < leading
            selected[first:end] = True
            form, vectors, *_ = reorder(selected, form, vectors, job="N")
            held = np.hstack([held[selected], held[~selected]])
        leading += end - first
    return _diagonal_values(form), vectors.T, np.flatnonzero(form.diagonal(-1))


def _diagonal_values(form: HostArray) -> HostArray:
    """The eigenvalues of a Schur form, whose 2 x 2 blocks have equal diagonal entries."""
    values, pairs = form.diagonal().astype(complex), np.flatnonzero(form.diagonal(-1))
    heights = np.sqrt(abs(form[pairs + 1, pairs])) * np.sqrt(abs(form[pairs, pairs + 1]))
    values[pairs] += 1j * heights
    values[pairs + 1] -= 1j * heights
    return values
