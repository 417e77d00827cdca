"""Refinement: the map in a basis of approximate eigenvectors."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._backends.gpu import on_gpu
from .._backends.memory import require_memory
from .._check.defects import defective
from .._core.pairs import Failure, Pairs
from .._interface.output import Outcome, listed
from .._operators.base import not_finite
from .._options import Options
from .._result import AmbiguousLabelWarning, EigResult
from .._run import attempt
from .._types import RowArray, able_to_hold, complex_like, double, epsilon, is_single, working_dtype
from .overlap import phases, solve_by_overlap, unit_rows
from .probe import Probe

_SQUARES_IN_USE = 6
_LEAST_PIVOT = 1e-6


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
        Absolute bound on ``norm(A @ v - w * v)`` for unit v. Default: 1e-10 (1e-5 in single
        precision) times the scale of the eigenvalues.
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
        If `V` has fewer than n columns, and no eigenvector found holds more than half of one.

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
    settings = replace(settings.checked(n), k=None)
    block = _checked_vectors(V, n)
    outcome = (_refine_all if len(block) == n else _refine_some)(probe, block, settings)
    result = outcome.result
    weights = abs(probe.operator.backend.dots(block, result.eigenvectors.T)) ** 2
    weights = np.minimum(weights, 1).astype(result.residual_norms.dtype)
    result = replace(result, indices=np.arange(len(block)), weights=weights)
    replace(outcome, result=result, resume="refine(A, result.eigenvectors)").report(strict, 2)
    unclear = np.flatnonzero(result.converged & (weights <= 0.5)).tolist()
    if unclear and len(block) < n:
        warnings.warn(
            f"no eigenvector was found that holds more than half of columns {listed(unclear)} of "
            "V; their pairs are distinct, but see result.weights before relying on the order",
            AmbiguousLabelWarning,
            stacklevel=2,
        )
    return result


def _checked_vectors(V: Any, n: int) -> RowArray:
    """The columns of `V` as unit rows, in double precision."""
    if isinstance(V, EigResult):
        V = V.eigenvectors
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


def _dependent() -> ValueError:
    return ValueError(
        "the columns of V are linearly dependent, or nearly so; give each eigenvector once. A "
        "defective matrix has no basis of eigenvectors: use a Schur decomposition for it"
    )


def _refine_some(probe: Probe, block: RowArray, settings: Options) -> Outcome:
    _orthonormal(block)  # raises if they are dependent
    outcome, _ = solve_by_overlap(probe, block, block, settings)
    outcome.result = replace(outcome.result, matvecs=outcome.result.matvecs + probe.matvecs)
    return outcome


def _refine_all(probe: Probe, block: RowArray, settings: Options) -> Outcome:
    basis, matrix = _in_basis(probe, block)
    single = is_single(probe.operator.dtype)
    scale = abs(matrix).max() or 1.0
    tol = settings.tol or float((1e-5 if single else 1e-10) * scale)
    # The way back to a skew basis can stretch a residual. By default, small eigenvalues get more
    # digits than the largest one would ask for.
    share = 0.01 if settings.tol is None else 0.5 if probe.hermitian else 0.1
    goal = max(share * tol, 2 * epsilon(float) * scale)
    inner = attempt(matrix, replace(settings, indices=np.arange(len(matrix)), tol=goal))
    del matrix
    vectors = _combined(inner.result.eigenvectors.T, basis)
    # Pairs of different groups are orthogonal only to residual over gap.
    tidy = probe.hermitian and inner.failure in (None, Failure.ROUNDING)
    vectors = _orthonormal(vectors) if tidy else unit_rows(vectors)
    vectors *= phases(probe.operator.backend.dots(block, vectors))[:, None]
    return _judged(probe, vectors, tol, inner)


def _in_basis(probe: Probe, block: RowArray) -> tuple[RowArray, RowArray]:
    """A basis that is close to `block`, and the operator's matrix in it."""
    if probe.hermitian:
        basis = _orthonormal(block)
        matrix = basis.conj() @ probe.times(basis).T
        return basis, (matrix + matrix.conj().T) / 2
    images = probe.times(block)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
        try:
            return block, scipy.linalg.solve(block.T, images.T, check_finite=False)
        except (np.linalg.LinAlgError, scipy.linalg.LinAlgWarning):
            raise _dependent() from None


def _orthonormal(block: RowArray) -> RowArray:
    """Gram-Schmidt on nearly unit rows, by Cholesky's method; twice if they are far from it."""
    try:
        factor = np.linalg.cholesky(block @ block.conj().T)
    except np.linalg.LinAlgError:
        raise _dependent() from None
    pivot = abs(np.diag(factor)).min()
    if pivot < _LEAST_PIVOT:
        raise _dependent()
    (trsm,) = scipy.linalg.get_blas_funcs(("trsm",), (factor,))
    basis = trsm(1.0, factor.T, block.T, side=1).T
    return basis if pivot > 0.9 else _orthonormal(basis)


def _combined(weights: RowArray, basis: RowArray) -> RowArray:
    """A general solve returns complex numbers even where real arithmetic will do."""
    return (weights if weights.imag.any() else np.ascontiguousarray(weights.real)) @ basis


def _judged(probe: Probe, vectors: RowArray, tol: float, inner: Outcome) -> Outcome:
    """The result for the operator itself, whatever the solve in the new basis made of it."""
    op = probe.operator
    vectors = vectors.astype(able_to_hold(op.dtype, vectors), copy=False)
    values, residuals = probe.measure(vectors)
    converged = residuals <= tol
    failure = None if converged.all() else inner.failure or Failure.ROUNDING
    real = np.finfo(op.dtype).dtype
    if not probe.hermitian:
        broken = defective(
            op.backend, Pairs(values, vectors, residuals), np.arange(op.n), tol, np.inf
        )
        converged &= ~broken
        failure = Failure.DEFECTIVE if broken.any() else failure
        vectors = vectors.astype(complex_like(real), copy=False)
    result = replace(
        inner.result,
        eigenvalues=values.astype(real if probe.hermitian else complex_like(real)),
        eigenvectors=vectors.T,
        residual_norms=residuals.astype(real),
        converged=converged,
        complete=True if failure is None else None,
        checked="unchecked",
        tol=tol,
        matvecs=probe.matvecs,
    )
    return Outcome(result, failure, inner.options)
