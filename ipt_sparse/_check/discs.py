"""Leads to missed eigenvalues that the entries of a stored matrix give without any search."""

import numpy as np

from .._core.pairs import Pairs
from .._core.small import eigenpairs
from .._core.targets import MAJORITY, Order
from .._operators.stored import Stored
from .._types import RowArray, able_to_hold

# A block of this size is diagonalised in a few hundredths of a second.
_MOST_ROWS = 300


def disc_leads(op: Stored, order: Order, known: Pairs, edge: float) -> RowArray | None:
    """New eigenvectors, with keys under `edge`, of the block of rows whose discs reach there.

    They show a strongly coupled block that lies far off on the diagonal.
    """
    backend = op.backend
    rows = np.sort(backend.smallest(order.key(op.diagonal) - op.radius, _MOST_ROWS + 1, edge))
    if not 0 < len(rows) <= _MOST_ROWS:
        return None
    values, vectors = eigenpairs(op.submatrix(rows), op.hermitian)
    seen = (abs(vectors.conj() @ known.amplitudes(backend, rows).T) ** 2).sum(axis=1)
    vectors = vectors[(order.key(values) < edge) & (seen < 1 - MAJORITY)]
    return backend.spread(vectors, rows, able_to_hold(op.dtype, vectors)) if len(vectors) else None
