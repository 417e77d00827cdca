"""The Rayleigh-Ritz step: from an operator's matrix in a small orthonormal basis to new columns.

Vectors are rows of weights here, as they are rows in a block.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra import close_groups, eigenpairs, match
from .._native import kernels
from .._types import NO_ROWS, TINY, HostArray

Ranking = Callable[[HostArray, HostArray], HostArray]
"""Given eigenvalues and unit eigenvectors, their positions with the most wanted first."""

# A column that keeps less of its overlap than this has become another state.
_SAME_STATE = 0.7
# A column with a smaller share of its squared norm outside the span of the others is dependent.
LEAST_NOVELTY = 0.02


class Projection(NamedTuple):
    """New `weights` and `values` for the columns `live`, each in the place of the one it continues.

    Those `replaced` continue no column. `spare` are the next most wanted vectors of the basis.
    """

    live: HostArray
    weights: HostArray
    values: HostArray
    replaced: HostArray
    spare: HostArray = NO_ROWS


def by_jacobi(
    gram: HostArray,
    matrix: HostArray,
    live: HostArray,
    values: HostArray,
    cluster_width: float,
    locking_error: float,
) -> Projection | None:
    """The kernel for a block's own span: `orthonormalising_beside`, then `hermitian_projection`."""
    count, limits = len(values), (cluster_width, locking_error, LEAST_NOVELTY)
    room, overlaps = np.empty((5, count, count), gram.dtype), np.empty(count)
    new = kernels.ritz_in_block(gram, matrix, live, limits, values, room[0], overlaps, room[1:])
    live = live if new == len(live) else np.arange(new)
    replaced = live[overlaps[live] <= _SAME_STATE]
    return Projection(live, room[0][live], values[live], replaced) if new else None


def bordered(matrix: HostArray, live: HostArray, columns: HostArray) -> HostArray:
    """A copy of a Hermitian matrix, with new `columns` in the places `live`."""
    if len(live) == len(matrix):
        return columns
    matrix = matrix.copy()
    matrix[live], matrix[:, live] = columns.conj().T, columns
    return matrix


def orthonormalising_beside(gram: HostArray, live: HostArray) -> HostArray | None:
    """Löwdin's least change to the vectors `live` that makes them orthonormal, like the others."""
    basis = np.eye(len(gram), dtype=gram.dtype)
    cleared = -gram[:, live].T
    cleared[:, live] = np.eye(len(live))
    sizes, directions = eigenpairs(cleared.conj() @ gram @ cleared.T, hermitian=True)
    if sizes[0] < LEAST_NOVELTY * sizes[-1] / 2:
        return None
    basis[live] = (directions.conj().T / np.sqrt(sizes)) @ directions @ cleared
    return basis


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
    weights, _, same = continuing(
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


def continuing(
    vectors: HostArray, previous: HostArray, groups: list[HostArray]
) -> tuple[HostArray, HostArray, HostArray]:
    """`vectors` in the order and with the phases of `previous`, so that past steps stay valid.

    Within each of `groups` they are turned as near to the previous ones as can be (Procrustes).
    Also returns where each came from, and whether it is still the same state.
    """
    overlaps = previous @ vectors.conj().T
    order = match(overlaps)
    own = overlaps[np.arange(len(order)), order] + TINY
    sizes = abs(own)
    weights = vectors[order] * (own / sizes)[:, None]
    for group in groups:
        places = order.argsort()[group]
        left, kept, right = np.linalg.svd(overlaps[places[:, None], group])
        weights[places], sizes[places] = left @ right @ vectors[group], abs(left) ** 2 @ kept
    return weights, order, sizes > _SAME_STATE
