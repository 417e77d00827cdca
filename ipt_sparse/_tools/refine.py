"""Turning approximate eigenvectors into accurate ones."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.gpu import on_gpu
from .._backends.memory import require_memory
from .._interface.output import Outcome, listed
from .._operators.base import not_finite
from .._operators.foreign import admitted_vectors
from .._options import Options
from .._result import AmbiguousLabelWarning, EigResult
from .._types import HostArray, RowArray, double, working_dtype
from .basis_change import refine_all, require_independent
from .identity import CLEAR, unit_rows
from .overlap import solve_by_overlap
from .probe import Probe

_SQUARES_IN_USE = 8


def refine(
    A: Any,
    V: Any,
    *,
    tol: float | None = None,
    maxiter: int | None = None,
    method: str = "auto",
    strict: bool = True,
    hermitian: bool | None = None,
) -> EigResult:
    """Turn approximate eigenvectors into accurate ones.

    With all n of them, the map runs on ``inv(V) @ A @ V``, so `A` itself need not be near
    diagonal. With fewer, it runs on `A` from these vectors, and `A` must suit `eigsh_near`.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Hermitian or general. The result has its precision.
    V : array, shape (n, m) with m <= n, or (n,)
        Independent approximate right eigenvectors, of any precision, length and order. They need
        not be orthogonal, and may be mixed within clusters of close eigenvalues.
    tol : float, optional
        Absolute bound on ``norm(A @ v - w * v)`` for unit v. The default is that of
        `eigsh_near`; with all n vectors, each pair gets the one that it would get alone.
    maxiter, method, strict
        As in `eigsh_near`.
    hermitian : bool, optional
        By default this is detected.

    Returns
    -------
    EigResult
        Column j is the eigenvector that column j of `V` approximates, and their overlap is real
        and positive. Its square is ``weights[j]``, and ``indices[j]`` is j. The residuals are
        those of `A`; `matvecs` counts the products with `A`.

    Raises
    ------
    NoConvergence
        If a pair did not converge. The partial result is its `result` attribute.
    ValueError
        If the columns of `V` are not independent.

    Warns
    -----
    AmbiguousLabelWarning
        If it is not clear which eigenvector a column stands for. With all n columns of a Hermitian
        `A`, only `weights` tells.

    Examples
    --------
    >>> import numpy as np, scipy.linalg
    >>> from ipt_sparse import refine
    >>> A = np.random.default_rng(0).standard_normal((100, 100))
    >>> V = scipy.linalg.eig(A.astype(np.float32))[1]
    >>> bool(refine(A, V, tol=1e-12).residual_norms.max() <= 1e-12)
    True
    """
    probe = Probe.of(A, hermitian)
    n = probe.operator.n
    settings = Options(tol=tol, maxiter=maxiter, method=method, hermitian=probe.hermitian)
    settings = settings.checked(n)._replace(k=None)
    block = _checked_vectors(V, n)
    outcome, clarity = (refine_all if len(block) == n else _refine_some)(probe, block, settings)
    result = outcome.result
    weights = abs(probe.operator.backend.dots(block, result.eigenvectors.T)) ** 2
    weights = np.minimum(weights, 1).astype(result.residual_norms.dtype)
    result = replace(result, indices=np.arange(len(block)), weights=weights)
    replace(outcome, result=result, resume="refine(A, result.eigenvectors)").report(strict, 2)
    unclear = np.flatnonzero(result.converged & (clarity <= CLEAR)).tolist()
    if unclear:
        warnings.warn(
            f"it is not clear which eigenvectors columns {listed(unclear)} of V stand for, as none "
            "was found that accounts for more than half of them. Each got the nearest that was "
            "found, and the pairs are distinct; start from better vectors to be sure of them",
            AmbiguousLabelWarning,
            stacklevel=2,
        )
    return result


def _checked_vectors(V: Any, n: int) -> RowArray:
    """The columns of `V` as unit rows, in double precision."""
    if isinstance(V, EigResult):
        V = V.eigenvectors
    V = admitted_vectors(V, "V")
    V = V.get() if on_gpu(V) else V
    V = np.asarray(V.toarray() if sp.issparse(V) else V)
    dtype = double(working_dtype(V.dtype, "V"))
    V = V[:, None] if V.ndim == 1 else V
    if V.ndim != 2 or len(V) != n or not 1 <= V.shape[1] <= n:
        raise ValueError(
            f"V must hold from 1 to {n} approximate eigenvectors as columns of length {n}, "
            f"but has shape {V.shape}"
        )
    require_memory(
        _SQUARES_IN_USE * V.size * dtype.itemsize,
        f"refining {V.shape[1]:,} vectors of length {n:,}",
        "pass fewer columns",
    )
    block = np.array(V.T, dtype, order="C")
    sizes = abs(block).max(axis=1)
    if not np.isfinite(sizes).all():
        raise not_finite("V")
    if not sizes.all():
        raise ValueError(f"column {sizes.argmin()} of V is zero; leave it out")
    block /= sizes[:, None]
    return unit_rows(block)


def _refine_some(probe: Probe, block: RowArray, settings: Options) -> tuple[Outcome, HostArray]:
    require_independent(block, probe.hermitian)
    outcome, clarity = solve_by_overlap(probe, probe.diagonal(), block, block, settings)
    outcome.result = replace(outcome.result, matvecs=outcome.result.matvecs + probe.matvecs)
    return outcome, clarity
