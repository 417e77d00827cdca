"""Counting the eigenvalues of a stored general matrix in a region of the complex plane.

Diagonalise the block P of the rows whose Gershgorin discs come near the region's boundary, and
write A in that basis as D + F. Let N be |F|, with each row divided by the distance of its entry of
D from the boundary. If N y < y for a positive y, then in the basis scaled by y no disc touches the
boundary. So no eigenvalue crosses it as F is switched on, and A has as many inside as D has.

A scaling of the unknowns changes y, and nothing else.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._iteration.dense import balanced
from .._operators import factors
from .._operators.stored import Stored
from .._types import TINY, HostArray, RowArray, epsilon

# Each round about halves the logarithm of what y is off by. It is given up if it gains under this.
_MOST_ROUNDS, _LEAST_GAIN = 40, 0.05
# The computed inverse of P's eigenvectors may be off by this, and so N y must be under y by more.
_INVERSE_ERROR, _LARGEST_RATIO = 1e-6, 0.99
# The passes over the rows in a round, beside the one over the entries.
_DISC_WORK = 10


@dataclass
class Diagonalised:
    """The block on `rows`, its eigenpairs, and |F| in and out of it.

    The rows of `vectors` are not of unit length. `inward` acts on the rows `read`, and `outward`
    gives the rows `written`. `conditions` are those of the eigenvalues, in the user's basis.
    """

    rows: HostArray
    values: HostArray
    vectors: HostArray
    within: HostArray
    read: HostArray
    inward: HostArray
    written: HostArray
    outward: HostArray
    conditions: HostArray

    def shifts(self, diagonal: RowArray) -> HostArray:
        """About how far the other rows move the eigenvalues: the second order, uncancelled."""
        rows, read, written = np.intersect1d(self.read, self.written, return_indices=True)
        gaps = np.maximum(abs(self.values[:, None] - diagonal[rows]), TINY)
        with np.errstate(over="ignore", invalid="ignore"):
            shifts = (self.inward[:, read] * self.outward[written].T / gaps).sum(axis=1)
        return np.asarray(shifts + self.within.diagonal())


class Enclosure:
    """For a matrix on the host. It factorises only while what it has `spent` is within `budget`.

    Attributes
    ----------
    radii
        Those that the discs would have if a scaling could make opposite entries alike.
    """

    def __init__(self, op: Stored, budget: float) -> None:
        self._op, self._budget, self.spent = op, budget, 0.0
        self._sizes = _off_diagonal_sizes(op.matrix)
        roots = self._sizes**0.5
        self.radii = (roots * roots.T) @ np.ones(op.n)

    @property
    def exhausted(self) -> bool:
        return self.spent > self._budget

    def diagonalise(self, rows: HostArray) -> Diagonalised | None:
        """None if the block has no basis of eigenvectors."""
        op, matrix, unit = self._op, self._op.matrix, np.eye(len(rows))
        self.spent += op.prices.dense * len(rows) ** 3 + op.prices.product + op.prices.overhead
        block = op.submatrix(rows)
        centre = block.diagonal().real[abs(block.diagonal()).argmin()]
        logs, block = balanced(block - centre * unit)
        values, right = np.linalg.eig(block)
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            if not abs(left @ right - unit).sum(axis=1).max() < _INVERSE_ERROR:
                return None
            rounding = abs(block) @ abs(right) + abs(right) * (abs(values) + abs(centre))
            within = abs(left @ (block @ right - right * values))
            within += 4 * epsilon(float) * abs(left) @ rounding
            scales = np.exp(logs - logs.mean())
            right, left = scales[:, None] * right, left / scales
            read, strip = _outside(matrix[rows], rows)
            inward = abs(strip.T @ left.T).T
            written, strip = _outside(matrix[:, rows].T, rows)
            outward = abs(strip.T @ right)
            conditions = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=0)
        if not (np.isfinite(inward).all() and np.isfinite(outward).all()):
            return None
        couplings = within, read, inward, written, outward
        return Diagonalised(rows, values + centre, right.T, *couplings, conditions)

    def separates(self, block: Diagonalised, distances: RowArray) -> bool:
        """Whether some y keeps every disc within these `distances` of its centre."""
        if not distances.all():
            return False
        scales, before = np.ones(self._op.n), np.inf
        for _ in range(_MOST_ROUNDS):
            ratios = self._ratios(block, distances, scales)
            worst = np.log(max(ratios.max(), TINY) / _LARGEST_RATIO)
            if worst < 0:
                return True
            if not worst < (1 - _LEAST_GAIN) * before:
                break
            # The mean of y and N y: the power method alone would swing between two vectors.
            scales *= np.sqrt(np.maximum(ratios, 1e-8))
            before = worst
        # Along a chain of one-way rates, y changes too much for those rounds to find it.
        solved = self._solved_scales(block, distances)
        return solved is not None and self._ratios(block, distances, solved).max() < _LARGEST_RATIO

    def _ratios(self, block: Diagonalised, distances: RowArray, scales: RowArray) -> RowArray:
        """N y over y."""
        self.spent += self._op.prices.product + _DISC_WORK * self._op.n
        own, others = scales[block.rows], scales.copy()
        others[block.rows] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            radii = self._sizes @ others
            radii[block.written] += block.outward @ own
            radii[block.rows] = block.within @ own + block.inward @ others[block.read]
            return np.asarray(radii / distances / scales)

    def _solved_scales(self, block: Diagonalised, distances: RowArray) -> RowArray | None:
        """The sum of the powers of N, if that is positive."""
        if not sp.issparse(self._sizes) or self.spent + self._factors_price > self._budget / 2:
            return None
        self.spent += self._factors_price + self._op.prices.overhead
        n, outside = self._op.n, np.ones(self._op.n)
        outside[block.rows] = 0
        sizes = sp.diags_array(outside) @ self._sizes @ sp.diags_array(outside)
        for rows, columns, part in (
            (block.rows, block.rows, block.within),
            (block.rows, block.read, block.inward),
            (block.written, block.rows, block.outward),
        ):
            i, j = np.nonzero(part)
            sizes += sp.csr_array((part[i, j], (rows[i], columns[j])), (n, n))
        matrix = sp.diags_array(_LARGEST_RATIO**2 * distances) - sizes
        solve = factors.definite_solver(sp.csc_matrix(matrix), self._factors_price)
        scales = None if solve is None else solve(distances)
        return scales if scales is not None and (scales > 0).all() else None

    @cached_property
    def _factors_price(self) -> float:
        return factors.estimate(self._sizes).work


def _off_diagonal_sizes(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        sizes = abs(matrix).astype(float, copy=False)
        np.fill_diagonal(sizes, 0)
        return sizes
    entries = abs(matrix.data).astype(float, copy=False)
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    entries[matrix.indices == np.repeat(rows, np.diff(matrix.indptr))] = 0
    # SciPy may sort the indices in place.
    return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _outside(strip: Any, rows: HostArray) -> tuple[HostArray, Any]:
    """The columns outside `rows` in which a strip has entries, and the strip on those."""
    strip = sp.csr_array(strip) if sp.issparse(strip) else strip
    columns = np.setdiff1d(strip.indices if sp.issparse(strip) else np.arange(strip.shape[1]), rows)
    return columns, strip[:, columns]
