"""Solving the disconnected blocks of a sparse matrix one at a time.

A conserved quantity, such as a parity, splits the rows into sectors. Two sectors halve both the
rows and the columns of each solve.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._iteration.context import Context
from .._iteration.group import Group
from .._iteration.pairs import Pairs
from .._iteration.targets import Span
from .._operators.host import HostSparseMatrix
from .._types import HostArray
from .roots import Finding, Sector, find_lowest

# With fewer pairs to a sector, its spare pair and its guards would undo the gain.
_FEWEST_PAIRS = 8
# Each further sector adds to the time in Python; the work on rows should be this many times that.
_WORK_OVER_OVERHEAD = 1.5
# The diagonal may misjudge a sector's share of the eigenvalues. So it gets this part more at first,
# and then this part more each time that it falls short.
_SPARE, _GROWTH = 1 / 16, 1 / 4


def solve_by_sectors(op: HostSparseMatrix, context: Context, target: Span) -> Pairs | None:
    """None if the rows do not split, or too finely to pay for the extra sweeps in Python."""
    prices, count = op.prices, target.count
    affordable = 1 + prices.sweep(count, count) / (_WORK_OVER_OVERHEAD * prices.overhead)
    most = min(count // _FEWEST_PAIRS, int(affordable))
    if most < 2 or not (op.exactly_hermitian and op.storable) or target.window is not None:
        return None
    nearest = target.nearest_rows(op.backend, op.diagonal, count + 1)
    sectors = [_Block(op, context, target, rows) for rows in _sectors_of(op, nearest, most)]
    if len(sectors) < 2:
        return None
    with suppress(_FellShort):
        find_lowest(sectors, count)
    return _in_whole_space(op, sectors)


class _FellShort(Exception):
    """One sector's failure is that of the whole solve."""


class _Block(Sector):
    """The matrix on `rows`. Its values are the keys by which the target ranks eigenvalues."""

    def __init__(
        self, op: HostSparseMatrix, context: Context, target: Span, rows: HostArray
    ) -> None:
        super().__init__(len(rows))
        self._op, self._context, self._target, self.rows = op, context, target, rows
        self.pairs: Pairs | None = None

    def estimates(self, count: int) -> HostArray:
        keys = self._target.order.key(self._op.diagonal[self.rows])
        return np.sort(np.partition(keys, min(count, self.size) - 1)[:count])

    def solve(self, count: int, lead: None) -> None:
        part, target = self._op.restricted_to(self.rows), replace(self._target, count=count)
        own = replace(self._context, op=part, target=target)
        start = None if self.pairs is None else self.pairs.vectors
        own.monitor.next_group()
        self.pairs = Group(own).solve(start)
        if self.pairs.failure is not None:
            raise _FellShort
        self.asked, self.values = count, target.order.key(self.pairs.values).tolist()
        self.next_value = max(self.values)

    def test(self, last: float) -> Finding:
        """Whether it has been solved that far. The final check vouches for what lies between."""
        return Finding(self.next_value >= last - self._context.tol.value)

    def first_count(self, share: int) -> int:
        return int(share * (1 + _SPARE)) + 1

    def next_count(self, lead: None, last: float, lacking: int) -> int:
        return self.asked + int(_GROWTH * self.asked) + 1


def _sectors_of(op: HostSparseMatrix, rows: HostArray, most: int) -> list[HostArray]:
    """The sectors that hold `rows`; none if there are over `most`."""
    sectors: list[HostArray] = []
    while len(rows) and len(sectors) < most:
        sectors.append(op.connected_to(int(rows[0])))
        rows = rows[~np.isin(rows, sectors[-1])]
    return [] if len(rows) else sectors


def _in_whole_space(op: HostSparseMatrix, sectors: list[_Block]) -> Pairs:
    """In ascending order, which spares the result a copy."""
    parts = [sector.pairs for sector in sectors if sector.pairs is not None]
    values, residuals = (
        np.hstack([p.values for p in parts]),
        np.hstack([p.residuals for p in parts]),
    )
    ranking = np.argsort(values, kind="stable")
    vectors, places = np.zeros((len(values), op.n), op.dtype), iter(np.argsort(ranking))
    for sector, part in zip(sectors, parts, strict=False):
        for vector in part.vectors:
            vectors[next(places)][sector.rows] = vector
    failure = next((part.failure for part in parts if part.failure), None)
    return Pairs(values[ranking], vectors, residuals[ranking], failure)
