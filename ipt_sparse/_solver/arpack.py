"""One run of SciPy's ARPACK."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.blas import scipy_linalg
from .._backends.memory import require_memory
from .._check.subspace import Complement
from .._operators.base import Operator
from .._types import RowArray

# ARPACK counts its restarts in 32 bits.
_MOST_RESTARTS = 2**30
# The inverse of a matrix far from normal can give more than this, and LAPACK would print of it.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False, repr=False)
class Transformed:
    """What ARPACK works on instead of A: it has the same eigenvectors, and `which` are wanted.

    A relative tolerance is a residual over the width of the spectrum, and projected vectors go to
    zero, which is not wanted. It is free of units, as ARPACK has an absolute floor.
    """

    apply: Callable[[RowArray], RowArray]
    which: str
    dtype: np.dtype
    inverts: bool = False


def basis_size(count: int, inverts: bool = False) -> int:
    """SciPy's own choice, with more room for few pairs, which restarts would make slow."""
    return 2 * count + 10 if inverts else max(2 * count + 1, 30)


def eigenvectors(
    op: Operator,
    transformed: Transformed,
    count: int,
    tol: float,
    steps: float,
    start: RowArray,
    beside: Complement | None = None,
) -> RowArray:
    """A block of those that converge within about so many `steps`, which may be none."""
    scipy_linalg()  # ARPACK calls its BLAS
    # By their home, since a user may have put this solver in place of the public names.
    from scipy.sparse.linalg._eigen import ArpackError, ArpackNoConvergence, eigs, eigsh
    from scipy.sparse.linalg._interface import LinearOperator

    dtype, which, size = (
        transformed.dtype,
        transformed.which,
        basis_size(count, transformed.inverts),
    )
    clear = beside or (lambda block: block)

    def product(vector: np.ndarray) -> np.ndarray:
        image = transformed.apply(clear(np.array(vector, dtype).reshape(1, -1)))
        if transformed.inverts and not abs(image).max() < _LARGEST:
            raise OverflowError
        return clear(image)[0]

    size = min(size, op.n - 1)
    require_memory(2 * size * op.n * dtype.itemsize, "ARPACK's basis", "ask for fewer pairs")
    real_vectors = op.hermitian and dtype.kind != "c"
    symmetric = real_vectors and op.is_standard
    try:
        _, vectors = (eigsh if symmetric else eigs)(
            LinearOperator((op.n, op.n), product, dtype=dtype),
            count,
            which="LA" if symmetric and which == "LR" else which,
            v0=clear((start if dtype.kind == "c" else start.real + start.imag).astype(dtype))[0],
            ncv=size,
            tol=tol,
            maxiter=int(min(steps // (size - count) + 1, _MOST_RESTARTS)),
        )
    except ArpackNoConvergence as error:
        vectors = error.eigenvectors.reshape(op.n, -1)
    except (ArpackError, OverflowError):
        vectors = np.zeros((op.n, 0), dtype)
    if real_vectors and vectors.imag.any():  # rounding has split a repeated eigenvalue
        parts = np.hstack([vectors.real, vectors.imag])
        vectors = np.linalg.svd(parts, full_matrices=False)[0][:, : vectors.shape[1]]
    vectors = vectors if vectors.imag.any() or dtype.kind == "c" else vectors.real
    norms = np.linalg.norm(vectors, axis=0)
    return np.ascontiguousarray(vectors.T[norms > 0] / norms[norms > 0, None])
