"""Solving the disconnected blocks of a sparse matrix one at a time.

A conserved quantity, such as a parity, splits the rows into sectors. Two sectors halve both the
rows and the columns of each solve.
"""

import numpy as np

from .._iteration.loop import converge
from .._operators.host import HostSparseMatrix
from .._problem.pairs import Pairs
from .._problem.problem import Problem
from .._problem.record import Kept
from .._problem.span import Span
from .._types import HostArray

# With fewer pairs to a sector, its spare pair and its guards would undo the gain.
_FEWEST_PAIRS = 8
# Each further sector adds to the time in Python; the work on rows should be this many times that.
_WORK_OVER_OVERHEAD = 1.5
# The diagonal may misjudge a sector's share of the eigenvalues. So it gets this part more at first,
# and then this part more each time that it falls short.
_SPARE, _GROWTH = 1 / 16, 1 / 4


def solve_by_sectors(op: HostSparseMatrix, problem: Problem) -> Pairs | None:
    """None if the rows do not split, or too finely to pay for the extra sweeps in Python."""
    prices, target, count = op.prices, problem.target, problem.target.count
    affordable = 1 + prices.sweep(count, count) / (_WORK_OVER_OVERHEAD * prices.overhead)
    most = min(count // _FEWEST_PAIRS, int(affordable))
    if (
        most < 2
        or not (op.exactly_hermitian and op.storable)
        or not target.has_region
        or problem.options.model_space is not None
    ):
        return None
    nearest = target.nearest_rows(op.backend, op.diagonal, count + 1)
    sectors = _sectors_of(op, nearest, most)
    if len(sectors) < 2:
        return None
    counts = [int(np.isin(nearest[:count], rows).sum() * (1 + _SPARE)) + 1 for rows in sectors]
    found: dict[int, Pairs] = {}
    short = list(range(len(sectors)))
    while short:
        for i in short:
            part = op.restricted_to(sectors[i])
            own = problem._replace(
                kept=Kept(), op=part, target=Span(min(counts[i], part.n), target.order)
            )
            problem.record.next_group()
            found[i] = converge(own._replace(start=found.get(i)))
            counts[i] += int(_GROWTH * counts[i]) + 1
            if found[i].failure is not None:
                return _in_whole_space(op, sectors, found)
        keys = [target.order.key(found[i].values) for i in range(len(sectors))]
        last = np.sort(np.hstack(keys))[:count].max()
        # Only a sector that has been solved up to the last wanted eigenvalue can hide none.
        ends = [own.max() if len(own) < len(sectors[i]) else np.inf for i, own in enumerate(keys)]
        # What the shortest finds may bring that eigenvalue within the reach of the others.
        short = [int(np.argmin(ends))] if min(ends) < last - problem.tol.value else []
    return _in_whole_space(op, sectors, found)


def _sectors_of(op: HostSparseMatrix, rows: HostArray, most: int) -> list[HostArray]:
    """The sectors that hold `rows`; none if there are over `most`."""
    sectors: list[HostArray] = []
    while len(rows) and len(sectors) < most:
        sectors.append(op.connected_to(int(rows[0])))
        rows = rows[~np.isin(rows, sectors[-1])]
    return [] if len(rows) else sectors


def _in_whole_space(
    op: HostSparseMatrix, sectors: list[HostArray], found: dict[int, Pairs]
) -> Pairs:
    """In ascending order, which spares the result a copy."""
    parts = list(found.values())
    values, residuals = (
        np.hstack([p.values for p in parts]),
        np.hstack([p.residuals for p in parts]),
    )
    ranking = np.argsort(values, kind="stable")
    vectors, places = np.zeros((len(values), op.n), op.dtype), iter(np.argsort(ranking))
    for rows, part in zip(sectors, parts, strict=False):
        for vector in part.vectors:
            vectors[next(places)][rows] = vector
    failure = next((part.failure for part in parts if part.failure), None)
    return Pairs(values[ranking], vectors, residuals[ranking], failure)
