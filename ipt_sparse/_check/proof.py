"""Proving that no wanted eigenvalue of a stored Hermitian matrix was missed.

Split the rows so that A = [[P, B], [B^H, Q]], and let L hold Q's lower Gershgorin bounds. Q - L
is diagonally dominant, so putting L in place of Q lowers every eigenvalue. By Sylvester's law of
inertia, A then has at most

    #(L < mu)  +  #negative eigenvalues of  P - mu - B (L - mu)^-1 B^H

eigenvalues below mu. That is nearly exact if P holds the rows whose discs come close to mu. The
same for -A bounds the number above mu, and the two together bound the number in an interval.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from .._backends.blas import has_scipy_linalg, scipy_linalg
from .._operators.stored import Stored
from .._problem.order import Order
from .._types import TINY, HostArray, epsilon


class _Choice(NamedTuple):
    """P holds the rows within `width` radii of mu, perhaps with their neighbours."""

    width: float
    neighbours: bool = False


# Each gives a closer bound than the last. Eigenvalues that tie with mu need the closest.
_EVER_CLOSER = (_Choice(1.3), _Choice(3.0), _Choice(12.0), _Choice(12.0, neighbours=True))
_TRIAL_ROWS = 200
# NumPy finds the eigenvalues of this many rows in less time than SciPy's factorisation loads.
_QUICKER_THAN_IMPORTING = 600


def prove(
    op: Stored,
    order: Order,
    keys: HostArray,
    count: int,
    margin: float,
    limit: int,
    ahead: float = 0.0,
) -> bool:
    """Try to show that the converged eigenvalues, with sorted `keys`, include the first `count`.

    Each is known to within `margin`, and `limit` bounds the size of P. With `ahead` they have to
    include all up to that far beyond.
    """
    listed = keys.tolist()
    # If `count` cuts through a cluster, only the eigenvalues before it need accounting for.
    edges = [listed[count - 1] + ahead] if ahead else _edges(listed, count, margin)
    for choice in _EVER_CLOSER:
        size = limit
        for edge in edges:
            known = bisect_right(listed, edge - margin / 2)
            bound, used = _count_within(op, order, edge, choice, limit, known)
            if bound is not None and bound <= known:
                return True
            size = size if bound is None else used
        if size >= min(limit, op.n):
            break
    return False


def _edges(keys: list[float], count: int, margin: float) -> list[float]:
    """Keys just past and just short of the last wanted one, each `margin` clear of any other."""
    first = last = count - 1
    while last + 1 < len(keys) and keys[last + 1] - keys[last] <= 2 * margin:
        last += 1
    while first and keys[first] - keys[first - 1] <= 2 * margin:
        first -= 1
    # Keys that are each close to the next can still span a range in which a miss would matter.
    tied = keys[count - 1] - keys[first] <= 2 * margin
    return [keys[last] + margin, keys[first] - margin][: 1 + tied]


def _count_within(
    op: Stored, order: Order, edge: float, choice: _Choice, limit: int, known: int
) -> tuple[int | None, int]:
    """At most how many eigenvalues have keys under `edge`; and the size of P."""
    if order.sigma is None:
        signs = [int(side.direction.real) for side in order.sides]
        bounds = [_count_below(op, sign, edge, choice, limit, known) for sign in signs]
        counts, sizes = zip(*bounds, strict=True)
        return None if None in counts else sum(counts), max(sizes)
    if edge <= 0:
        return 0, 0
    centre = float(np.real(order.sigma))
    below, upper = _count_below(op, 1, centre + edge, choice, limit)
    if below is None:
        return None, upper
    above, lower = _count_below(op, -1, edge - centre, choice, limit)
    return None if above is None else below + above - op.n, max(upper, lower)


def _count_below(
    op: Stored, sign: int, mu: float, choice: _Choice, limit: int, useful: float = np.inf
) -> tuple[int | None, int]:
    """At most how many eigenvalues of `sign` * A lie below `mu`; None if P would be too large.

    A bound that is sure to be over what is `useful` may be given as n.
    """
    backend, width = op.backend, choice.width
    gaps = op.diagonal - mu if sign > 0 else -mu - op.diagonal
    clearance = abs(gaps)
    clearance -= width * op.radius
    rows = backend.smallest(clearance, limit + 1, below=0)
    if len(rows) > limit:
        clearance += (width - 1) * op.radius
        if backend.count(clearance < 0) > limit:
            return None, 0
        rows = backend.smallest(clearance, limit)
    rows = np.sort(rows)
    if choice.neighbours and len(rows):
        # A row outside P costs the bound its radius times the square of its amplitude.
        costs = op.radius * (op.off_block(rows).column_sums() / (abs(gaps) + op.radius + TINY)) ** 2
        rows = np.union1d(rows, backend.smallest(-costs, limit - len(rows), below=0))
    gaps -= op.radius
    if not len(rows):
        return backend.count(gaps < 0), 0
    couplings = op.off_block(rows)
    gaps += couplings.column_sums()
    backend.assign(gaps, rows, np.inf)
    if backend.count(gaps == 0):
        gaps[gaps == 0] = -epsilon(float) * (abs(mu) + backend.largest(op.radius))
    weights = backend.xp.divide(1, gaps, out=clearance)
    reduced = sign * op.submatrix(rows) - couplings.weighted_square(weights)
    reduced.flat[:: len(rows) + 1] -= mu
    outside = backend.count(gaps < 0)
    if len(rows) > 2 * _TRIAL_ROWS:
        # A matrix has no fewer negative eigenvalues than a block of it, which is quick to count.
        lowest = np.argsort(reduced.diagonal().real)[:_TRIAL_ROWS]
        if outside + _negatives(reduced[np.ix_(lowest, lowest)]) > useful:
            return op.n, len(rows)
    return outside + _negatives(reduced), len(rows)


def _negatives(matrix: HostArray) -> int:
    """How many eigenvalues of a Hermitian matrix are not positive beyond rounding."""
    # Scaling by a diagonal keeps the signs, and keeps large entries from hiding small ones.
    scales = 1 / np.sqrt(np.maximum(abs(matrix).max(axis=1), TINY))
    matrix = matrix * scales * scales[:, None]
    matrix.flat[:: len(matrix) + 1] -= 8 * epsilon(float)
    if not has_scipy_linalg() and len(matrix) <= _QUICKER_THAN_IMPORTING:
        return int(np.count_nonzero(np.linalg.eigvalsh(matrix) <= 0))
    lapack = scipy_linalg().lapack
    factorise = lapack.zhetrf if matrix.dtype.kind == "c" else lapack.dsytrf
    factors, pivots, _ = factorise(matrix.T, lwork=64 * len(matrix), overwrite_a=True)
    # In Bunch and Kaufman's factors, each 2 x 2 pivot has one eigenvalue of either sign.
    single = pivots > 0
    return int(
        np.count_nonzero(factors.diagonal()[single].real <= 0) + np.count_nonzero(~single) // 2
    )
