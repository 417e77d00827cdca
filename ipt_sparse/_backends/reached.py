"""The CPU backends, with the rows in the order in which products have reached them.

A vector that starts on a few rows of a sparse operator is exactly zero on most others for several
sweeps. With the reached rows first, the work on a block can stop at the last of them. Nothing is
neglected, and only the operator itself ever sees its own order of the rows.
"""

from typing import Any

import numpy as np

from .._native import kernels
from .._types import HostArray, RowArray, distinct
from .arrays import selection
from .compiled import CompiledBackend, indices
from .cpu import PlainBackend
from .threads import allowed_threads


class ReachedBackend(PlainBackend):
    """Row `rows[p]` is held at place p. `diagonal` follows the rows as they change places.

    Only rows past `extent` ever do so, and there every vector is zero.
    """

    def __init__(self, diagonal: RowArray) -> None:
        super().__init__(len(diagonal))
        self.diagonal, self.extent = diagonal.copy(), 0
        self.rows, self._places = np.arange(self.n), np.arange(self.n)

    def reach(self, rows: RowArray) -> None:
        """Give places to those of the distinct `rows` that have none yet."""
        rows = rows[self._places[rows] >= self.extent]
        first, end, old = self.extent, self.extent + len(rows), self._places[rows]
        in_the_way = np.ones(len(rows), bool)
        in_the_way[old[old < end] - first] = False
        sources = np.hstack([old, first + np.flatnonzero(in_the_way)])
        targets = np.hstack([np.arange(first, end), old[old >= end]])
        self.rows[targets], self.diagonal[targets] = self.rows[sources], self.diagonal[sources]
        self._places[self.rows[targets]], self.extent = targets, end

    def empty(self, *counts: int, dtype: Any) -> RowArray:
        return (np.zeros if self.extent < self.n else np.empty)((*counts, self.n), dtype)

    def row_numbers(self) -> RowArray:
        """Whatever is made of them will fill all rows."""
        self.extent = self.n
        return self.rows

    def held(self, rows: HostArray) -> tuple[HostArray, HostArray]:
        positions = np.argsort(self._places[rows])
        return positions, self._places[rows[positions]]

    def gather(self, rows: HostArray, *arrays: RowArray) -> list[HostArray]:
        return super().gather(self._places[rows], *arrays)

    def spread(self, values: HostArray, rows: HostArray, dtype: Any) -> RowArray:
        self.reach(rows)
        return super().spread(values, rows, dtype)

    def smallest(self, score: RowArray, count: int, below: float = np.inf) -> HostArray:
        return super().smallest(score[self._places], count, below)

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        operand = self.empty(len(active), dtype=block.dtype).reshape(self.n, -1)
        self._scatter(block, active, operand)
        return operand

    def _scatter(self, block: RowArray, active: HostArray, operand: RowArray) -> None:
        operand[self.rows[: self.extent]] = block[selection(active), : self.extent].T

    def deinterleave(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        product = np.require(product, block.dtype, ["C", "A"])
        if self.extent < self.n:
            self.reach(self._touched(product))
        self._collect(product, active, block)

    def _touched(self, product: RowArray) -> RowArray:
        """The rows without a place on which the product is not zero."""
        filled = product != 0
        filled[self.rows[: self.extent]] = False
        return distinct(np.flatnonzero(filled) // product.shape[1])[0]

    def _collect(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        block[selection(active), : self.extent] = product.take(self.rows[: self.extent], 0).T

    def restore_order(self, block: RowArray) -> None:
        """Put the entries of a block on their own rows, in place."""
        for vector in block:
            entries = vector[: self.extent].copy()
            vector[: self.extent] = 0
            vector[self.rows[: self.extent]] = entries


class CompiledReachedBackend(ReachedBackend, CompiledBackend):
    def _scatter(self, block: RowArray, active: HostArray, operand: RowArray) -> None:
        self._interleave(block, active, self.rows[: self.extent], operand)

    def _touched(self, product: RowArray) -> RowArray:
        filled = np.empty(self.n, bool)
        kernels.touched_rows(product, self._places, self.extent, filled, allowed_threads())
        return np.flatnonzero(filled)

    def _collect(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        rows = self.rows[: self.extent]
        kernels.deinterleave(product, rows, indices(active), block, allowed_threads())
