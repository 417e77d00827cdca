"""SciPy's sparse eigensolvers and LAPACK as entrants."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .._contest import Answer, Entrant, Solve, Task
from .._report import cell
from ..problems import opaque

SCIPY = "SciPy"
LAPACK = "LAPACK"
# The common start can leave out a whole symmetry sector, which ARPACK's usual one does not.
_STARTS = {"": True, ", random start": False}


def scipy_entrants(task: Task) -> list[Entrant]:
    """Each way in which SciPy can do the task, the likeliest on a near-diagonal matrix first."""
    return [*iterated_inverses(task), *factorisations(task), *krylov_solvers(task)]


def krylov_solvers(task: Task) -> list[Entrant]:
    """The solvers that need nothing but products. They cannot reach the interior of a spectrum."""
    if task.sigma is not None:
        return []
    solvers = {_arpack_name(task): _arpack}
    if task.hermitian and task.is_stored:
        solvers[f"{SCIPY} lobpcg"] = _lobpcg
    return [
        Entrant(name + words, SCIPY, partial(prepare, common_start))
        for name, prepare in solvers.items()
        for words, common_start in _STARTS.items()
    ]


def iterated_inverses(task: Task) -> list[Entrant]:
    """Shift-invert with no factorisation."""
    return [
        Entrant(
            f"{_arpack_name(task)} shift-invert, Jacobi-BiCGSTAB, tol={tol:g}",
            SCIPY,
            partial(_shift_invert, _shifts(task)[0], True, True, tol),
        )
        for tol in ((1e-11,) if task.hermitian else (1e-11, 1e-10, 1e-13))
    ]


def factorisations(task: Task) -> list[Entrant]:
    """Shift-invert with an LU factorisation, at each shift that a user might choose."""
    return [
        Entrant(
            f"{_arpack_name(task)} shift-invert, LU, sigma={sigma:.6g}{words}",
            SCIPY,
            partial(_shift_invert, sigma, common_start, False, 1e-13),
            needs_matrix=True,
        )
        for sigma in _shifts(task)
        for words, common_start in _STARTS.items()
    ]


def as_users_call_it(task: Task, tol: float) -> list[Entrant]:
    """`eigsh` or `eigs` from a random start: with factors, and plain on two sizes of basis."""
    settings: list[dict[str, Any]] = [{"sigma": sigma} for sigma in _shifts(task)]
    if task.sigma is None:
        which = task.which if task.hermitian else task.which[0] + "R"
        settings += [{"which": which}, {"which": which, "ncv": min(task.diag.size, 10 * task.k)}]
    return [
        Entrant(
            " ".join([_arpack_name(task), *(f"{name}={cell(v)}" for name, v in setting.items())]),
            SCIPY,
            partial(_with_keywords, setting | {"tol": tol}),
            needs_matrix=True,
        )
        for setting in settings
    ]


def _with_keywords(keywords: dict[str, Any], task: Task) -> Solve:
    solver, start = spla.eigsh if task.hermitian else spla.eigs, _start(task, common=False)
    return lambda: Answer(*solver(task.matrix, task.k, v0=start, **keywords))


def _arpack_name(task: Task) -> str:
    return f"{SCIPY} {'eigsh' if task.hermitian else 'eigs'}"


def _shifts(task: Task) -> list[float]:
    """Guesses at a shift past the wanted end: a near one, a safe one, and 0 if it is between."""
    if task.sigma is not None:
        return [task.sigma]
    near, safe = outside_shift(task), outside_shift(task, np.arange(task.diag.size))
    first_entry = task.diag[task.start_rows[0]].real
    return list(dict.fromkeys([near, safe, *([0.0] if safe * first_entry < 0 else [])]))


def arpack_start(task: Task) -> np.ndarray:
    """ARPACK takes one start vector: the sum of the common ones."""
    start = np.zeros(task.diag.size, task.matrix.dtype)
    start[task.start_rows] = 1
    return start


def _start(task: Task, common: bool) -> np.ndarray:
    if common:
        return arpack_start(task)
    return np.random.default_rng(0).uniform(-1, 1, task.diag.size).astype(task.matrix.dtype)


def _arpack(common_start: bool, task: Task) -> Solve:
    operator = opaque(task.matrix)
    solver = spla.eigsh if task.hermitian else spla.eigs
    options = {
        "which": task.which if task.hermitian else task.which[0] + "R",
        "v0": _start(task, common_start),
        # ARPACK's tolerance is relative to the eigenvalue.
        "tol": task.tol / (np.abs(task.diag[task.start_rows]).max() + task.spacing),
    }
    if task.metric is not None:
        solve_metric = partial(spla.cg, task.metric, rtol=1e-14)
        inverse = spla.LinearOperator(
            operator.shape, lambda b: solve_metric(b)[0], dtype=operator.dtype
        )
        options |= {"M": task.metric, "Minv": inverse}

    def solve() -> Answer:
        values, vectors = solver(operator, task.k, **options)
        return Answer(values, vectors, operator.columns)

    return solve


def _shift_invert(
    sigma: float, common_start: bool, iterative: bool, tol: float, task: Task
) -> Solve:
    operator = opaque(task.matrix)
    solver = spla.eigsh if task.hermitian else spla.eigs
    options = {"sigma": sigma, "v0": _start(task, common_start), "tol": tol, "M": task.metric}
    if iterative:
        options["OPinv"] = _iterative_inverse(operator, task, sigma, tol)

    def solve() -> Answer:
        values, vectors = solver(task.matrix, task.k, **options)
        return Answer(values, vectors, operator.columns if iterative else None)

    return solve


def outside_shift(task: Task, rows: np.ndarray | None = None) -> float:
    """A shift just beyond the wanted end of the spectrum, found outside the timing.

    It clears the Gershgorin discs of ``rows``, by default the start rows: the others may push it
    needlessly far.
    """
    rows = task.start_rows if rows is None else rows
    radii = np.asarray(abs(task.matrix[rows]).sum(axis=1)).ravel() - np.abs(task.diag[rows])
    if task.metric is not None:  # a coupling's square over its gap is then the better guess
        couplings = sp.coo_array(task.matrix[rows] - task.metric[rows] * task.diag[rows, None])
        gaps = np.abs(task.diag[couplings.col] - task.diag[rows][couplings.row])
        shifts = couplings.data**2 / np.maximum(gaps, abs(couplings.data) + 1e-300)
        radii = 2 * np.bincount(couplings.row, shifts, len(rows))
    edge = (task.remoteness(task.diag[rows]) - radii).min() - 0.1 * task.spacing
    return float(edge if task.which == "SA" else -edge)


def _iterative_inverse(operator: Any, task: Task, sigma: float, tol: float) -> Any:
    """(A − σ)⁻¹ by BiCGSTAB: on a near-diagonal matrix, far cheaper than a factorisation."""
    shape, dtype, gaps = operator.shape, operator.dtype, task.diag - sigma
    metric = (lambda x: x) if task.metric is None else task.metric.dot
    scale = 1 / np.where(gaps == 0, 1, gaps)
    shifted = spla.LinearOperator(
        shape, lambda x: operator.matvec(x) - sigma * metric(x), dtype=dtype
    )
    jacobi = spla.LinearOperator(shape, lambda x: scale * x, dtype=dtype)
    return spla.LinearOperator(
        shape, lambda b: spla.bicgstab(shifted, b, rtol=tol, M=jacobi)[0], dtype=dtype
    )


def _lobpcg(common_start: bool, task: Task) -> Solve:
    operator = opaque(task.matrix)
    start = task.start_vectors()
    if not common_start:  # residuals of unit vectors can be dependent, and then it breaks down
        start[:] = np.random.default_rng(0).uniform(-1, 1, start.shape)
    # lobpcg needs one positive definite preconditioner for all columns, so the shift is fixed.
    scale = 1 / np.abs(task.diag - outside_shift(task)).clip(min=0.1 * task.spacing)
    options = {"M": sp.diags_array(scale), "tol": task.tol, "largest": task.which == "LA"}
    options["B"] = task.metric

    def solve() -> Answer:
        values, vectors = spla.lobpcg(operator, start, maxiter=10_000, **options)
        return Answer(values, vectors, operator.columns)

    return solve


def lapack(task: Task) -> Entrant:
    """The full spectrum of a dense matrix, by syevd or geev."""
    return Entrant(f"{LAPACK} {'syevd' if task.hermitian else 'geev'}", LAPACK, _lapack)


def lapack_subsets() -> list[Entrant]:
    """The k lowest pairs of a sparse Hermitian matrix, with the time to make it dense."""
    return [
        Entrant(f"{LAPACK} {driver}", LAPACK, partial(_lapack_subset, driver), needs_matrix=True)
        for driver in ("evr", "evx")
    ]


def _lapack_subset(driver: str, task: Task) -> Solve:
    options = {"driver": driver, "overwrite_a": True, "check_finite": False}

    def solve() -> Answer:
        matrix = task.matrix.toarray(order="F")
        return Answer(*scipy.linalg.eigh(matrix, subset_by_index=(0, task.k - 1), **options))

    return solve


def _lapack(task: Task) -> Solve:
    solver = partial(scipy.linalg.eigh, driver="evd") if task.hermitian else scipy.linalg.eig

    def solve() -> Answer:
        values, vectors = solver(task.matrix, check_finite=False)
        return Answer(values if values.imag.any() else values.real, vectors)

    return solve
