"""Proving that no wanted eigenvalue of a stored Hermitian matrix was missed.

Split the rows so that A = [[P, B], [B^H, Q]], and let L hold Q's lower Gershgorin bounds. Q - L
is diagonally dominant, so putting L in place of Q lowers every eigenvalue. By Sylvester's law of
inertia, A then has at most

    #(L < mu)  +  #negative eigenvalues of  P - mu - B (L - mu)^-1 B^H

eigenvalues below mu. That is nearly exact if P holds the rows whose discs come close to mu. The
same for -A bounds the number above mu, and the two together bound the number in an interval.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from .._core.targets import Order
from .._operators.base import Operator
from .._types import Small, epsilon

# P holds the rows within this many radii of mu, and further attempts widen that.
_WIDTHS = (1.3, 3.0, 12.0)


@dataclass
class Verdict:
    """`attempted` is False if too many discs overlap; `rows` are those that the attempt used."""

    proved: bool = False
    attempted: bool = False
    refuted: bool = False
    rows: Small = field(default_factory=lambda: np.empty(0, np.int64))


def prove(
    op: Operator, order: Order, keys: Small, count: int, margin: float, limit: int
) -> Verdict:
    """Try to show that the converged eigenvalues, with sorted `keys`, include the first `count`.

    Each is known to within `margin`, and `limit` bounds the size of P.
    """
    verdict = Verdict()
    for width in _WIDTHS:
        # If `count` cuts through a cluster, only the eigenvalues before it need accounting for.
        for edge in _edges(keys, count, margin):
            bound, rows = _count_within(op, order, edge, width, limit)
            if bound is None:
                continue
            if bound <= np.count_nonzero(keys < edge):
                return Verdict(proved=True)
            verdict.attempted, verdict.rows = True, rows
            if len(rows) == op.n and edge < keys[count - 1]:
                verdict.refuted = True
                return verdict
        if not verdict.attempted or len(verdict.rows) >= min(limit, op.n):
            break
    return verdict


def _edges(keys: Small, count: int, margin: float) -> list[float]:
    """Keys just past and just short of the last wanted one, each `margin` clear of any other."""
    breaks = np.flatnonzero(np.diff(keys) > 2 * margin)
    last = min(breaks[breaks >= count - 1], default=len(keys) - 1)
    first = max(breaks[breaks < count - 1] + 1, default=0)
    return [keys[last] + margin, keys[first] - margin]


def _count_within(
    op: Operator, order: Order, edge: float, width: float, limit: int
) -> tuple[int | None, Small]:
    """At most how many eigenvalues have keys under `edge`; and the rows of P."""
    if order.sigma is None:
        return _count_below(op, 1 if order.which == "SA" else -1, edge, width, limit)
    if edge <= 0:
        return 0, np.empty(0, np.int64)
    centre = float(np.real(order.sigma))
    below, upper_rows = _count_below(op, 1, centre + edge, width, limit)
    if below is None:
        return None, upper_rows
    above, lower_rows = _count_below(op, -1, edge - centre, width, limit)
    return None if above is None else below + above - op.n, np.union1d(upper_rows, lower_rows)


def _count_below(
    op: Operator, sign: int, mu: float, width: float, limit: int
) -> tuple[int | None, Small]:
    """At most how many eigenvalues of `sign` * A lie below `mu`; None if P would be too large."""
    backend = op.backend
    gaps = op.diagonal - mu if sign > 0 else -mu - op.diagonal
    clearance = abs(gaps)
    clearance -= width * op.radius
    rows = backend.smallest(clearance, limit + 1, below=0)
    if len(rows) > limit:
        clearance += (width - 1) * op.radius
        if backend.count(clearance < 0) > limit:
            return None, rows[:0]
        rows = backend.smallest(clearance, limit)
    rows = np.sort(rows)
    gaps -= op.radius
    if not len(rows):
        return backend.count(gaps < 0), rows
    couplings = op.couplings(rows)
    gaps += couplings.column_sums()
    backend.assign(gaps, rows, np.inf)
    if backend.count(gaps == 0):
        gaps[gaps == 0] = -epsilon(float) * (abs(mu) + backend.largest(op.radius))
    weights = backend.xp.divide(1, gaps, out=clearance)
    reduced = sign * op.block(rows) - mu * np.eye(len(rows)) - couplings.weighted_square(weights)
    return backend.count(gaps < 0) + _negatives(reduced), rows


def _negatives(matrix: Small) -> int:
    """How many eigenvalues of a Hermitian matrix are not positive beyond rounding."""
    # Scaling by a diagonal keeps the signs, and keeps large entries from hiding small ones.
    scales = 1 / np.sqrt(np.maximum(abs(matrix).max(axis=1), 1e-300))
    matrix = matrix * scales * scales[:, None]
    matrix[np.diag_indices(len(matrix))] -= 8 * epsilon(float)
    name = "hetrf" if matrix.dtype.kind == "c" else "sytrf"
    (factorise,) = scipy.linalg.get_lapack_funcs((name,), (matrix,))
    factors, pivots, _ = factorise(matrix.T, lwork=64 * len(matrix), overwrite_a=True)
    # In Bunch and Kaufman's factors, each 2 x 2 pivot has one eigenvalue of either sign.
    single = pivots > 0
    return int(np.count_nonzero(factors.diagonal()[single].real <= 0) + np.sum(~single) // 2)
