"""A sparse matrix that lies whole in this process's memory, and what only that allows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backends.cpu import PlainBackend
from .._types import HostArray, RowArray, distinct, is_single, single
from .stored import SparseMatrix, csr_entries

# Transposing a matrix costs about as much as picking this many sets of columns from it.
_SLICES = 8
# With fewer entries a row, the passes over the block outweigh what single precision saves.
_SINGLE_PAYS = 32
# Dividing a row by its gap takes as long as this many entries.
_ROW_WORK = 6


class Felt(NamedTuple):
    """Entries that lead to `rows`: their magnitudes, and the amplitudes that they start from."""

    rows: HostArray
    couplings: HostArray
    amplitudes: HostArray


class HostSparseMatrix(SparseMatrix):
    """Couplings that are given out in single precision are in units of `coupling_unit`."""

    def __init__(
        self, backend: PlainBackend, matrix: Any, hermitian: bool, partition: RowArray | None
    ):
        super().__init__(backend, matrix, hermitian, partition)
        self._transpose: Any = None
        self._slices_left = _SLICES
        self._note_size(matrix.nnz)

    @property
    def graph(self) -> "HostSparseMatrix":
        return self

    def _note_size(self, entries: float) -> None:
        exact_partition = self.partition is self.diagonal
        self._price(entries)
        if self.hermitian and exact_partition:
            price = self.backend.relaxation_price * (entries + _ROW_WORK * self.n)
            self.prices = replace(self.prices, relaxation=price)
        self.has_single = entries >= _SINGLE_PAYS * self.n and self.hermitian
        self.has_single &= not is_single(self.dtype)

    @cached_property
    def coupling_unit(self) -> float:
        return float(self.radius.max()) or 1.0

    @cached_property
    def couplings(self) -> Any:
        """The off-diagonal part, in single precision."""
        entries = self.backend.off_diagonal(self.matrix, self.coupling_unit)
        return csr_on(entries, self.matrix.indices, self.matrix.indptr, self.n)

    def _add_single(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        moves = block.astype(single(self.dtype), copy=False)
        products = np.empty_like(moves)
        self.backend.multiply_csr(self.couplings, moves, active, products)
        for column in active.tolist():
            # The diagonal stays in double precision: its rounding would swamp the rest.
            change = self.diagonal * block[column]
            change += np.multiply(products[column], self.coupling_unit, dtype=change.dtype)
            images[column] += change

    def images_of_start(self, block: RowArray, rows: HostArray, values: HostArray) -> RowArray:
        cheap = len(block) * self.prices.product < self.prices.overhead or 4 * len(rows) > self.n
        if cheap or not self.exactly_hermitian or block.dtype != self.dtype:
            return self.images_of(block)
        self.tally.matvecs += len(block)
        strip = self.adjoint(rows)[rows]
        reached, places = distinct(strip.indices)
        strip = csr_on(
            strip.data.conj(), places.astype(strip.indptr.dtype), strip.indptr, len(reached)
        )
        return self.backend.spread(values.astype(self.dtype) @ strip, reached, self.dtype)

    def adjoint(self, rows: HostArray) -> Any:
        """A^H in CSR form: its row i lists the rows that basis state i couples into.

        All but the sorted `rows` may be empty.
        """
        if self.exactly_hermitian:
            return self.matrix
        if self._transpose is None and self._slices_left:
            self._slices_left -= 1
            part = self.backend.columns_of(self.matrix, rows)
            return part.T.tocsr().conj(copy=False)
        if self._transpose is None:
            self._transpose = self.matrix.T.tocsr().conj(copy=False)
        return self._transpose

    def felt(self, rows: HostArray, sizes: HostArray, cutoff: float) -> Felt:
        """The other rows on which amplitudes of these `sizes` put a force over `cutoff`."""
        owners, reached, values = self._column_entries(rows)
        couplings, amplitudes = abs(values), sizes[owners]
        felt = np.flatnonzero((couplings * amplitudes > cutoff) & (reached != rows[owners]))
        return Felt(reached[felt], couplings[felt], amplitudes[felt])

    def _column_entries(self, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        return csr_entries(self.adjoint(rows), rows)

    def strongest_couplings(self, rows: HostArray) -> HostArray | float:
        """Bounds on the entries in the columns of `rows`."""
        return self.radius[rows] if self.hermitian else self.coupling_unit

    def entries_in(self, rows: HostArray) -> float:
        return float((self.matrix.indptr[rows + 1] - self.matrix.indptr[rows]).sum())

    def connected_to(self, row: int) -> HostArray:
        """The rows that any chain of entries leads to from `row`, in order."""
        from scipy.sparse.csgraph import breadth_first_order

        ones = np.broadcast_to(1.0, self.matrix.data.shape)
        pattern = csr_on(ones, self.matrix.indices, self.matrix.indptr, self.n)
        reached = np.zeros(self.n, bool)
        reached[breadth_first_order(pattern, row, return_predecessors=False)] = True
        return np.flatnonzero(reached)

    def restricted_to(self, rows: HostArray) -> "HostSparseMatrix":
        """The matrix on the sorted `rows` and the same columns. Its products count as ours."""
        part = HostSparseMatrix.__new__(HostSparseMatrix)
        vars(part).update(vars(self), storable=True)
        vars(part).pop("couplings", None)
        part.n, part.backend = len(rows), type(self.backend)(len(rows))
        part.matrix, part._transpose = self._sparse_block(rows), None
        part.diagonal, part.radius = self.diagonal[rows], self.radius[rows]
        part.partition = part.diagonal if self.partition is self.diagonal else self.partition[rows]
        part._note_size(part.matrix.nnz)
        return part

    def _sparse_block(self, rows: HostArray) -> Any:
        return self.backend.submatrix(self.matrix, rows)


def csr_on(entries: RowArray, columns: RowArray, starts: RowArray, width: int) -> Any:
    """A CSR array on these very arrays, which the constructor might check, copy or convert."""
    matrix = sp.csr_array((len(starts) - 1, width), dtype=entries.dtype)
    matrix.data, matrix.indices, matrix.indptr = entries, columns, starts
    return matrix
