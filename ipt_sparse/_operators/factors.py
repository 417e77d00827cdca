"""LU factors of a stored matrix less a shift: what they would take, and solving with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.blas import scipy_linalg
from .._backends.interruptible import interruptibly

# Nested dissection fills about this many times s^2 log(n / s) entries, and does this many times s^3
# multiply-adds, if its separators have s rows. SuperLU's own ordering comes near that.
_FILL, _WORK = 10, 30
# Ordering a sparse matrix and setting up its factors, for each row and for each entry.
_ROW_WORK, _ENTRY_WORK = 500, 50
# A diagonal pivot, which keeps the ordering, will do if it is this share of the largest.
_PIVOT = 0.1
# SuperLU counts entries and bytes in 32 bits. It starts with room for this many times the entries
# of the matrix, and works on panels of at most this many columns.
_LARGEST_COUNT, _FIRST_FILL, _PANEL = 2**31 - 1, 30, 20

Solver = Callable[[np.ndarray], np.ndarray]
Preconditioner = Callable[[np.ndarray, complex], np.ndarray]
"""About the inverse of A - z, on one vector."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The entries of both factors, and the multiply-adds that it takes to find them.

    They are `countable` unless the matrix is too large for SuperLU.
    """

    entries: float
    work: float
    countable: bool = True


def estimate(matrix: Any) -> Estimate:
    """From the band of the matrix in reverse Cuthill-McKee order, whose width is a separator."""
    n = matrix.shape[0]
    if not sp.issparse(matrix):
        return Estimate(float(n) ** 2, float(n) ** 3 / 30)  # LAPACK is ten times faster
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # The sum drops the zeros that are stored.
    pattern = sp.csr_array(
        (matrix.data != 0, matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    pattern = sp.csr_array(pattern + pattern.T + sp.eye_array(n, dtype=bool))
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = 1.0 + places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    s = widths.max()
    entries = min(2 * widths.sum(), _FILL * (s**2 * np.log2(2 * n / s) + n * np.log2(2 * s)))
    work = min(widths @ widths, _WORK * (s**3 + n * s)) + _ROW_WORK * n + _ENTRY_WORK * pattern.nnz
    counted = max(entries / 2, _FIRST_FILL * pattern.nnz) < _LARGEST_COUNT
    return Estimate(entries, work, counted and _panel(n, matrix.dtype) > 0)


def solver(matrix: Any, work: float) -> Solver | None:
    """What applies the inverse of a matrix from `shifted` to a vector; None if it is singular.

    `work` is that of its `Estimate`.
    """
    return interruptibly(partial(_solver, matrix), work)


def definite_solver(matrix: Any, work: float, sign: int = 1) -> Solver | None:
    """As `solver`, if `sign` * `matrix` is positive definite; else None."""
    return interruptibly(partial(_definite_solver, matrix, sign), work)


def _solver(matrix: Any) -> Solver | None:
    if sp.issparse(matrix):
        factors = _superlu(matrix, _PIVOT)
        return None if factors is None else factors.solve
    (getrf,) = scipy_linalg().get_lapack_funcs(("getrf",), (matrix,))
    *lu, singular = getrf(matrix, overwrite_a=True)
    return None if singular else partial(scipy_linalg().lu_solve, lu, check_finite=False)


def _definite_solver(matrix: Any, sign: int) -> Solver | None:
    if not sp.issparse(matrix):
        try:
            factor = scipy_linalg().cho_factor(sign * matrix, overwrite_a=True)
        except np.linalg.LinAlgError:
            return None
        return lambda vector: sign * scipy_linalg().cho_solve(factor, vector, check_finite=False)
    factors = _superlu(matrix, 0.0)
    # With pivots from the diagonal alone, their signs are those of the eigenvalues.
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    return factors.solve if (sign * factors.U.diagonal().real > 0).all() else None


def shifted(matrix: Any, shift: complex, dtype: Any) -> Any:
    """A new `matrix` - `shift`, in the layout that is factorised, and with no stored zeros."""
    n = matrix.shape[0]
    if sp.issparse(matrix):
        own = matrix.tocsc(copy=True).astype(dtype, copy=False)
        return sp.csc_matrix(own - shift * sp.eye_array(n, dtype=dtype, format="csc"), dtype=dtype)
    own = matrix.astype(dtype, order="F")
    own[np.diag_indices(n)] -= shift
    return own


def _superlu(matrix: Any, pivot: float) -> Any:
    """The ordering for a symmetric pattern fills about half as much as SuperLU's default."""
    scipy_linalg()  # SuperLU calls its BLAS
    from scipy.sparse.linalg import splu

    panel, options = _panel(matrix.shape[0], matrix.dtype), {"SymmetricMode": True}
    try:
        return splu(matrix, "MMD_AT_PLUS_A", pivot, panel_size=panel, options=options)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(f"SuperLU has no room for the factors ({error})") from None


def _panel(n: int, dtype: Any) -> int:
    """The widest panel whose work arrays, of integers and of numbers, SuperLU can count."""
    itemsize = 16 if np.dtype(dtype).kind == "c" else 8
    return min(_PANEL, _LARGEST_COUNT // (8 * n) - 4, _LARGEST_COUNT // (itemsize * n) - 2)
