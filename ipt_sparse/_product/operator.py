"""The public operator."""

import cmath
import numbers
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from math import log10, prod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._backends.memory import require_memory
from .._backends.threads import in_threads
from .._operators.base import not_finite
from .._types import HostArray, RowArray, working_dtype
from .algebra import multiplied, transposed
from .moves import Moves, allowed_entries, entries_in_a_row, sort_into_moves
from .space import Space
from .symmetry import require_hermitian
from .terms import Term, checked_dims, checked_occupations, checked_terms

# The rows of one call of a kernel, in a pass over all of them.
_ROWS = 1 << 13
# No machine holds a vector with more entries.
_MOST_ROWS = 2**48
_USE_DRESSED_STATES = "use dressed_states, which needs no full vector"

# Terms, or the two sides of a sum. Adding copies neither, so a long sum takes linear time.
_Parts = tuple[Term, ...] | list["_Parts"]


class ProductOperator(LinearOperator):
    """A sum of products of small matrices, each of which acts on one site. It is never built.

    Operators on the same sites can be added, subtracted, scaled and multiplied, and `.H` is the
    Hermitian conjugate. While a few vectors of length n fit in memory, this is an ordinary SciPy
    `LinearOperator`. `dressed_states` works for any n.

    Parameters
    ----------
    dims : sequence of int
        The number of levels of each site. Site 0 varies slowest, as in `numpy.kron`.
    terms : iterable of (coefficient, {site: matrix})
        The matrices are dense, sparse or QuTiP's, and are copied. A term has the identity
        on every site that it does not name.

    Examples
    --------
    >>> import numpy as np
    >>> from ipt_sparse import ProductOperator
    >>> z, x = np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> H = ProductOperator([2, 2], [(5.0, {0: z}), (6.0, {1: z}), (0.1, {0: x, 1: x})])
    >>> H.diagonal()
    array([ 0.,  6.,  5., 11.])
    >>> H.row_of((1, 0)), H.occupations_of(2)
    (2, array([1, 0]))
    """

    _is_hermitian = False
    _parts: _Parts

    def __init__(
        self, dims: Sequence[int], terms: Iterable[tuple[complex, Mapping[int, Any]]]
    ) -> None:
        self.dims = checked_dims(dims)
        own = checked_terms(self.dims, terms)
        self._parts, self._entries_at_most = own, entries_in_a_row(own)
        n = prod(self.dims)
        super().__init__(self._moves.tables.dtype, (n, n))

    def _derived(self, parts: _Parts, entries: int) -> "ProductOperator":
        """An operator of terms that are checked already. They are sorted when it is first used."""
        new = ProductOperator.__new__(ProductOperator)
        LinearOperator.__init__(new, None, self.shape)
        del new.dtype
        new.dims, new._parts, new._entries_at_most = self.dims, parts, allowed_entries(entries)
        return new

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        terms: list[Term] = []
        pending = [self._parts]
        while pending:
            part = pending.pop()
            if isinstance(part, list):
                pending += reversed(part)
            else:
                terms += part
        self._parts = tuple(terms)
        return self._parts

    @cached_property
    def _moves(self) -> Moves:
        return sort_into_moves(self.dims, self._terms)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """Real if all the entries are."""
        return self._moves.tables.dtype

    def __repr__(self) -> str:
        return (
            f"<ProductOperator of {len(self._terms)} terms on {len(self.dims)} sites, "
            f"n = {self._size_in_words()}, dtype {self.dtype}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dims, self._terms)

    def row_of(self, occupations: Any) -> Any:
        """The row number of one product state, or an array of them for a list of states."""
        levels = checked_occupations(self.dims, occupations, "occupations")
        strides = self._strides()
        rows = levels.astype(strides.dtype) @ strides
        return rows if levels.ndim == 2 else int(rows)

    def occupations_of(self, rows: Any) -> HostArray:
        """The level of each site in one row, or an array of shape (rows, sites) for a list."""
        strides = self._strides()
        numbers = self._checked_rows(rows).astype(strides.dtype)
        return np.asarray(numbers[..., None] // strides % self.dims, np.int64)

    def diagonal(self) -> RowArray:
        """All n diagonal entries."""
        return self._discs(radii=False)[0]

    def submatrix(self, rows: Any) -> HostArray:
        """The dense block on these rows and the same columns, in their order."""
        distinct, places = np.unique(self._checked_rows(rows).ravel(), return_inverse=True)
        purpose = f"a dense block of {len(places):,} rows"
        require_memory(2 * len(places) ** 2 * self.dtype.itemsize, purpose, "ask for fewer")
        states = self._space.states(self.occupations_of(distinct))
        return np.asarray(self._space.restricted_to(states).toarray()[np.ix_(places, places)])

    def tocsr(self) -> Any:
        """The whole matrix, as a SciPy CSR array."""
        matrix = self._unsorted_csr()
        matrix.sort_indices()
        return matrix

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, ProductOperator):
            return self if isinstance(other, int) and other == 0 else super().__add__(other)
        if other.dims != self.dims:
            raise ValueError(f"cannot add operators with dims {self.dims} and {other.dims}")
        entries = self._entries_at_most + other._entries_at_most
        return self._derived([self._parts, other._parts] if entries else (), entries)

    __radd__ = __add__

    def __matmul__(self, other: Any) -> Any:
        return self._times(other) if self._matches(other) else super().__matmul__(other)

    def _matches(self, other: Any) -> bool:
        return isinstance(other, ProductOperator) and other.dims == self.dims

    def _times(self, other: "ProductOperator") -> "ProductOperator":
        terms = _finite(multiplied(self._terms, other._terms))
        return self._derived(terms, entries_in_a_row(terms))

    def __mul__(self, other: Any) -> Any:
        if self._matches(other):
            return self._times(other)
        return self._scaled(other) if _is_number(other) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self._scaled(other) if _is_number(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self._scaled(1 / other) if _is_number(other) else super().__truediv__(other)

    def __neg__(self) -> "ProductOperator":
        return self._scaled(-1)

    def _scaled(self, scale: complex) -> "ProductOperator":
        terms = _finite(tuple((complex(scale) * c, factors) for c, factors in self._terms))
        return self._derived(terms, self._entries_at_most)

    def _adjoint(self) -> "ProductOperator":
        return self._mirror

    def _transpose(self) -> "ProductOperator":
        return self._derived(transposed(self._terms, conjugate=False), self._entries_at_most)

    @cached_property
    def _mirror(self) -> "ProductOperator":
        return self._derived(transposed(self._terms, conjugate=True), self._entries_at_most)

    def _matmat(self, block: Any) -> RowArray:
        block = block.toarray() if hasattr(block, "toarray") else block
        dtype = np.result_type(self.dtype, working_dtype(block.dtype, "the vector"))
        # To a real operator, a complex vector is two real ones.
        x = np.require(block, dtype, ["C", "A", "E"]).view(self.dtype)
        y, strides = np.zeros_like(x), self._space.strides

        def multiply(rows: slice, occupations: RowArray) -> None:
            numbers = np.arange(rows.start, rows.stop, dtype=np.uint64)
            self._space.kernels.multiply(self._moves, occupations, numbers, strides, x, y[rows])

        self._for_all_rows(multiply)
        return y.view(dtype)

    @cached_property
    def _space(self) -> Space:
        return Space(self._moves)

    def _require_hermitian(self) -> None:
        if not self._is_hermitian:
            require_hermitian(self._moves)
            self._is_hermitian = True

    def _require_rows(self, bytes_per_row: float, purpose: str) -> None:
        purpose = f"{purpose} of n = {self._size_in_words()} rows"
        if self.shape[0] > _MOST_ROWS:
            raise MemoryError(f"{purpose} is too large for any memory; {_USE_DRESSED_STATES}")
        require_memory(int(self.shape[0] * bytes_per_row), purpose, _USE_DRESSED_STATES)

    def _discs(self, radii: bool) -> tuple[RowArray, RowArray]:
        self._require_rows(self.dtype.itemsize + 8 * radii, "a vector")
        diagonal, radius = np.empty(self.shape[0], self.dtype), np.empty(self.shape[0] * radii)

        def measure(rows: slice, occupations: RowArray) -> None:
            diagonal[rows], sums = self._space.discs(occupations, radii)
            if radii:
                radius[rows] = sums

        self._for_all_rows(measure)
        return diagonal, radius

    def _entries_per_row(self) -> float:
        """Their mean number in a sample of the rows."""
        sample = np.random.default_rng(0).integers(self.dims, size=(64, len(self.dims)))
        return float(self._space.entries(self._space.states(sample), np.zeros(64)).lengths.mean())

    def _unsorted_csr(self) -> Any:
        self._require_rows(8, "a matrix")
        # The pieces and the whole are held at once.
        self._require_rows(2 * self._entries_per_row() * (self.dtype.itemsize + 4) + 48, "a matrix")
        n = self.shape[0]
        return self._space.strip(self._space.consecutive(0, n), np.arange(n))

    def _for_all_rows(self, work: Any) -> None:
        def piece(number: int) -> None:
            first, end = number * _ROWS, min((number + 1) * _ROWS, self.shape[0])
            work(slice(first, end), self._space.consecutive(first, end))

        in_threads(piece, -(-self.shape[0] // _ROWS))

    def _strides(self) -> HostArray:
        strides = [prod(self.dims[site + 1 :]) for site in range(len(self.dims))]
        return np.array(strides, np.int64 if self.shape[0] < 2**63 else object)

    def _checked_rows(self, rows: Any) -> HostArray:
        array = np.asarray(rows, object if self.shape[0] >= 2**63 else None)
        if array.size and array.dtype.kind not in "iu":
            if not all(isinstance(row, numbers.Integral) for row in array.flat):
                raise TypeError("rows must be whole numbers")
            array = np.frompyfunc(int, 1, 1)(array, out=np.empty(array.shape, object))
        if array.size and not 0 <= int(array.min()) <= int(array.max()) < self.shape[0]:
            raise ValueError(f"rows must lie in the range from 0 to under {self._size_in_words()}")
        return array

    def _size_in_words(self) -> str:
        n = self.shape[0]
        return f"{n:,}" if n < 10**12 else f"10^{log10(n):.1f}"


def _finite(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    if not all(cmath.isfinite(coefficient) for coefficient, _ in terms):
        raise not_finite("a coefficient of the result")
    return terms


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number)
