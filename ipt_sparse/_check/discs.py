"""Leads to eigenvalues that the entries of a stored matrix give without any search."""

import numpy as np

from .._algebra import eigenpairs
from .._operators.stored import Stored
from .._problem.labels import MAJORITY
from .._problem.pairs import Pairs
from .._problem.targets import Target
from .._types import RowArray, able_to_hold

# A block of this size is diagonalised in a few hundredths of a second.
_LARGEST_BLOCK = 300


def disc_leads(op: Stored, target: Target, known: Pairs, edge: float) -> RowArray | None:
    """New eigenvectors, with keys under `edge`, of the block of rows whose discs reach there.

    They show a strongly coupled block of which the diagonal gives no hint. With nothing `known`,
    the discs that reach furthest will do.
    """
    backend, order = op.backend, target.order
    rows = np.sort(backend.smallest(order.key(op.diagonal) - op.radius, _LARGEST_BLOCK + 1, edge))
    if not len(rows) or (len(rows) > _LARGEST_BLOCK and len(known)):
        return None
    values, vectors = eigenpairs(op.submatrix(rows), op.hermitian)
    seen = (abs(vectors.conj() @ known.amplitudes(backend, rows).T) ** 2).sum(axis=1)
    new = np.flatnonzero((order.key(values) < edge) & (seen < 1 - MAJORITY))
    vectors = vectors[new[target.pick(values[new], seen)]]
    return backend.spread(vectors, rows, able_to_hold(op.dtype, vectors)) if len(vectors) else None
