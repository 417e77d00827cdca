"""One machine's cores, with the compiled kernels. They make no temporary blocks."""

import math
from typing import Any

import numpy as np

from .._native import has_kernels, kernels, warn_once_if_missing
from .._types import HostArray, RowArray, double, single
from .cpu import PlainBackend, csr_on
from .gershgorin import Gershgorin
from .ipt_map import DOTS, StepRule
from .memory import aligned_zeros
from .series import Partition, Terms
from .threads import allowed_threads

# With this many numbers in a block and a matrix, a solve is noticeably slower on NumPy.
_LARGE_SOLVE = 400_000


class CompiledBackend(PlainBackend):
    compiled = True
    relaxation_price = 0.45

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self._scratch = np.empty(0, np.uint8)
        self._last_checked: tuple[Any, ...] = (None, None, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.n,)

    def history_dtype(self, dtype: Any) -> np.dtype[Any]:
        # Steps are corrections: rounding them only perturbs the preconditioner, by 1e-7.
        return single(dtype)

    def measure(
        self,
        vectors: RowArray,
        images: RowArray,
        rule: StepRule,
        history: RowArray,
        slots: HostArray,
    ) -> HostArray:
        positions, local = self.held(rule.model_rows)
        wide = double(vectors.dtype)
        diagonal = packed(rule.diagonal[: self.extent], double(rule.diagonal.dtype))
        parts = (
            indices(rule.active),
            np.ascontiguousarray(rule.values, wide),
            np.ascontiguousarray(rule.shifts, double(np.result_type(rule.shifts, rule.diagonal))),
            np.ascontiguousarray(rule.floors, float),
            diagonal,
            indices(local),
            np.ascontiguousarray(rule.model_steps[:, positions], wide),
        )
        sums = np.empty((len(rule.active), DOTS + len(slots)), wide)
        blocks = with_contiguous_rows(vectors), with_contiguous_rows(images)
        kernels.measure(*blocks, parts, history, indices(slots), sums, allowed_threads())
        return self.total(sums)

    def step_dots(self, history: RowArray, columns: HostArray, slots: HostArray) -> HostArray:
        sums = np.empty((len(columns), len(slots)), double(history.dtype))
        kernels.step_dots(history, indices(columns), indices(slots), sums, allowed_threads())
        return sums

    def advance(
        self,
        vectors: RowArray,
        active: HostArray,
        weights: HostArray,
        history: RowArray,
        slots: HostArray,
        out: int,
    ) -> None:
        if not has_contiguous_rows(vectors):
            return super().advance(vectors, active, weights, history, slots, out)
        weights = np.ascontiguousarray(weights, double(vectors.dtype))
        moving = vectors[:, : self.extent], indices(active), weights
        return kernels.advance(*moving, history, indices(slots), out, allowed_threads())

    def dots(self, left: Any, right: Any) -> HostArray:
        if not (hasattr(left, "dtype") and hasattr(right, "dtype") and of_one_type(left, right)):
            return super().dots(left, right)
        return self.total(_dots(left[:, : self.extent], right))

    def _dot(self, left: RowArray, right: RowArray) -> Any:
        return _dots(left[None], right[None])[0] if are_alike(left, right) else np.vdot(left, right)

    def residual_norms(self, vectors: RowArray, images: RowArray, values: HostArray) -> HostArray:
        wide = double(vectors.dtype)
        if not (of_one_type(vectors, images) and np.can_cast(values.dtype, wide)):
            return super().residual_norms(vectors, images, values)
        z, images = map(with_contiguous_rows, (vectors[:, : self.extent], images))
        squares = np.empty(len(vectors))
        kernels.residual_squares(z, images, packed(values, wide), squares, allowed_threads())
        return np.sqrt(self.total(squares))

    def inner(self, left: RowArray, right: RowArray) -> HostArray:
        if not of_one_type(left, right):
            return super().inner(left, right)
        left, right = map(with_contiguous_rows, (left[:, : self.extent], right))
        products = np.empty((len(right), len(left)), double(left.dtype))
        kernels.inner(left, right, products, allowed_threads())
        return self.total(products.T.copy())

    def project(
        self,
        vectors: RowArray,
        duals: RowArray,
        images: RowArray,
        columns: HostArray,
        values: HostArray,
    ) -> tuple[HostArray, HostArray]:
        z, duals, images = map(with_contiguous_rows, (vectors[:, : self.extent], duals, images))
        products = np.empty((2 * len(columns), len(vectors)), double(vectors.dtype))
        values = np.ascontiguousarray(values, vectors.dtype)
        kernels.project(z, duals, images, indices(columns), values, products, allowed_threads())
        products = self.total(products)
        return products[::2].T.copy(), products[1::2].T.copy()

    def combine(
        self, weights: HostArray, source: RowArray, columns: HostArray, out: RowArray
    ) -> None:
        if not are_alike(source, out):
            return super().combine(weights, source, columns, out)
        weights, source = np.ascontiguousarray(weights, source.dtype), source[:, : self.extent]
        return kernels.combine(weights, source, indices(columns), out, allowed_threads())

    def peaks(self, block: RowArray) -> HostArray:
        rows = np.empty(len(block), np.int64)
        kernels.peaks(with_contiguous_rows(block), rows, allowed_threads())
        return rows

    def add_multiple(self, block: RowArray, factor: float, other: RowArray) -> None:
        if block.flags.c_contiguous and are_alike(block, other) and isinstance(factor, float):
            kernels.add_multiple(block.reshape(-1), factor, other.ravel(), allowed_threads())
        else:
            super().add_multiple(block, factor, other)

    def next_direction(
        self, direction: RowArray, factor: float, weights: RowArray, residual: RowArray
    ) -> None:
        kernels.next_direction(direction[0], factor, weights, residual[0], allowed_threads())

    def next_residual(
        self, residual: RowArray, factor: float, image: RowArray, weights: RowArray
    ) -> float:
        image = np.ascontiguousarray(image[0], residual.dtype)
        square = kernels.next_residual(residual[0], factor, image, weights, allowed_threads())
        return float(self.total(square))

    def smallest(self, score: RowArray, count: int, below: float = np.inf) -> HostArray:
        rows = np.empty(max(0, min(count, len(score))), np.int64)
        return rows[: kernels.smallest(packed(score, float), below, rows)]

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        out = np.empty((block.shape[1], len(active)), block.dtype)
        self._interleave(block, active, None, out)
        return out

    def operand(self, block: RowArray, active: HostArray, height: int) -> RowArray:
        x = self._room((height, len(active)), block.dtype)
        self._interleave(block, active, None, x[: self.n_local])
        return x

    def _interleave(
        self, block: RowArray, active: HostArray, rows: RowArray | None, out: RowArray
    ) -> None:
        block = with_contiguous_rows(block)
        kernels.interleave(block, indices(active), rows, out, allowed_threads())

    def deinterleave(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        if not product.flags.f_contiguous and are_alike(product, block):
            kernels.deinterleave(product, None, indices(active), block, allowed_threads())
        else:
            super().deinterleave(product, active, block)

    def gershgorin_csr(self, matrix: Any) -> Gershgorin:
        height, width = matrix.shape
        discs = np.empty(height, matrix.dtype), np.empty(height)
        skew = kernels.csr_gershgorin(
            csr_arrays(matrix), self.first, width, *discs, allowed_threads()
        )
        return Gershgorin(*discs, skew)

    def multiply_csr(
        self, matrix: Any, block: RowArray, active: HostArray, images: RowArray
    ) -> None:
        if len(active) == 1:
            x = block[active[0], :, None]
        else:
            # A pass over the entries takes two columns, or a multiple of four.
            spare = -len(active) % (1 if len(active) == 2 else 4)
            x = self.operand(block, np.concatenate([active, active[:1].repeat(spare)]), self.n)
        self.multiply_interleaved(matrix, x, active, images)

    def multiply_interleaved(
        self, matrix: Any, x: RowArray, active: HostArray, images: RowArray
    ) -> None:
        x, threads = np.ascontiguousarray(x, matrix.dtype), allowed_threads()
        if are_alike(x, images):
            kernels.csr_times(self._checked(matrix), x, indices(active), images, threads)
        else:
            own = self.empty(len(active), dtype=matrix.dtype)
            kernels.csr_times(self._checked(matrix), x, np.arange(len(active)), own, threads)
            images[active] = own

    def _checked(self, matrix: Any) -> tuple[Any, RowArray]:
        """A solve multiplies by matrices of one pattern, which is then checked only once."""
        starts, columns, pattern = self._last_checked
        if starts is not matrix.indptr or columns is not matrix.indices:
            starts, columns = matrix.indptr, matrix.indices
            pattern = kernels.csr_check(starts, columns, matrix.shape[1], allowed_threads())
            self._last_checked = starts, columns, pattern
        return pattern, matrix.data

    def connected(self, matrix: Any, row: int) -> RowArray:
        reached = np.zeros(self.n, bool)
        kernels.csr_connected(self._checked(matrix)[0], row, reached, np.empty(self.n, np.int64))
        return np.flatnonzero(reached)

    def columns_of(self, matrix: Any, columns: HostArray) -> Any:
        places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
        places[columns] = columns
        return _selected(matrix, np.arange(matrix.shape[0]), places, matrix.shape[1])

    def submatrix(self, matrix: Any, rows: HostArray) -> Any:
        places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
        places[rows] = np.arange(len(rows))
        return _selected(matrix, indices(rows), places, len(rows))

    def off_diagonal(self, matrix: Any, unit: float) -> RowArray:
        entries = np.empty(len(matrix.data), single(matrix.dtype))
        kernels.csr_off_diagonal(csr_arrays(matrix), 1 / unit, entries, allowed_threads())
        return entries

    def sum_series(
        self, couplings: Any, partition: Partition, terms: Terms, passes: int, steps: RowArray
    ) -> tuple[HostArray, int]:
        count = len(terms.columns)
        width = 1 if count == 1 else 4 * kernels.SERIES_LANES // steps.itemsize
        threads, changes = min(allowed_threads(), -(-count // width)), np.empty(count)
        room = self._room((threads, 2 * self.n * width), steps.dtype)
        series = self._checked(couplings), partition, terms
        return changes, kernels.sum_series(*series, passes, steps, changes, room)

    def sparse_residual_norms(self, adjoint: Any, vectors: Any, values: HostArray) -> HostArray:
        wide = double(np.result_type(adjoint.dtype, vectors.dtype, values.dtype))
        amplitudes = np.ascontiguousarray(vectors.data, wide)
        rows = indices(vectors.indptr), indices(vectors.indices), amplitudes
        values, squares = np.ascontiguousarray(values, wide), np.empty(len(values))
        zeros = np.zeros((min(allowed_threads(), len(values)), adjoint.shape[1]), wide)
        kernels.csr_residual_squares(csr_arrays(adjoint), rows, values, squares, zeros)
        return np.sqrt(squares)

    def _room(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> RowArray:
        """An array that starts on a cache line, and lasts until the next call."""
        size = math.prod(shape) * dtype.itemsize
        if len(self._scratch) < size:
            self._scratch = np.empty(0, np.uint8)  # the old one goes first
            self._scratch = aligned_zeros(size, np.uint8)
        return self._scratch[:size].view(dtype).reshape(shape)


def _dots(left: RowArray, right: RowArray) -> HostArray:
    sums = np.empty(len(left), double(left.dtype))
    kernels.dots(with_contiguous_rows(left), with_contiguous_rows(right), sums, allowed_threads())
    return sums


def _selected(matrix: Any, rows: RowArray, places: RowArray, width: int) -> Any:
    """These rows, with each column moved to its place, or dropped if that is negative."""
    starts, chosen = np.zeros(len(rows) + 1, places.dtype), (csr_arrays(matrix), rows, places)
    kernels.csr_count_selected(*chosen, starts[1:], allowed_threads())
    np.cumsum(starts, out=starts)
    data, columns = np.empty(starts[-1], matrix.dtype), np.empty(starts[-1], starts.dtype)
    kernels.csr_copy_selected(*chosen, (starts, columns, data), allowed_threads())
    return csr_on(data, columns, starts, width)


def csr_arrays(matrix: Any) -> tuple[RowArray, RowArray, RowArray]:
    return matrix.indptr, matrix.indices, matrix.data


def indices(numbers: HostArray) -> HostArray:
    return np.ascontiguousarray(numbers, np.int64)


def has_contiguous_rows(array: RowArray) -> bool:
    return array.strides[-1] == array.itemsize and array.flags.aligned


def with_contiguous_rows(array: RowArray) -> RowArray:
    return array if has_contiguous_rows(array) else array.copy()


def packed(vector: Any, dtype: Any) -> RowArray:
    """A vector as the kernels take it, which may be itself."""
    own = np.ascontiguousarray(vector, dtype)
    return own if own.flags.aligned else own.copy()


def of_one_type(left: RowArray, right: RowArray) -> bool:
    return left.dtype == right.dtype and left.dtype.char in "fdFD"


def are_alike(left: RowArray, right: RowArray) -> bool:
    """Whether a kernel takes the two as they are. MPI ranks may differ in this."""
    return of_one_type(left, right) and has_contiguous_rows(left) and has_contiguous_rows(right)


def uses_kernels(n: int, columns: int, entries: int) -> bool:
    """If there are any. A large solve that has to do without them says so."""
    if not has_kernels() and n * (columns + 2) + entries >= _LARGE_SOLVE:
        warn_once_if_missing()
    return has_kernels()


def cpu_backend(n: int, columns: int, entries: int = 0) -> PlainBackend:
    return CompiledBackend(n) if uses_kernels(n, columns, entries) else PlainBackend(n)
