"""Proving that no wanted eigenvalue of a stored general matrix was missed, or finding which.

An `Enclosure` counts the eigenvalues in the wanted region. If the spectrum runs along its edge, as
that of a Liouvillian does, too many rows are near for one block. The region is then cut across into
cells, and each has a block of its own.
"""

from typing import NamedTuple

import numpy as np

from .._algebra import nearest_pairing
from .._operators.stored import Stored
from .._problem.pairs import Pairs
from .._problem.targets import Target
from .._problem.tolerance import Tolerance
from .._types import HostArray, RowArray, able_to_hold
from .enclosure import Diagonalised, Enclosure
from .search import Finding

# A block starts with twice the rows whose discs reach the boundary, and grows by this factor.
_BLOCK_GROWTH = 3
# Over this many such rows, a cut comes first if it leaves each part at most this share of them.
_FEW_ROWS, _GOOD_CUT = 24, 0.7
# Rows that are closer together than this share of a radius are not cut apart.
_NARROWEST = 0.25
# An eigenvalue of a block is trusted to within this many times its second-order shift.
_SHIFT_MARGIN = 10


class _Cell(NamedTuple):
    """The part of the wanted region between these places along its edge."""

    low: float = -np.inf
    high: float = np.inf


class Cells:
    """Accounts for all eigenvalues with keys under `edge`. The `known` ones are good to `error`.

    No block has over `limit` rows, and the work stops at the price `budget`.
    """

    def __init__(
        self,
        op: Stored,
        target: Target,
        known: Pairs,
        edge: float,
        error: float,
        tol: Tolerance,
        limit: int,
        budget: float,
    ) -> None:
        self._op, self._target, self._order, self._known = op, target, target.order, known.values
        self._edge, self._error, self._limit = edge, error, min(limit, op.n)
        self._enclosure = Enclosure(op, budget)
        self._tol, self._discrepancy = tol, 0.0
        self._missed: list[tuple[complex, HostArray, HostArray]] = []

    def run(self) -> Finding:
        """It has `finished` if nothing was missed. A lead is sure to stand for an eigenvalue."""
        # Nothing is nearer sigma than zero, but a value that is sigma itself may be false.
        empty = not self._order.outermost and self._edge <= 0
        cells = [] if empty and not self._order.is_round else [_Cell()]
        while cells and not self._enclosure.exhausted:
            cell = cells.pop()
            clearance = self._clearance(cell)
            near = int(np.count_nonzero(clearance < 1))
            parts = self._cut(cell, clearance, near) if near > _FEW_ROWS else []
            worst = max((np.count_nonzero(self._clearance(p) < 1) for p in parts), default=near)
            if not (parts and worst <= _GOOD_CUT * near) and self._counts(cell, clearance, near):
                continue
            parts = parts or self._cut(cell, clearance, self._limit)
            cells += parts or [cell]
            if not parts:
                break
        finished = empty or not (cells or self._missed)
        return Finding(self._leads(), finished, converged=True, error=self._discrepancy)

    def _depths(self, values: RowArray, cell: _Cell, edge: float) -> RowArray:
        """How far inside the cell these lie; negative outside it."""
        across = edge - self._order.key(values)
        if cell == _Cell():
            return across
        places = self._order.places(values)
        along = np.minimum(places - cell.low, cell.high - places)
        outside = np.hypot(np.minimum(across, 0), np.minimum(along, 0))
        return np.where(outside > 0, -outside, np.minimum(across, along))

    def _clearance(self, cell: _Cell) -> RowArray:
        """The distance of each diagonal entry from the boundary, in radii."""
        op, radii = self._op, self._enclosure.radii
        self._enclosure.spent += op.prices.sweep(1, 1)
        distances = abs(self._depths(op.diagonal, cell, self._edge))
        # Rows that are coupled only one way still rank by their distance.
        return np.asarray(distances / np.maximum(radii, 1e-9 * max(radii.max(), self._error)))

    def _cut(self, cell: _Cell, clearance: RowArray, count: int) -> list[_Cell]:
        """Through the middle of the nearest rows, unless their discs would still span the parts."""
        if self._order.is_round:
            return []
        rows = self._op.backend.smallest(clearance, count)
        places = self._order.places(np.hstack([self._op.diagonal[rows], self._known]))
        places = np.unique(places[(cell.low < places) & (places < cell.high)])
        narrowest = _NARROWEST * np.median(self._enclosure.radii[rows]) + self._error
        places = places[np.diff(np.floor(places / narrowest + 0.5), prepend=-np.inf) > 0]
        if len(places) < 2:
            return []
        middle = places[3 * (len(places) - 1) // 8 :][: len(places) // 4 + 2]
        widest = np.diff(middle).argmax()
        cut = float(middle[widest] + middle[widest + 1]) / 2
        return [_Cell(cell.low, cut), _Cell(cut, cell.high)]

    def _counts(self, cell: _Cell, clearance: RowArray, near: int) -> bool:
        """Whether it has accounted for the cell, with ever larger blocks."""
        size = min(max(_BLOCK_GROWTH, 2 * near), self._limit)
        counted, discrepancy = False, 0.0
        while near <= self._limit and not self._enclosure.exhausted:
            block = self._enclosure.diagonalise(np.sort(self._op.backend.smallest(clearance, size)))
            if block is not None and (counted or self._counts_with(cell, block)):
                counted, (differences, shifts) = True, self._compared(cell, block)
                discrepancy = (differences - _SHIFT_MARGIN * shifts).max(initial=0)
                if differences.max(initial=0) <= self._tol.most_error:
                    break
            if size == self._limit:
                break
            size = min(_BLOCK_GROWTH * size, self._limit)
        self._discrepancy = max(self._discrepancy, discrepancy)
        return counted

    def _compared(self, cell: _Cell, block: Diagonalised) -> tuple[HostArray, HostArray]:
        """How far the known values are from the block's, and how far off those may be.

        Only those count whose condition numbers keep their residuals from vouching for them.
        """
        known = self._known[self._target.pick(self._known, self._known)]
        known = known[self._depths(known, cell, np.inf) > 0]
        distances = abs(known[:, None] - block.values)
        nearest, differences = distances.argmin(axis=1), distances.min(axis=1)
        doubted = ~(block.conditions[nearest] <= self._tol.most_error / self._tol.value)
        for j in np.flatnonzero(doubted):
            others = np.delete(abs(self._op.diagonal - known[j]), block.rows)
            doubted[j] = differences[j] < others.min(initial=np.inf)
        return differences[doubted], block.shifts(self._op.diagonal)[nearest[doubted]]

    def _counts_with(self, cell: _Cell, block: Diagonalised) -> bool:
        centres = self._op.diagonal.astype(complex)
        centres[block.rows] = block.values
        for edge in self._edges(cell, centres):
            depths, own = self._depths(centres, cell, edge), self._depths(self._known, cell, edge)
            inside, known = np.flatnonzero(depths > 0), self._known[own > self._error]
            surplus = len(inside) - len(known)
            if surplus > 0 and edge > self._edge:
                continue
            if self._enclosure.separates(block, abs(depths)):
                if surplus < 0:  # so a known value is off by its depth, or more
                    self._discrepancy = max(self._discrepancy, own[own > self._error].min())
                    return self._discrepancy > self._tol.most_error
                if surplus:
                    self._note(block, np.delete(inside, nearest_pairing(known, centres[inside])))
                return True
        return False

    def _edges(self, cell: _Cell, centres: RowArray) -> list[float]:
        """Through the widest gap before the first eigenvalue that is not known; or the least."""
        known, centres = (
            np.sort(self._order.key(values[self._depths(values, cell, np.inf) > 0]))
            for values in (self._known, centres)
        )
        posts = np.hstack([self._edge, known[known > self._edge], centres[len(known) :][:1]])
        gaps = np.diff(posts)
        if not len(gaps) or gaps[-1] < 0:
            return [self._edge]
        return [float(posts[gaps.argmax()] + gaps.max() / 2), self._edge]

    def _note(self, block: Diagonalised, rows: HostArray) -> None:
        for row in rows.tolist():
            place = np.flatnonzero(block.rows == row)
            if len(place):
                self._missed.append((block.values[place[0]], block.rows, block.vectors[place[0]]))
            else:
                self._missed.append((self._op.diagonal[row], np.array([row]), np.ones(1)))

    def _leads(self) -> RowArray | None:
        if not self._missed:
            return None
        op, leads = self._op, []
        values = np.array([value for value, _, _ in self._missed])
        for chosen in self._target.pick(values, values).tolist():
            _, rows, vector = self._missed[chosen]
            vector = vector / abs(vector).max()
            vector = vector[None] / np.linalg.norm(vector)
            leads.append(op.backend.spread(vector, rows, able_to_hold(op.dtype, vector)))
        return np.concatenate(leads)
