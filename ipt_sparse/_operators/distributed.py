"""Operators whose rows are spread over MPI ranks."""

from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._backends.cpu import csr_on
from .._backends.gershgorin import Gershgorin
from .._backends.mpi import RankBackend
from .._types import HostArray, RowArray
from .products import Products
from .stored import Couplings, SparseCouplings, SparseMatrix


class DistributedRows(SparseMatrix):
    """`matrix` holds this rank's rows, with all n columns.

    A product acts on the local entries followed by the halo: those entries of other ranks that
    these rows have a column for.
    """

    backend: RankBackend

    def __init__(
        self, backend: RankBackend, matrix: Any, hermitian: bool, partition: RowArray | None
    ) -> None:
        super().__init__(backend, matrix, hermitian, partition)
        team = backend.team
        self._compact, halo = _compacted(self.matrix, backend.first)
        cuts = np.searchsorted(halo, backend.edges)
        self._sources = {
            rank: slice(backend.n_local + cuts[rank], backend.n_local + cuts[rank + 1])
            for rank in np.flatnonzero(np.diff(cuts)).tolist()
        }
        asked = team.deliver(np.split(halo, cuts[1:-1]))
        self._wanted = {rank: rows - backend.first for rank, rows in enumerate(asked) if len(rows)}

    def _gershgorin(self) -> Gershgorin:
        gershgorin = super()._gershgorin()
        return gershgorin._replace(skew=complex(self.backend.total(gershgorin.skew)))

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        x = self.backend.operand(block, active, self._compact.shape[1])
        outgoing = {rank: x.take(rows, axis=0) for rank, rows in self._wanted.items()}
        self.backend.team.swap(outgoing, {rank: x[part] for rank, part in self._sources.items()})
        self.backend.multiply_interleaved(self._compact, x, active, images)

    def off_block(self, rows: HostArray) -> Couplings:
        """Each entry goes to the rank that holds the row of its column's number."""
        backend = self.backend
        entries = self._entries(rows)
        ranking = np.argsort(entries[1], kind="stable")
        cuts = np.searchsorted(entries[1][ranking], backend.edges[1:-1])
        parcels = zip(*(np.split(array[ranking], cuts) for array in entries), strict=True)
        arrived = backend.team.deliver(list(parcels))
        owners, columns, values = map(np.concatenate, zip(*arrived, strict=True))
        return _SharedCouplings(backend, rows, owners, columns, values)


class _SharedCouplings(SparseCouplings):
    def __init__(
        self,
        backend: RankBackend,
        rows: HostArray,
        owners: HostArray,
        columns: HostArray,
        values: HostArray,
    ) -> None:
        first, alone = np.int64(backend.first), Backend(backend.n_local)
        super().__init__(alone, rows - first, owners, columns - first, values)
        self._team = backend.team

    def weighted_square(self, weights: RowArray) -> HostArray:
        return self._team.total(super().weighted_square(weights))


def _compacted(matrix: Any, first: int) -> tuple[Any, HostArray]:
    """The matrix with its own columns first and no empty ones after; and what those others are."""
    height = matrix.shape[0]
    columns = matrix.indices - first
    foreign = np.flatnonzero(columns.view(f"u{columns.itemsize}") >= height)
    halo, places = np.unique(matrix.indices[foreign], return_inverse=True)
    columns[foreign] = height + places
    return csr_on(matrix.data, columns, matrix.indptr, height + len(halo)), halo.astype(np.int64)


class JointProducts(Products):
    """The user's operator does its own communication, so all ranks call it together."""

    def __init__(self, op: Any, backend: RankBackend) -> None:
        self._team = backend.team
        super().__init__(op, backend)
        self.submatrix = self.single = None
        self.dtype = common_dtype(backend, self.dtype)

    def _call(self, method: Any, operand: RowArray) -> RowArray:
        return self._team.jointly(super()._call, method, operand)

    def diagonal(self) -> RowArray | None:
        values = self._team.jointly(super().diagonal)
        known = self._team.everyone(None if values is None else values.dtype)
        if values is None or any(dtype is None for dtype in known):
            return None
        return values.astype(np.result_type(*known), copy=False)


def common_dtype(backend: RankBackend, dtype: Any) -> np.dtype[Any]:
    """The type that holds the numbers of every rank which has rows."""
    dtypes = backend.team.everyone(dtype)
    return np.result_type(*(dtypes[rank] for rank in np.flatnonzero(np.diff(backend.edges))))
