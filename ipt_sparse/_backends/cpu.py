"""The two backends for one machine's cores: plain arrays, and compiled kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from .._types import HostArray, RowArray, double, single
from .arrays import Backend, selection
from .ipt_map import DOTS, StepRule
from .series import CompiledSeries, Series, Terms, unsigned
from .survey import Survey, survey_csr
from .threads import run_chunks

# Below these sizes a solve takes less time than importing Numba.
_COMPILED_BLOCK = 400_000
_COMPILED_ENTRIES = 500_000
# Below this many elements a second thread costs more to wake than it saves.
_THREADED = 100_000
_PIECE = 1 << 16
_CACHE_LINE = 64


def _pieces(rows: int, width: int) -> list[slice]:
    """Stretches of rows that fit in cache. They do not depend on the number of threads."""
    stride = max(512, _PIECE // max(width, 1))
    return [slice(start, start + stride) for start in range(0, max(rows, 1), stride)]


def _each(pieces: list[slice], work: Callable[[slice], Any]) -> list[Any]:
    results: list[Any] = [None] * len(pieces)

    def run(first: int, last: int) -> None:
        results[first:last] = map(work, pieces[first:last])

    if len(pieces) < 3:
        run(0, len(pieces))
    else:
        run_chunks(run, len(pieces))
    return results


def sparse_residuals(adjoint: Any, vectors: Any, values: HostArray) -> Any:
    scaled = vectors.copy()
    scaled.data *= np.repeat(values, np.diff(vectors.indptr))
    return (vectors.conj() @ adjoint).conj(copy=False) - scaled


class PlainBackend(Backend):
    """NumPy and SciPy alone, so that small problems never wait for compilation."""

    # The price of an entry in a pass of `series`, beside that in a product.
    relaxation_price = 0.6

    def _by_pieces(self, work: Callable[[slice], Any], width: int) -> list[Any]:
        return _each(_pieces(self.extent, width), work)

    def add_multiple(self, block: RowArray, factor: float, other: RowArray) -> None:
        if not (block.size and block.flags.c_contiguous):
            super().add_multiple(block, factor, other)
        else:
            (axpy,) = get_blas_funcs(("axpy",), (block,))
            axpy(other.reshape(-1), block.reshape(-1), a=factor)

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        out = np.empty((self.n_local, len(active)), block.dtype)
        out[...] = block[selection(active)].T
        return out

    def multiply_dense(self, matrix: RowArray, block: RowArray) -> RowArray:
        out = np.empty((len(block), len(matrix)), np.result_type(matrix, block))
        pieces = _pieces(len(matrix), matrix.shape[1])
        _each(pieces, lambda rows: np.matmul(block, matrix[rows].T, out=out[:, rows]))
        return out

    def survey_csr(self, matrix: Any) -> Survey:
        return survey_csr(matrix, self.first)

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

    def series(self, terms: Terms, steps: RowArray, columns: HostArray) -> Series:
        return Series(terms, steps, columns)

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


class CompiledBackend(PlainBackend):
    """Threaded Numba kernels, which make no temporary blocks."""

    relaxation_price = 0.45

    def __init__(self, n: int) -> None:
        from . import csr_kernels, sweep_kernels

        super().__init__(n)
        self._csr, self._sweep = csr_kernels, sweep_kernels
        self._scratch = np.empty(0, np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.n,)

    def history_dtype(self, dtype: Any) -> np.dtype[Any]:
        # Steps are corrections: rounding them only perturbs the preconditioner, by 1e-7.
        return single(dtype)

    def _run(self, kernel: Any, rows: int, chunk: int, work: int, *args: Any) -> None:
        chunks = -(-rows // chunk)
        if work < _THREADED:
            kernel(0, chunks, *args)
        else:
            run_chunks(kernel, chunks, *args)

    def _sweep_over(self, kernel: Any, rows: int, columns: int, *args: Any) -> None:
        self._run(kernel, rows, self._sweep.CHUNK, rows * columns, *args)

    def _pass_over(self, kernel: Any, matrix: Any, columns: int, *args: Any) -> None:
        rows, work = matrix.shape[0], (len(matrix.data) + matrix.shape[0]) * columns // 2
        self._run(kernel, rows, self._csr.CHUNK, work, *unsigned(matrix), *args)

    def columns_of(self, matrix: Any, columns: HostArray) -> Any:
        places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
        places[columns] = columns
        return self._selected(matrix, np.arange(matrix.shape[0]), places, matrix.shape[1])

    def submatrix(self, matrix: Any, rows: HostArray) -> Any:
        places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
        places[rows] = np.arange(len(rows))
        return self._selected(matrix, rows, places, len(rows))

    def _selected(self, matrix: Any, rows: RowArray, places: RowArray, width: int) -> Any:
        """These rows, with each column moved to its place, or dropped if that is negative."""
        starts, work = np.zeros(len(rows) + 1, places.dtype), matrix.nnz * len(rows) // len(places)
        chosen = len(rows), self._csr.CHUNK, work, *unsigned(matrix), rows, places
        self._run(self._csr.count_selected, *chosen, starts[1:])
        np.cumsum(starts, out=starts)
        data, indices = np.empty(starts[-1], matrix.dtype), np.empty(starts[-1], starts.dtype)
        self._run(self._csr.copy_selected, *chosen, (starts, indices, data))
        return type(matrix)((data, indices, starts), (len(rows), width))

    def off_diagonal(self, matrix: Any, unit: float) -> RowArray:
        entries = np.empty(len(matrix.data), single(matrix.dtype))
        self._pass_over(self._csr.off_diagonal, matrix, 1, 1 / unit, entries)
        return entries

    def series(self, terms: Terms, steps: RowArray, columns: HostArray) -> Series:
        return CompiledSeries(terms, steps, columns, self._room)

    def step_dots(self, history: RowArray, columns: HostArray, slots: HostArray) -> HostArray:
        chunks = -(-self.n_local // self._sweep.CHUNK)
        sums = np.empty((chunks, len(columns), len(slots)), double(history.dtype))
        self._sweep_over(self._sweep.step_dots, self.n, len(columns), history, columns, slots, sums)
        return sums.sum(axis=0)

    def sparse_residual_norms(self, adjoint: Any, vectors: Any, values: HostArray) -> HostArray:
        squares = np.empty(len(values))
        rows = vectors.indptr, vectors.indices, vectors.data
        args = (*unsigned(adjoint), rows, values, squares)
        self._run(self._csr.residual_squares, len(values), 1, 10 * vectors.nnz, *args)
        return np.sqrt(squares)

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        out = np.empty((block.shape[1], len(active)), block.dtype)
        self._sweep_over(self._sweep.interleave, *out.shape, block, active, out)
        return out

    def deinterleave(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        if product.flags.f_contiguous or not product.flags.c_contiguous:
            super().deinterleave(product, active, block)
        else:
            self._sweep_over(self._sweep.deinterleave, *product.shape, product, active, block)

    def measure(
        self,
        vectors: RowArray,
        images: RowArray,
        rule: StepRule,
        history: RowArray,
        slots: HostArray,
    ) -> HostArray:
        positions, local = self.held(rule.model_rows)
        count, chunks = len(rule.active), -(-self.extent // self._sweep.CHUNK)
        wide = double(vectors.dtype)
        parts = (
            rule.active,
            np.ascontiguousarray(rule.values, wide),
            np.ascontiguousarray(rule.shifts),
            np.ascontiguousarray(rule.floors),
            rule.diagonal,
            (local, local.searchsorted(self._sweep.CHUNK * np.arange(chunks + 1))),
            np.ascontiguousarray(rule.model_steps[:, positions], wide),
        )
        sums = np.zeros((chunks, count, DOTS + len(slots)), wide)
        args = (vectors, images, parts, history, slots, sums)
        self._sweep_over(self._sweep.measure, self.extent, count, *args)
        return self.total(sums.sum(axis=0))

    def advance(
        self,
        vectors: RowArray,
        active: HostArray,
        weights: HostArray,
        history: RowArray,
        slots: HostArray,
        out: int,
    ) -> None:
        weights = np.ascontiguousarray(weights, double(vectors.dtype))
        args = (vectors, active, weights, history, slots, out)
        self._sweep_over(self._sweep.advance, self.extent, len(active), *args)

    def survey_csr(self, matrix: Any) -> Survey:
        rows = matrix.shape[0]
        diagonal, radius = np.empty(rows, matrix.dtype), np.empty(rows)
        skews = np.zeros(-(-rows // self._csr.CHUNK), double(matrix.dtype))
        self._pass_over(self._csr.survey, matrix, 1, self.first, diagonal, radius, skews)
        return Survey(diagonal, radius, complex(skews.sum()))

    def multiply_csr(
        self, matrix: Any, block: RowArray, active: HostArray, images: RowArray
    ) -> None:
        if len(active) == 1:
            x = block[active[0], :, None]
        else:
            # Each power of two in the width takes a pass over the entries.
            spare = -len(active) % (1 if len(active) == 2 else 4)
            x = self.operand(block, np.append(active, active[:1].repeat(spare)), self.n)
        self.multiply_interleaved(matrix, x, active, images)

    def multiply_interleaved(
        self, matrix: Any, x: RowArray, active: HostArray, images: RowArray
    ) -> None:
        x = np.ascontiguousarray(x, matrix.dtype)
        self._pass_over(self._csr.times_block, matrix, len(active), x, active, images)

    def operand(self, block: RowArray, active: HostArray, height: int) -> RowArray:
        x = self._room((height, len(active)), block.dtype)
        own = x[: self.n_local]
        self._sweep_over(self._sweep.interleave, *own.shape, block, active, own)
        return x

    def _room(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> RowArray:
        """An array that starts on a cache line, and lasts until the next call."""
        size = math.prod(shape) * dtype.itemsize
        if len(self._scratch) < size:
            self._scratch = np.empty(0, np.uint8)  # the old one goes first
            whole = np.empty(size + _CACHE_LINE, np.uint8)
            self._scratch = whole[-whole.ctypes.data % _CACHE_LINE :]
        return self._scratch[:size].view(dtype).reshape(shape)


def can_compile() -> bool:
    """Whether compiled kernels are available. This imports Numba, so ask it last."""
    from numba.core import config

    return not config.DISABLE_JIT  # type: ignore[attr-defined]


def worth_compiling(n: int, columns: int, entries: int) -> bool:
    """No timing enters the choice, so that the same input gives the same bits."""
    block = n * max(min(columns, 96) + 2, columns // 8)  # many columns come in groups
    return (block >= _COMPILED_BLOCK or entries >= _COMPILED_ENTRIES) and can_compile()


def cpu_backend(n: int, columns: int, entries: int = 0) -> PlainBackend:
    return CompiledBackend(n) if worth_compiling(n, columns, entries) else PlainBackend(n)
