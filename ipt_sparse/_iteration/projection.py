"""The Rayleigh-Ritz step: from an operator's matrix in a small orthonormal basis to new columns.

Vectors are rows of weights here, as they are rows in a block. The columns of a general operator are
Schur vectors: orthonormal however nearly parallel its eigenvectors are, and real if it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._types import HostArray
from .small import close_groups, eigenpairs, match, nearest_pairing

Ranking = Callable[[HostArray, HostArray], HostArray]
"""Given eigenvalues and unit eigenvectors, their positions with the most wanted first."""

# A column that keeps less of its overlap than this has become another state.
_SAME_STATE = 0.7


@dataclass
class Projection:
    """New `weights` and `values` for the columns `live`, each in the place of the one it continues.

    Attributes
    ----------
    replaced
        Those of `live` that continue no column.
    spare
        The next most wanted vectors of the basis.
    schur, depths
        For a general operator: the Λ for which MZ is nearest ΛZ, and for each column a rank such
        that it couples to none of a higher rank.
    """

    live: HostArray
    weights: HostArray
    values: HostArray
    replaced: HostArray
    spare: HostArray
    schur: HostArray | None = None
    depths: HostArray | None = None


def hermitian_projection(
    matrix: HostArray,
    columns: HostArray,
    locked: HostArray,
    rank: Ranking,
    cluster_width: float,
    locking_error: float,
) -> Projection:
    """Ritz vectors for the orthonormal `columns`.

    Eigenvalues within `cluster_width` are not told apart. The `locked` columns stay as they are,
    unless that leaves over `locking_error` in another's residual.
    """
    live, basis, reduced = np.flatnonzero(~locked), None, matrix
    if locked.any():
        basis = np.linalg.qr(columns[locked].T, mode="complete")[0].T[len(columns) - len(live) :]
        reduced = basis.conj() @ matrix @ basis.T
    values, vectors = eigenpairs(reduced, hermitian=True)
    vectors = vectors if basis is None else vectors @ basis
    ranking = rank(values, vectors)
    chosen = ranking[: len(live)]
    weights, _, same = _continuing(
        vectors[chosen], columns[live], close_groups(values[chosen], cluster_width)
    )
    images = matrix @ weights.T
    if (
        basis is not None
        and np.linalg.norm(columns[locked].conj() @ images, axis=0).max() > locking_error
    ):
        return hermitian_projection(
            matrix, columns, np.zeros_like(locked), rank, cluster_width, locking_error
        )
    values = np.einsum("ji,ij->j", weights.conj(), images).real
    return Projection(live, weights, values, live[~same], vectors[ranking[len(live) :]])


def schur_projection(
    matrix: HostArray, columns: HostArray, rank: Ranking, cluster_width: float, spare: int = 0
) -> Projection:
    """As `hermitian_projection`, for a general operator, with that many `spare` vectors."""
    count = len(columns)
    values, vectors, partners = _ordered_schur(matrix, rank, count + spare)
    groups = close_groups(values[:count], cluster_width, partners[partners < count - 1])
    weights, order, same = _continuing(vectors[:count], columns, groups)
    depths = np.arange(count)
    for group in groups:
        depths[group] = group.max()
    live, schur = np.arange(count), (weights.conj() @ matrix @ weights.T).T
    return Projection(
        live, weights, values[order], live[~same], vectors[count:], schur, depths[order]
    )


def _continuing(
    vectors: HostArray, previous: HostArray, groups: list[HostArray]
) -> tuple[HostArray, HostArray, HostArray]:
    """`vectors` in the order and with the phases of `previous`, so that past steps stay valid.

    Within each of `groups` they are turned as near to the previous ones as can be (Procrustes).
    Also returns where each came from, and whether it is still the same state.
    """
    overlaps = previous @ vectors.conj().T
    order = match(overlaps)
    places = np.argsort(order)
    own = overlaps[np.arange(len(order)), order]
    weights = vectors[order] * np.divide(own, abs(own), np.ones_like(own), where=own != 0)[:, None]
    for group in groups:
        left, _, right = np.linalg.svd(overlaps[np.ix_(places[group], group)])
        weights[places[group]] = left @ right @ vectors[group]
    return weights, order, abs((weights.conj() * previous).sum(axis=1)) > _SAME_STATE


def _ordered_schur(
    matrix: HostArray, rank: Ranking, count: int
) -> tuple[HostArray, HostArray, HostArray]:
    """Eigenvalues and Schur vectors, with the `count` most wanted first and in order.

    Also returns the first positions of the conjugate pairs of a real matrix.
    """
    form, vectors = scipy.linalg.schur(matrix, check_finite=False)
    values, eigenvectors = eigenpairs(form, hermitian=False)
    ranking = rank(values, eigenvectors @ vectors.T)[:count]
    (reorder,) = scipy.linalg.get_lapack_funcs(("trsen",), (form,))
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
