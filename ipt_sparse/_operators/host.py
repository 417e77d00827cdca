"""A sparse matrix that lies whole in this process's memory, and what only that allows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backends.compiled import CompiledBackend, csr_arrays, indices
from .._backends.cpu import csr_on
from .._native import kernels
from .._types import HostArray, RowArray, double
from .base import Operator
from .stored import Couplings, SparseMatrix, csr_entries

# Transposing a matrix costs about as much as picking this many sets of columns from it, and takes
# as much memory as the matrix.
_SLICES = 8
# Dividing a row by its gap takes as long as this many entries.
_DIVISION_WORK = 6


class Contributions(NamedTuple):
    """Contributions to the residual on `rows`. Each is a coupling times an amplitude."""

    rows: HostArray
    couplings: HostArray
    amplitudes: HostArray


class Strip(NamedTuple):
    """The sorted `rows` of an operator, which are the rows `lines` of a CSR `matrix`."""

    matrix: Any
    lines: HostArray
    rows: HostArray

    def for_kernel(self) -> Any:
        return csr_arrays(self.matrix), indices(self.lines), indices(self.rows)

    def size(self) -> int:
        starts = self.matrix.indptr
        return int((starts[1:][self.lines] - starts[self.lines]).sum())


class HostSparseMatrix(SparseMatrix):
    _transpose: Any = None
    _slices_left = _SLICES

    @property
    def graph(self) -> "HostSparseMatrix":
        return self

    def _price(self, product: float, row: float = 0.0) -> None:
        super()._price(product, row)
        if self.hermitian and self.partition is self.diagonal and self.storable:
            price = self.backend.relaxation_price * (product + _DIVISION_WORK * self.n)
            self.prices = replace(self.prices, relaxation=price)

    @cached_property
    def coupling_unit(self) -> float:
        return float(self.radius.max()) or 1.0

    @cached_property
    def couplings(self) -> Any:
        """The off-diagonal part over `coupling_unit`, in single precision."""
        entries = self.backend.off_diagonal(self.matrix, self.coupling_unit)
        return csr_on(entries, self.matrix.indices, self.matrix.indptr, self.n)

    def _strip(self, rows: HostArray) -> Strip:
        return Strip(self.matrix, rows, rows)

    def _adjoint_strip(self, rows: HostArray) -> Strip:
        return Strip(self.adjoint(rows), rows, rows)

    def _entries(self, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        return csr_entries(*self._strip(rows)[:2])

    def submatrix(self, rows: HostArray) -> HostArray:
        if not isinstance(self.backend, CompiledBackend):
            return super().submatrix(rows)
        block = np.zeros((len(rows), len(rows)), double(self.dtype))
        kernels.strip_block(self._strip(rows).for_kernel(), block)
        return block

    def off_block(self, rows: HostArray) -> Couplings:
        if not isinstance(self.backend, CompiledBackend):
            return super().off_block(rows)
        return _CompiledCouplings(self._strip(rows))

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

    def contributions(self, rows: HostArray, sizes: HostArray, cutoff: float) -> Contributions:
        """What amplitudes of these `sizes` contribute to other rows, where that is over `cutoff`.

        All but the largest contribution to a row may be left out.
        """
        strip = self._adjoint_strip(rows)
        if not isinstance(self.backend, CompiledBackend):
            owners, reached, values = csr_entries(strip.matrix, strip.lines)
            couplings, amplitudes = abs(values), sizes[owners]
            kept = np.flatnonzero((couplings * amplitudes > cutoff) & (reached != rows[owners]))
            return Contributions(reached[kept], couplings[kept], amplitudes[kept])
        most, places = min(self.n, strip.size()), np.zeros(self.n, np.int64)
        found, sizes = (np.empty(most, np.int64), np.empty((2, most))), sizes.astype(float)
        count = kernels.strip_largest_terms(strip.for_kernel(), sizes, cutoff, places, *found)
        return Contributions(found[0][:count], *found[1][:, :count])

    def strongest_couplings(self, rows: HostArray) -> HostArray | float:
        """Bounds on the entries in the columns of `rows`."""
        return self.radius[rows] if self.hermitian else self.coupling_unit

    def entries_in(self, rows: HostArray) -> float:
        return self._strip(rows).size()

    def connected_to(self, row: int) -> HostArray:
        """The rows that any chain of entries leads to from `row`, in order."""
        return self.backend.connected(self.matrix, row)

    def restricted_to(self, rows: HostArray) -> "HostSparseMatrix":
        """The matrix on the sorted `rows` and the same columns. Its products count as ours."""
        return Part(self, rows, self.backend.submatrix(self.matrix, rows))


class Part(HostSparseMatrix):
    """It keeps the Gershgorin discs and the scales of the whole."""

    def __init__(self, whole: HostSparseMatrix, rows: HostArray, matrix: Any) -> None:
        Operator.__init__(self, type(whole.backend)(len(rows)), whole.dtype, whole.hermitian)
        self._whole, self.matrix, self.tally = whole, matrix, whole.tally
        self.n_whole, self.result_dtype, self.unit = whole.n_whole, whole.result_dtype, whole.unit
        self.magnitude, self.exactly_hermitian = whole.magnitude, whole.exactly_hermitian
        self.diagonal = self.partition = whole.diagonal[rows]
        if whole.partition is not whole.diagonal:
            self.partition = whole.partition[rows]
        self.radius = whole.radius[rows]
        self._price(matrix.nnz)

    def effective(self, couplings: float) -> float:
        return self._whole.effective(couplings)

    def least_size(self, tolerance: float) -> float:
        return self._whole.least_size(tolerance)


class _CompiledCouplings(Couplings):
    def __init__(self, strip: Strip) -> None:
        n, size, self._height = strip.matrix.shape[1], strip.size(), len(strip.rows)
        self._sums, values = np.empty(n), np.zeros(size, double(strip.matrix.dtype))
        self._columns = np.empty(n + 1, np.int64), np.zeros(size, np.int64), values
        kernels.strip_transpose(strip.for_kernel(), *self._columns, self._sums)

    def column_sums(self) -> RowArray:
        return self._sums

    def weighted_square(self, weights: RowArray) -> HostArray:
        square = np.zeros((self._height, self._height), self._columns[2].dtype)
        kernels.strip_square(*self._columns, weights, square)
        return square
