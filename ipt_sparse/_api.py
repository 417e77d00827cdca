"""The front door."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from ._interface.output import Outcome, warn_of_unclear_labels
from ._options import Options, check_arpack_options
from ._result import EigResult, Sweep
from ._run import attempt


def eigsh_near(
    op: Any,
    k: int | None = None,
    M: Any = None,
    sigma: float | None = None,
    which: str | None = None,
    *,
    indices: Sequence[int] | Any = None,
    diag: Any = None,
    v0: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    method: str = "auto",
    model_space: int | None = None,
    strict: bool = True,
    verify: bool | None = None,
    sparse_output: bool = False,
    callback: Callable[[Sweep], Any] | None = None,
    progress: bool = False,
    comm: Any = None,
    executor: Executor | None = None,
    return_eigenvectors: bool = True,
    **arpack_options: Any,
) -> EigResult | Any:
    """Find k eigenpairs of a Hermitian, near-diagonal operator by iterative perturbation theory.

    Parameters
    ----------
    op : array, sparse matrix or LinearOperator
        From NumPy, SciPy or CuPy, or any object with `shape` and one of `matvec`, `matmat` and
        ``@``. It is never modified. Integers are promoted to double precision.
    k : int, optional
        From 1 to n. Default: ``len(indices)``, or else ``min(6, n)``.
    M : array, sparse matrix or LinearOperator, optional
        Solve ``A @ v = w * M @ v``, for a positive definite M. The vectors are then orthonormal
        under M, and the residuals are ``norm(A @ v - w * M @ v)``.
    sigma : float, optional
        The k eigenvalues nearest this number. `which` may then only be "LM", as SciPy has it.
    which : {"SA", "LA", "LM", "SM", "BE"}, optional
        The k lowest (default) or highest eigenvalues, the largest or smallest in magnitude, or
        half from each end and an odd one from the top. They are always returned ascending.
    indices : sequence of int, optional
        Instead, for each of these basis states the eigenvector in which it weighs most, in the
        order given. No eigenvector is returned twice.
    diag : array, shape (n,), optional
        The D of the partition M = D + Delta; it may be approximate. By default it is read from
        `op`, or estimated from 37 products if `op` is opaque.
    v0 : array, shape (n,) or (n, m) with m <= k, optional
        Start vectors, such as the eigenvectors of an earlier or a partial result.
    tol : float, optional
        Absolute bound on ``norm(A @ v - w * v)`` for unit v. Default: 1e-10 (1e-5 in single
        precision) times the couplings of the wanted states, or less if it takes that to resolve
        their levels, but never under rounding. 0 asks for about as many digits as rounding allows.
    maxiter : int, optional
        The most sweeps for any one pair. Default: 1000.
    method : {"auto", "picard", "acx", "anderson", "ritz"}
        ``"auto"`` is the map with Anderson acceleration, and Rayleigh-Ritz if that is slow. It
        hands a problem that is too far from diagonal over to SciPy's ARPACK, and `result.method`
        then says so. Any other choice runs alone.
    model_space : int, optional
        The number of basis states whose block is treated exactly; at least k are. By default it
        grows as needed. 0 uses none, and no guard columns: with ``method="picard"`` that is the
        paper's own iteration.
    strict : bool
        If False, warn and return the partial result instead of raising `NoConvergence`.
    verify : bool, optional
        Where completeness cannot be proved, a search from a random vector looks for missed
        eigenvalues. True makes it stricter, and an error if it cannot finish. False skips it.
        `result.checked` says what was done.
    sparse_output : bool
        Return the eigenvectors as a CSC array.
    callback : callable, optional
        Called after each sweep with a record of it, as kept in `EigResult.history`.
    progress : bool
        Show a progress bar. Needs tqdm.
    comm : mpi4py communicator, optional
        Each rank passes its own consecutive rows of `op`, `diag` and `v0`.
    executor : concurrent.futures.Executor or Dask Client, optional
        Solve groups of columns on it.
    return_eigenvectors : bool
        If False, return the array of eigenvalues alone.
    arpack_options : optional
        SciPy's `ncv`, `rng`, `Minv` and ``mode="normal"`` are accepted but not used. `OPinv` lets
        ARPACK take over at `sigma` from an opaque operator that is too far from diagonal.

    Returns
    -------
    EigResult
        It unpacks as ``(eigenvalues, eigenvectors)``.

    Raises
    ------
    NoConvergence
        If a pair did not converge, or one is known to be missing. The partial result is its
        `result` attribute. A `KeyboardInterrupt`, or an exception from `op` or `callback`,
        carries the work so far in the same way.
    ValueError, TypeError
        For unusable arguments, such as an operator that is not Hermitian.
    MemoryError
        Before starting work that would not fit.

    Warns
    -----
    ConvergenceWarning
        If the search for missed eigenvalues cannot finish, or rounding hides the wanted levels.
    AmbiguousLabelWarning
        If no eigenvector holds more than half of a basis state in `indices`.

    References
    ----------
    M. Kenmoe, R. Kriemann, M. Smerlak and A. S. Zadorin, "A fast iterative algorithm for
    near-diagonal eigenvalue problems", arXiv:2012.14702.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp
    >>> from ipt_sparse import eigsh_near
    >>> n = 5000
    >>> A = sp.diags_array([np.arange(1.0, n + 1), [0.5] * (n - 1), [0.5] * (n - 1)],
    ...                    offsets=[0, 1, -1])
    >>> w, v = eigsh_near(A, 3)
    >>> w.round(4)
    array([0.7746, 1.9765, 2.9989])
    >>> eigsh_near(A, indices=[99, 9]).eigenvalues.round(4)
    array([100.,  10.])
    """
    options = _options(hermitian=True, **locals())
    return _delivered(attempt(op, options), strict, return_eigenvectors)


def eigs_near(
    op: Any,
    k: int | None = None,
    M: Any = None,
    sigma: complex | None = None,
    which: str | None = None,
    *,
    indices: Sequence[int] | Any = None,
    diag: Any = None,
    v0: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    method: str = "auto",
    model_space: int | None = None,
    strict: bool = True,
    verify: bool | None = None,
    sparse_output: bool = False,
    callback: Callable[[Sweep], Any] | None = None,
    progress: bool = False,
    comm: Any = None,
    executor: Executor | None = None,
    return_eigenvectors: bool = True,
    **arpack_options: Any,
) -> EigResult | Any:
    """Find k eigenvalues and right eigenvectors of a general near-diagonal operator.

    The arguments, result and errors are those of `eigsh_near`, but there is no `M`. `which` is "SR"
    (default), "LR", "SM", "LM", "SI" or "LI": smallest or largest in real part, magnitude or
    imaginary part. As in SciPy, the sign of an imaginary part does not count if `op` is real. "SA"
    and "LA" mean "SR" and "LR". `sigma` may be complex. The result is always complex, and ascending
    in real part.

    A defective or nearly defective cluster counts as not converged, and a `ConvergenceWarning`
    tells if non-normality leaves the eigenvalues much less accurate than their residuals.

    Examples
    --------
    >>> import numpy as np
    >>> from ipt_sparse import eigs_near
    >>> A = np.diag(np.arange(1.0, 201))
    >>> A[0, 1], A[1, 0] = 1.0, -1.0
    >>> eigs_near(A, 3).eigenvalues.round(3)
    array([1.5-0.866j, 1.5+0.866j, 3. +0.j   ])
    """
    options = _options(hermitian=False, **locals())
    return _delivered(attempt(op, options), strict, return_eigenvectors)


def _options(
    op: Any, strict: bool, return_eigenvectors: bool, arpack_options: Any, **given: Any
) -> Options:
    check_arpack_options(arpack_options)
    return Options(**given, OPinv=arpack_options.get("OPinv"))


def _delivered(outcome: Outcome, strict: bool, return_eigenvectors: bool) -> Any:
    result, options = outcome.result, outcome.options
    outcome.report(strict, stacklevel=3)
    outcome.warn_of_a_loose_tolerance(stacklevel=3)
    if options.indices is not None:
        warn_of_unclear_labels(result, options.indices.tolist(), stacklevel=3)
    return result if return_eigenvectors else result.eigenvalues
