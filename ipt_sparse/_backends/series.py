"""Summing F = F0 + G ∘ (ΔF) for a block of steps, in single precision.

Δ is the off-diagonal part of a Hermitian CSR matrix, and G_ij = 1 / (E_j - D_i) as in the map. The
model rows are not summed: they hold what they are given. Steps are kept at unit length, so that
nothing underflows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native import kernels
from .._types import HostArray, RowArray
from .arrays import selection
from .ipt_map import inverse_gaps
from .threads import allowed_threads

# Adding this rounds away what would become subnormal, where arithmetic is very slow.
_NEGLIGIBLE = 1e-12


@dataclass
class Terms:
    """Δ, D, E and the least gaps, all in one unit; the sorted model rows; the norms of F0."""

    off_diagonal: Any
    diagonal: RowArray
    shifts: HostArray
    floors: HostArray
    model_rows: HostArray
    sizes: HostArray


class Series:
    """Jacobi's iteration: each pass adds one term. `steps[columns]` is F0."""

    def __init__(self, terms: Terms, steps: RowArray, columns: HostArray) -> None:
        self._terms, dtype = terms, terms.off_diagonal.dtype
        first = steps[selection(columns)] * (1 / terms.sizes[:, None])
        self._sum = np.array(first.T, dtype, order="C")
        self._last = self._sum.copy()
        inverses = inverse_gaps(terms.shifts, terms.diagonal, terms.floors)
        self._inverses = np.array(inverses.T, np.float32, order="C")
        self._inverses[terms.model_rows] = 0

    def extend(self) -> HostArray:
        """Make one pass over the matrix, and return the norms of the changes."""
        parts = self._last.view(np.float32)
        parts += _NEGLIGIBLE
        parts -= _NEGLIGIBLE
        self._last = self._terms.off_diagonal @ self._last
        self._last *= self._inverses
        self._sum += self._last
        parts = self._last.view(np.float32)
        squares = np.einsum("ij,ij->j", parts, parts)
        return np.sqrt(squares.reshape(len(self._terms.sizes), -1).sum(axis=1))

    def times(self, strip: Any) -> HostArray:
        """The product of some CSR rows with F, as a row for each column."""
        return np.asarray((strip @ self._sum).T)

    def set_model_rows(self, values: HostArray) -> None:
        rows = self._terms.model_rows
        self._last[rows] = values.T - self._sum[rows]
        self._sum[rows] = values.T

    def store(self, steps: RowArray, columns: HostArray, kept: HostArray) -> None:
        """Write F to those of `columns` that the mask `kept` names."""
        chosen = selection(np.flatnonzero(kept))
        steps[selection(columns[kept])] = self._sum.T[chosen] * self._terms.sizes[chosen, None]


class CompiledSeries(Series):
    """Gauss-Seidel iteration, which uses each new entry at once, and so gains about twice as much.

    It has to take the rows in order. So the threads share out *panels* of a few columns, each
    stored row by row.
    """

    def __init__(
        self, terms: Terms, couplings: Any, steps: RowArray, columns: HostArray, room: Any
    ) -> None:
        self._terms, self._couplings, matrix = terms, couplings, terms.off_diagonal
        self._width = width = 4 * kernels.SERIES_LANES // matrix.dtype.itemsize
        self._count = count = -(-len(columns) // width)
        self._first, self._sum = room((2, count, matrix.shape[0], width), matrix.dtype)
        self._shifts, self._floors = self._by_panel(terms.shifts), self._by_panel(terms.floors)
        scales = (1 / terms.sizes).astype(np.float32)
        kernels.series_load(steps, columns, scales, self._first, self._sum, allowed_threads())
        self._diagonal = terms.diagonal.astype(np.float32)
        self._model_rows = np.ascontiguousarray(terms.model_rows, np.int64)

    def _by_panel(self, values: HostArray) -> HostArray:
        """With a copy for the imaginary part, if there is one."""
        padded = np.resize(values, self._count * self._width).astype(np.float32)
        return np.repeat(padded, self._sum.itemsize // 4).reshape(self._count, -1)

    def extend(self) -> HostArray:
        terms, squares = self._terms, np.empty_like(self._shifts)
        rows = self._couplings, self._model_rows
        gaps = self._diagonal, self._shifts, self._floors
        kernels.series_relax(*rows, *gaps, self._first, self._sum, squares, allowed_threads())
        squares = squares.reshape(self._count * self._width, -1).sum(axis=1)
        return np.sqrt(squares[: len(terms.sizes)])

    def times(self, strip: Any) -> HostArray:
        products = np.empty((self._count, self._width, strip.shape[0]), self._sum.dtype)
        rows, lanes = checked_csr(strip), np.arange(self._width)
        for panel, product in zip(self._sum, products, strict=True):
            kernels.csr_times(rows, panel, lanes, product, allowed_threads())
        return products.reshape(-1, strip.shape[0])[: len(self._terms.sizes)]

    def set_model_rows(self, values: HostArray) -> None:
        for first, panel in zip(range(0, len(values), self._width), self._sum, strict=True):
            part = values[first : first + self._width]
            panel[self._terms.model_rows, : len(part)] = part.T

    def store(self, steps: RowArray, columns: HostArray, kept: HostArray) -> None:
        scales = np.where(kept, self._terms.sizes, 0).astype(float)
        columns = np.ascontiguousarray(columns, np.int64)
        kernels.series_store(steps, columns, scales, self._sum, allowed_threads())


def checked_csr(matrix: Any) -> tuple[Any, RowArray]:
    """A CSR matrix as the products take it."""
    arrays = matrix.indptr, matrix.indices
    return kernels.csr_check(*arrays, matrix.shape[1], allowed_threads()), matrix.data
