"""Predicting the rows that eigenvectors reach, by following the couplings outwards."""

import numpy as np

from .._core.targets import Distance
from .._operators.local import LocalSparseMatrix
from .._operators.stored import csr_entries
from .._types import HostArray

# Beyond this share of the rows, cutting out a smaller matrix no longer pays.
_FULL = 0.4
# The price of following one entry, and of a round of that in Python.
_ENTRY_PRICE, _ROUND_PRICE = 200, 1e5


class Reach:
    """The rows reached so far, each with the largest amplitude that any one path gives it."""

    def __init__(self, op: LocalSparseMatrix, count: int) -> None:
        self._op, self._amplitudes = op, np.zeros(op.n, np.float32)
        self._reached: list[HostArray] = []
        self._widest = 0.0 if op.hermitian else op.radius.max()  # bounds any entry of a column
        # A prediction may cost as much as one sweep of `count` columns over all rows.
        self._budget = op.prices.sweep(count + 1, count + 1) + op.prices.overhead
        self.size = 0

    def rows(self) -> HostArray:
        return np.sort(np.hstack(self._reached))

    def spread(self, rows: HostArray, sizes: HostArray, distance: Distance, cutoff: float) -> bool:
        """Follow couplings while they pass on more than `cutoff`; False if they lead too far."""
        op, amplitudes, budget = self._op, self._amplitudes, self._budget
        while True:
            known = amplitudes[rows]
            self._reached.append(rows[known == 0])
            self.size += len(self._reached[-1])
            rising = sizes > 2 * known
            rows, sizes = rows[rising], sizes[rising]
            amplitudes[rows] = np.maximum(sizes, np.finfo(np.float32).tiny)
            strong = sizes * (op.radius[rows] if op.hermitian else self._widest) > cutoff
            rows, sizes = rows[strong], sizes[strong]
            entries = int((op.matrix.indptr[rows + 1] - op.matrix.indptr[rows]).sum())
            budget -= _ENTRY_PRICE * entries + _ROUND_PRICE
            if self.size > _FULL * op.n or not len(rows) or budget < 0:
                return self.size <= _FULL * op.n and not len(rows)
            owners, reached, values = csr_entries(op.adjoint(rows), rows)
            forces = abs(values) * sizes[owners]
            felt = np.flatnonzero((forces > cutoff) & (reached != rows[owners]))
            reached = reached[felt]
            gaps = np.maximum(distance(op.diagonal[reached]), abs(values[felt]))
            rows, sizes = strongest(reached, forces[felt] / gaps)


def strongest(rows: HostArray, sizes: HostArray) -> tuple[HostArray, HostArray]:
    """Each row once, with the largest of its sizes."""
    distinct, places = np.unique(rows, return_inverse=True)
    largest = np.zeros(len(distinct))
    np.maximum.at(largest, places, sizes)
    return distinct, largest
