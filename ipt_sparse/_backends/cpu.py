"""One machine's cores, with NumPy and SciPy alone."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import HostArray, RowArray, single
from .arrays import Backend
from .gershgorin import Gershgorin, gershgorin_csr
from .series import Partition, Terms, jacobi_series
from .threads import in_threads

_CACHED_NUMBERS = 1 << 16


def _pieces(rows: int, width: int) -> list[slice]:
    """Stretches of rows that fit in cache. They do not depend on the number of threads."""
    stride = max(512, _CACHED_NUMBERS // max(width, 1))
    return [slice(start, start + stride) for start in range(0, max(rows, 1), stride)]


def csr_on(entries: RowArray, columns: RowArray, starts: RowArray, width: int) -> Any:
    """A CSR array on these very arrays, which the constructor might check, copy or convert."""
    matrix = copy(_blank_csr(len(starts) - 1, width))
    matrix.data, matrix.indices, matrix.indptr = entries, columns, starts
    return matrix


@lru_cache(8)
def _blank_csr(height: int, width: int) -> Any:
    """The constructor takes as long as a sweep of a small matrix."""
    matrix = sp.csr_array((height, width))
    matrix.indptr = matrix.indptr[:1].copy()
    return matrix


def sparse_residuals(adjoint: Any, vectors: Any, values: HostArray) -> Any:
    scaled = vectors.copy()
    scaled.data *= np.repeat(values, np.diff(vectors.indptr))
    return (vectors.conj() @ adjoint).conj(copy=False) - scaled


class PlainBackend(Backend):
    """The twin of `CompiledBackend`, which stands in for it where there are no kernels."""

    # The price of an entry in a pass of `sum_series`, beside that in a product.
    relaxation_price = 0.6

    def _by_pieces(self, work: Callable[[slice], Any], width: int) -> list[Any]:
        return [work(rows) for rows in _pieces(self.extent, width)]

    def multiply_dense(self, matrix: RowArray, block: RowArray) -> RowArray:
        out = np.empty((len(block), len(matrix)), np.result_type(matrix, block))
        parts = [(matrix[rows].T, out[:, rows]) for rows in _pieces(*matrix.shape)]
        in_threads(lambda i: np.matmul(block, *parts[i]), len(parts))
        return out

    def gershgorin_csr(self, matrix: Any) -> Gershgorin:
        return gershgorin_csr(matrix, self.first)

    def connected(self, matrix: Any, row: int) -> RowArray:
        """The rows that any chain of entries of a CSR matrix leads to from `row`, in order."""
        from scipy.sparse.csgraph import breadth_first_order

        ones = np.broadcast_to(1.0, matrix.data.shape)
        pattern = csr_on(ones, matrix.indices, matrix.indptr, self.n)
        return np.sort(breadth_first_order(pattern, row, return_predecessors=False)).astype(int)

    def columns_of(self, matrix: Any, columns: HostArray) -> Any:
        """The CSR `matrix` with all its other columns emptied."""
        wanted = np.zeros(matrix.shape[1], bool)
        wanted[columns] = True
        kept = np.flatnonzero(wanted[matrix.indices])
        starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indices.dtype)
        return type(matrix)((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)

    def submatrix(self, matrix: Any, rows: HostArray) -> Any:
        """The CSR `matrix` on the sorted `rows` and the same columns."""
        return matrix[rows][:, rows]

    def off_diagonal(self, matrix: Any, unit: float) -> RowArray:
        """The entries of a CSR matrix over `unit`, in single precision, with a zero diagonal."""
        rows = np.repeat(np.arange(self.n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        return np.where(matrix.indices == rows, 0, matrix.data / unit).astype(single(matrix.dtype))

    def sum_series(
        self, couplings: Any, partition: Partition, terms: Terms, passes: int, steps: RowArray
    ) -> tuple[HostArray, int]:
        return jacobi_series(couplings, partition, terms, passes, steps)

    def sparse_residual_norms(self, adjoint: Any, vectors: Any, values: HostArray) -> HostArray:
        """|Az - value z| for each CSR row z of `vectors`, given A^H."""
        residuals = sparse_residuals(adjoint, vectors, values)
        owners = np.repeat(np.arange(len(values)), np.diff(residuals.indptr))
        return np.sqrt(np.bincount(owners, abs(residuals.data) ** 2, len(values)))

    def multiply_csr(
        self, matrix: Any, block: RowArray, active: HostArray, images: RowArray
    ) -> None:
        """`images[active] = (matrix @ block[active].T).T`."""
        self.multiply_interleaved(matrix, self.interleave(block, active), active, images)

    def multiply_interleaved(
        self, matrix: Any, x: RowArray, active: HostArray, images: RowArray
    ) -> None:
        """`images[active] = (matrix @ x).T`."""
        self.deinterleave(matrix @ x, active, images)

    def operand(self, block: RowArray, active: HostArray, height: int) -> RowArray:
        """An array of `height` rows that starts with the columns `active`, until the next call."""
        x = np.empty((height, len(active)), block.dtype)
        x[: self.n_local] = block[active].T
        return x
