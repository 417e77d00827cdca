"""Solving the disconnected blocks of a sparse matrix one at a time.

A conserved quantity, such as a parity, splits the rows into sectors. Two sectors halve both the
rows and the columns of each solve.
"""

from contextlib import suppress

import numpy as np

from .._iteration.loop import converge
from .._operators.host import HostSparseMatrix
from .._problem.pairs import Pairs
from .._problem.problem import Problem
from .._problem.span import Span
from .._types import HostArray
from .roots import Clearance, Sector, find_lowest

# With fewer pairs to a sector, its spare pair and its guards would undo the gain.
_FEWEST_PAIRS = 8
# Each further sector adds to the time in Python; the work on rows should be this many times that.
_WORK_FOR_A_SECTOR = 1.5
# The diagonal may misjudge a sector's share of the eigenvalues. So it gets this part more at first,
# and then this part more each time that it falls short.
_SPARE, _MORE = 1 / 16, 1 / 4


def solve_by_sectors(op: HostSparseMatrix, problem: Problem) -> Pairs | None:
    """None if the rows do not split, or too finely to pay for the extra sweeps in Python."""
    prices, target, count = op.prices, problem.target, problem.target.count
    affordable = 1 + prices.sweep(count, count) / (_WORK_FOR_A_SECTOR * prices.overhead)
    most = min(count // _FEWEST_PAIRS, int(affordable))
    splits = op.exactly_hermitian and op.storable and target.has_region
    if most < 2 or not splits or problem.options.model_space is not None:
        return None
    nearest = target.nearest_rows(op.backend, op.diagonal, count + 1)
    if len(parts := _sectors_of(op, nearest, most)) < 2:
        return None
    sectors = [_Block(op, problem, rows) for rows in parts]
    with suppress(_FellShort):
        find_lowest(sectors, count)
    return _in_whole_space(op, [(s.rows, s.pairs) for s in sectors if s.pairs])


class _FellShort(Exception):
    """One sector's failure is that of the whole solve."""


class _Block(Sector):
    """The matrix on `rows`. Its values are the keys by which the target ranks eigenvalues."""

    def __init__(self, op: HostSparseMatrix, problem: Problem, rows: HostArray) -> None:
        super().__init__(len(rows))
        self._op, self._order, self.rows = op, problem.target.order, rows
        kept = problem.kept.part(lambda pairs: _in_whole_space(op, [(rows, pairs)]))
        self._problem = problem._replace(kept=kept)
        self.pairs: Pairs | None = None

    def estimates(self, count: int) -> HostArray:
        keys = self._order.key(self._op.diagonal[self.rows])
        return np.sort(np.partition(keys, min(count, self.size) - 1)[:count])

    def solve(self, count: int, lead: None) -> None:
        part, target = self._op.restricted_to(self.rows), Span(count, self._order)
        self._problem.record.next_group()
        self.pairs = converge(self._problem._replace(op=part, target=target, start=self.pairs))
        if self.pairs.failure is not None:
            raise _FellShort
        self.asked, self.values = count, self._order.key(self.pairs.values).tolist()
        self.next_value = max(self.values)

    def test(self, last: float) -> Clearance:
        """Whether it has been solved that far. The final check vouches for what lies between."""
        return Clearance(self.next_value >= last - self._problem.tol.value)

    def first_count(self, share: int) -> int:
        return int(share * (1 + _SPARE)) + 1

    def next_count(self, lead: None, last: float, lacking: int) -> int:
        return self.asked + int(_MORE * self.asked) + 1


def _sectors_of(op: HostSparseMatrix, rows: HostArray, most: int) -> list[HostArray]:
    """The sectors that hold `rows`; none if there are over `most`."""
    sectors: list[HostArray] = []
    while len(rows) and len(sectors) < most:
        sectors.append(op.connected_to(int(rows[0])))
        rows = rows[~np.isin(rows, sectors[-1])]
    return [] if len(rows) else sectors


def _in_whole_space(op: HostSparseMatrix, parts: list[tuple[HostArray, Pairs]]) -> Pairs:
    """From pairs on some rows each, in ascending order, which spares the result a copy."""
    values = np.hstack([pairs.values for _, pairs in parts])
    residuals = np.hstack([pairs.residuals for _, pairs in parts])
    ranking = np.argsort(values, kind="stable")
    vectors, places = np.zeros((len(values), op.n), op.dtype), iter(np.argsort(ranking))
    for rows, pairs in parts:
        for vector in pairs.vectors:
            vectors[next(places)][rows] = vector
    failure = next((pairs.failure for _, pairs in parts if pairs.failure), None)
    return Pairs(values[ranking], vectors, residuals[ranking], failure)
