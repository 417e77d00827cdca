"""LU factors of a stored matrix less a shift: what they would take, and solving with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

# Nested dissection fills about this many times s^2 log(n / s) entries, and does this many times s^3
# multiply-adds, if its separators have s rows. SuperLU's own ordering comes near that.
_FILL, _WORK = 10, 30
# A diagonal pivot, which keeps the ordering, will do if it is this share of the largest.
_PIVOT = 0.1

Solver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """The entries of both factors, and the multiply-adds that it takes to find them."""

    entries: float
    work: float


def estimate(matrix: Any) -> Estimate:
    """From the band of the matrix in reverse Cuthill-McKee order, whose width is a separator."""
    n = matrix.shape[0]
    if not sp.issparse(matrix):
        return Estimate(float(n) ** 2, float(n) ** 3 / 30)  # LAPACK is ten times faster
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sp.csr_array(
        (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    pattern = sp.csr_array(pattern + pattern.T + sp.eye_array(n, dtype=bool))
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = 1.0 + places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    s = widths.max()
    dissected = _FILL * (s**2 * np.log2(2 * n / s) + n * np.log2(2 * s))
    return Estimate(min(2 * widths.sum(), dissected), min(widths @ widths, _WORK * (s**3 + n * s)))


def solver(matrix: Any) -> Solver:
    """A function that applies the inverse of a matrix from `shifted` to a vector."""
    if not sp.issparse(matrix):
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix, overwrite_a=True))
    return _superlu(matrix, _PIVOT).solve  # type: ignore[no-any-return]


def definite_solver(matrix: Any, sign: int = 1) -> Solver | None:
    """As `solver`, if `sign` * `matrix` is positive definite; else None."""
    try:
        if not sp.issparse(matrix):
            factor = scipy.linalg.cho_factor(sign * matrix, overwrite_a=True)
            return lambda vector: sign * scipy.linalg.cho_solve(factor, vector)
        factors = _superlu(matrix, 0.0)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    # With pivots from the diagonal alone, their signs are those of the eigenvalues.
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return factors.solve if on_diagonal and (sign * factors.U.diagonal().real > 0).all() else None


def shifted(matrix: Any, shift: complex, dtype: Any) -> Any:
    """A new `matrix` - `shift`, in the layout that is factorised."""
    n = matrix.shape[0]
    if sp.issparse(matrix):
        own = matrix.tocsc(copy=True).astype(dtype, copy=False)
        return sp.csc_matrix(own - shift * sp.eye_array(n, dtype=dtype, format="csc"), dtype=dtype)
    own = matrix.astype(dtype, order="F")
    own[np.diag_indices(n)] -= shift
    return own


def _superlu(matrix: Any, pivot: float) -> Any:
    """The ordering for a symmetric pattern fills about half as much as SuperLU's default."""
    from scipy.sparse.linalg import splu

    return splu(matrix, "MMD_AT_PLUS_A", pivot, options={"SymmetricMode": True})
