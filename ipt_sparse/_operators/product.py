"""A `ProductOperator` as a stored matrix whose rows are made when they are asked for."""

from functools import cached_property
from typing import Any

import numpy as np

from .._backends.cpu import PlainBackend, csr_on
from .._backends.gershgorin import Gershgorin
from .._backends.memory import available_bytes
from .._product.operator import ProductOperator
from .._types import HostArray, RowArray
from .host import HostSparseMatrix, Part, Strip
from .stored import Stored

# Up to this many entries, zeros included, building a matrix takes a few hundredths of a second.
_QUICK = 2_000_000
# The bytes for an entry, with the copies that building and solving make; and the share of the free
# memory that may go to them.
_ENTRY_BYTES, _SHARE = 40, 0.5
# The price of working out an entry, beside that of reading a stored one.
_MADE_ENTRY_PRICE = 5


def quick_to_build(op: ProductOperator) -> bool:
    return bool(op.shape[0] * op._moves.size <= _QUICK)


def built_if_quick(op: ProductOperator, hermitian: bool) -> Any:
    if hermitian:
        op._require_hermitian()
    return op._unsorted_csr() if quick_to_build(op) else op


class ProductMatrix(HostSparseMatrix):
    """Local eigenvectors need few rows. Only work on all rows builds the matrix, if it fits."""

    def __init__(
        self,
        backend: PlainBackend,
        source: ProductOperator,
        hermitian: bool,
        partition: RowArray | None,
    ) -> None:
        Stored.__init__(self, backend, source, hermitian, partition)
        entries = source._entries_per_row() * self.n
        self.storable = entries * _ENTRY_BYTES < _SHARE * (available_bytes() or np.inf)
        self._price(entries if self.storable else _MADE_ENTRY_PRICE * entries)

    def _hold(self, matrix: Any) -> None:
        self._source: ProductOperator = matrix

    @cached_property
    def matrix(self) -> Any:  # type: ignore[override]
        return self._source._unsorted_csr()

    def _gershgorin(self) -> Gershgorin:
        return Gershgorin(*self._source._discs(radii=True), skew=0.0)

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        if self.storable:
            super()._multiply(block, active, images)
        else:
            operand = self.backend.interleave(block, active)
            self.backend.deinterleave(self._source.matmat(operand), active, images)

    def _strip(self, rows: HostArray) -> Strip:
        return _strip(self._source, rows)

    def _adjoint_strip(self, rows: HostArray) -> Strip:
        return _strip(self._source if self.hermitian else self._source.H, rows)

    def column(self, row: HostArray) -> RowArray:
        strip, column = self._adjoint_strip(row).matrix, np.zeros((1, self.n), self.dtype)
        np.add.at(column[0], strip.indices, strip.data.conj())
        return column

    def entries_in(self, rows: HostArray) -> float:
        return len(rows) * self._source._moves.size / _MADE_ENTRY_PRICE

    def adjoint(self, rows: HostArray) -> Any:
        strip = self._adjoint_strip(rows).matrix
        runs = np.diff(rows, prepend=-1, append=self.n)
        return csr_on(strip.data, strip.indices, np.repeat(strip.indptr, runs), self.n)

    def restricted_to(self, rows: HostArray) -> HostSparseMatrix:
        space = self._source._space
        return Part(self, rows, space.restricted_to(space.numbered(rows)))


def _strip(op: ProductOperator, rows: HostArray) -> Strip:
    matrix = op._space.strip(op._space.numbered(rows).occupations, rows)
    return Strip(matrix, np.arange(len(rows)), rows)
