"""The two norms of the paper's sufficient condition, ||G|| ||Delta|| < 3 - 2 sqrt(2)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import RowArray
from .probe import Probe

LIMIT = 3 - 2 * 2**0.5
# Up to this size a singular value decomposition takes no time to speak of.
EXACT_SIZE = 200
_NORM_STEPS = 6
_STRIP_ROWS = 256


def inverse_gaps_norm(diagonal: RowArray) -> float:
    """||G|| for up to `EXACT_SIZE` entries, and else an upper bound. Infinite if two are equal."""
    n = len(diagonal)
    gap = _least_gap(diagonal)
    if gap == 0:
        return np.inf
    if n <= EXACT_SIZE:
        gaps = diagonal[:, None] - diagonal
        return float(np.linalg.norm(np.divide(1, gaps, 0 * gaps, where=gaps != 0), 2))
    if not diagonal.imag.any():
        return float(np.pi / gap)  # Hilbert's inequality, in the form of Montgomery and Vaughan
    # Discs of diameter `gap` do not overlap, which keeps an entry's m-th neighbour this far away.
    distances = gap * np.maximum(1, (np.sqrt(np.arange(2, n + 1)) - 1) / 2)
    return float((1 / distances).sum())


def _least_gap(diagonal: RowArray) -> float:
    gap = float(abs(np.diff(np.sort(diagonal))).min(initial=np.inf))
    if gap == 0 or len(diagonal) < 3 or not diagonal.imag.any():
        return gap
    from scipy.spatial import KDTree

    points = np.column_stack([diagonal.real, diagonal.imag]) / gap
    return gap * float(KDTree(points).query(points, 2)[0][:, 1].min())


def stored_delta_norm(matrix: Any, partition: RowArray) -> float:
    """||Delta|| for up to `EXACT_SIZE` rows, and else an upper bound from its sums of entries."""
    n = len(partition)
    if n <= EXACT_SIZE:
        whole = matrix.toarray() if sp.issparse(matrix) else matrix
        return float(np.linalg.norm(whole - np.diag(partition), 2))
    height = n if sp.issparse(matrix) else _STRIP_ROWS
    row_sum, column_sums, squares = 0.0, np.zeros(n), 0.0
    for first in range(0, n, height):
        own = partition[first : first + height]
        strip = matrix[first : first + height]
        sizes = abs(strip - sp.diags_array(own, offsets=first, shape=strip.shape))
        row_sum = max(row_sum, sizes.sum(axis=1).max())
        column_sums += sizes.sum(axis=0)
        squares += (sizes * sizes).sum()
    return float(np.sqrt(min(row_sum * column_sums.max(), squares)))


def estimated_delta_norm(probe: Probe, partition: RowArray) -> float:
    """The most that Delta stretches a vector in a few steps of the power method."""
    vector, largest = probe.operator.backend.noise(3), 0.0
    for _ in range(_NORM_STEPS):
        vector = vector / np.linalg.norm(vector)
        vector = probe.times(vector[None])[0] - partition * vector
        largest = max(largest, float(np.linalg.norm(vector)))
        if not vector.any():
            break
    return largest
