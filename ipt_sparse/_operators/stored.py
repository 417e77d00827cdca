"""Matrices whose entries can be read."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Backend
from .._backends.cpu import PlainBackend
from .._backends.gershgorin import Gershgorin, gershgorin_dense
from .._types import HostArray, RowArray, among, distinct, double, epsilon, is_single, single
from . import factors
from .base import Operator, asymmetry_limit, not_finite, not_hermitian

# A dense block product is this many times faster than a sparse one, entry for entry.
_DENSE_SPEED = 50
# The size from which a dense product gains by single precision.
_SINGLE_PAYS = 1000


class Couplings:
    """The block B of a stored Hermitian [[P, B], [B^H, Q]], as the completeness proof uses it."""

    def column_sums(self) -> RowArray:
        """For each row of the matrix, the sum of |B| over the matching column (zero on P)."""
        raise NotImplementedError

    def weighted_square(self, weights: RowArray) -> HostArray:
        """B diag(weights) B^H, where `weights` has an entry for each row of the matrix."""
        raise NotImplementedError


class Stored(Operator):
    """`diagonal` and `radius` are exact Gershgorin discs.

    Subclasses supply those discs, the product and the slices of `matrix`.
    """

    storable = True

    def __init__(
        self, backend: Backend, matrix: Any, hermitian: bool, partition: RowArray | None
    ) -> None:
        super().__init__(backend, matrix.dtype, hermitian)
        self._hold(matrix)
        with np.errstate(invalid="ignore", over="ignore"):
            diagonal, radius, skew = self._gershgorin()
            magnitude = backend.largest(abs(diagonal) + radius)
        if not np.isfinite(magnitude):
            raise not_finite("the matrix")
        self.unit = self._unit_for(magnitude)
        if self.unit != 1:
            self._hold(matrix * (1 / self.unit))
            diagonal, radius, skew = diagonal / self.unit, radius / self.unit, skew / self.unit
        self.radius = radius
        self.diagonal = self.partition = self._as_diagonal(diagonal)
        if partition is not None:
            self.partition = self._as_diagonal(partition) / self.unit
        self.magnitude = magnitude / self.unit
        self.exactly_hermitian = hermitian and self._check_symmetry(diagonal, abs(skew))

    @property
    def entries(self) -> "Stored":
        return self

    def _hold(self, matrix: Any) -> None:
        self.matrix = matrix

    def _gershgorin(self) -> Gershgorin:
        raise NotImplementedError

    def off_block(self, rows: HostArray) -> Couplings:
        """The entries of `rows` outside their own block."""
        raise NotImplementedError

    def coupling_norm(self, rows: HostArray) -> float:
        return float(self.backend.gather(rows, self.radius)[0].max())

    def _rough_couplings(self) -> RowArray:
        return self.radius

    @property
    def on_host(self) -> bool:
        """Whether all of `matrix` is NumPy's or SciPy's, in this process."""
        return self.storable and self.backend.xp is np and self.backend.n_local == self.n

    def pattern(self) -> Any:
        return self.matrix

    def shifted(self, shift: complex, dtype: Any) -> Any:
        return factors.shifted(self.matrix, shift, dtype)

    def _check_symmetry(self, diagonal: RowArray, skew: float) -> bool:
        """Raise if the asymmetry is beyond rounding; return whether there is none to speak of."""
        off_diagonal = np.sqrt(self.backend.dots(self.radius[None], self.radius[None])[0])
        if diagonal.dtype.kind == "c":
            skew += self.backend.largest(abs(diagonal.imag))
        noise = 100 * epsilon(self.dtype) * self.magnitude
        if skew > asymmetry_limit(self.dtype) * off_diagonal + noise:
            raise not_hermitian(f"A - A^H is of size {skew * self.unit:.1e}")
        return bool(skew <= 10 * epsilon(np.float64) * off_diagonal)


class SparseMatrix(Stored):
    """A CSR matrix. Entries may be unsorted or repeated: nothing here needs to change them."""

    backend: PlainBackend

    def __init__(
        self, backend: PlainBackend, matrix: Any, hermitian: bool, partition: RowArray | None
    ):
        super().__init__(backend, matrix, hermitian, partition)
        self._price(float(backend.host_total(np.array(matrix.nnz))))

    def _gershgorin(self) -> Gershgorin:
        return self.backend.gershgorin_csr(self.matrix)

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        self.backend.multiply_csr(self.matrix, block, active, images)

    def submatrix(self, rows: HostArray) -> HostArray:
        owners, columns, values = self._entries(rows)
        places = np.minimum(np.searchsorted(rows, columns), len(rows) - 1)
        inside = rows[places] == columns
        block = np.zeros((len(rows), len(rows)), double(self.dtype))
        np.add.at(block, (owners[inside], places[inside]), values[inside])
        return self.backend.host_total(block)

    def _entries(self, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """The `csr_entries` of those of `rows` that are held here."""
        positions, local = self.backend.held(rows)
        owners, columns, values = csr_entries(self.matrix, local)
        return positions[owners], columns, values

    def off_block(self, rows: HostArray) -> Couplings:
        return SparseCouplings(self.backend, rows, *self._entries(rows))


def csr_entries(matrix: Any, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """For each entry of `rows`: its row's position in `rows`, its column and its value."""
    starts = matrix.indptr[rows].astype(np.int64)
    lengths = matrix.indptr[rows + 1] - starts
    owners = np.repeat(np.arange(len(rows)), lengths)
    entries = np.arange(len(owners)) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    return owners, matrix.indices[entries], matrix.data[entries]


class SparseCouplings(Couplings):
    def __init__(
        self,
        backend: Backend,
        rows: HostArray,
        owners: HostArray,
        columns: HostArray,
        values: HostArray,
    ) -> None:
        self._backend = backend
        self._reached, places = distinct(columns)
        values = np.where(among(self._reached, rows)[places], 0, values)
        shape = (len(rows), len(self._reached))
        self._matrix = sp.csr_array((values, (owners, places)), shape, double(values.dtype))

    def column_sums(self) -> RowArray:
        sums = abs(self._matrix).sum(axis=0)
        return self._backend.spread(sums[None], self._reached, np.float64)[0]

    def weighted_square(self, weights: RowArray) -> HostArray:
        (weights,) = self._backend.gather(self._reached, weights)
        return np.asarray((self._matrix @ (self._matrix * weights).conj().T).toarray())


class DenseMatrix(Stored):
    group_width = 200  # a dense product is quick only on many columns

    def __init__(
        self, backend: Backend, matrix: RowArray, hermitian: bool, partition: RowArray | None
    ) -> None:
        super().__init__(backend, matrix, hermitian, partition)
        self._price(self.n**2 / _DENSE_SPEED)
        self._off_diagonal: Any = None

    def prefer_single(self, columns: int) -> None:
        """A single precision copy pays for itself, in time and memory, only for many columns."""
        self.has_single = (
            self.n >= _SINGLE_PAYS and columns >= self.n // 8 and not is_single(self.dtype)
        )
        if self.has_single:
            # The diagonal stays in double precision: its rounding would swamp the rest.
            self._off_diagonal = self.matrix.astype(single(self.dtype))
            self.backend.xp.fill_diagonal(self._off_diagonal, 0)

    @property
    def suits_threaded_groups(self) -> bool:
        return self.has_single and self.backend.xp is np

    def _gershgorin(self) -> Gershgorin:
        return gershgorin_dense(self.matrix)

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        chosen = self.backend.index(active)
        images[chosen] = self.backend.multiply_dense(self.matrix, block[chosen])

    def _add_single(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        chosen = self.backend.index(active)
        moves = block[chosen]
        change = moves * self.diagonal
        narrow = moves.astype(self._off_diagonal.dtype, copy=False)
        change += self.backend.multiply_dense(self._off_diagonal, narrow)
        images[chosen] += change

    def images_of_start(self, block: RowArray, rows: HostArray, values: HostArray) -> RowArray:
        backend = self.backend
        self.tally.matvecs += len(values)
        strip = self.matrix[:, self.backend.index(rows)]
        return backend.multiply_dense(strip, backend.to_device(values, block.dtype))

    def submatrix(self, rows: HostArray) -> HostArray:
        return self.backend.gather(rows, self.matrix[self.backend.to_device(rows)])[0]

    def off_block(self, rows: HostArray) -> Couplings:
        strip = self.matrix[self.backend.to_device(rows)].astype(double(self.dtype), copy=False)
        self.backend.assign(strip, rows, 0)
        return DenseCouplings(self.backend, strip)


class DenseCouplings(Couplings):
    def __init__(self, backend: Backend, strip: RowArray) -> None:
        self._backend, self._strip = backend, strip

    def column_sums(self) -> RowArray:
        return abs(self._strip).sum(axis=0)

    def weighted_square(self, weights: RowArray) -> HostArray:
        return self._backend.inner(self._strip, self._strip * weights).T
