"""SciPy's sparse eigensolvers and LAPACK as entrants."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .._contest import Answer, Entrant, Solve, Task
from ..problems import opaque

SCIPY = "SciPy"
LAPACK = "LAPACK"


def scipy_entrants(task: Task) -> list[Entrant]:
    """Each way in which SciPy can do the task, the likeliest to be fast first."""
    arpack = "eigsh" if task.hermitian else "eigs"
    ways: dict[str, Callable[[Task], Solve]] = {
        f"{arpack} shift-invert, Jacobi-BiCGSTAB, tol={tol:g}": partial(_shift_invert, True, tol)
        for tol in ((1e-11,) if task.hermitian else (1e-11, 1e-10, 1e-13))
    }
    ways[f"{arpack} shift-invert, LU"] = partial(_shift_invert, False, 1e-13)
    if task.sigma is None:
        ways[arpack] = _arpack
        if task.hermitian:
            ways["lobpcg"] = _lobpcg
    return [Entrant(f"{SCIPY} {name}", SCIPY, prepare) for name, prepare in ways.items()]


def arpack_start(task: Task) -> np.ndarray:
    """ARPACK takes one start vector: the sum of the common ones."""
    start = np.zeros(task.diag.size, task.matrix.dtype)
    start[task.start_rows] = 1
    return start


def _arpack(task: Task) -> Solve:
    operator = opaque(task.matrix)
    solver = spla.eigsh if task.hermitian else spla.eigs
    options = {
        "which": task.which if task.hermitian else task.which[0] + "R",
        "v0": arpack_start(task),
        # ARPACK's tolerance is relative to the eigenvalue.
        "tol": task.tol / (np.abs(task.diag[task.start_rows]).max() + task.spacing),
    }

    def solve() -> Answer:
        values, vectors = solver(operator, task.k, **options)
        return Answer(values, vectors, operator.columns)

    return solve


def _shift_invert(iterative: bool, tol: float, task: Task) -> Solve:
    operator = opaque(task.matrix)
    solver = spla.eigsh if task.hermitian else spla.eigs
    sigma = outside_shift(task) if task.sigma is None else task.sigma
    options = {"sigma": sigma, "v0": arpack_start(task), "tol": tol}
    if iterative:
        options["OPinv"] = _iterative_inverse(operator, task.diag - sigma, sigma, tol)

    def solve() -> Answer:
        values, vectors = solver(task.matrix, task.k, **options)
        return Answer(values, vectors, operator.columns if iterative else None)

    return solve


def outside_shift(task: Task) -> float:
    """A shift just beyond the wanted end of the spectrum, found outside the timing.

    Only the start rows' Gershgorin discs are used: the others would push it needlessly far.
    """
    rows = task.start_rows
    radii = np.asarray(abs(task.matrix[rows]).sum(axis=1)).ravel() - np.abs(task.diag[rows])
    edge = (task.remoteness(task.diag[rows]) - radii).min() - 0.1 * task.spacing
    return float(edge if task.which == "SA" else -edge)


def _iterative_inverse(operator: Any, gaps: np.ndarray, sigma: float, tol: float) -> Any:
    """(A − σ)⁻¹ by BiCGSTAB: on a near-diagonal matrix, far cheaper than a factorisation."""
    shape, dtype = operator.shape, operator.dtype
    scale = 1 / np.where(gaps == 0, 1, gaps)
    shifted = spla.LinearOperator(shape, lambda x: operator.matvec(x) - sigma * x, dtype=dtype)
    jacobi = spla.LinearOperator(shape, lambda x: scale * x, dtype=dtype)
    return spla.LinearOperator(
        shape, lambda b: spla.bicgstab(shifted, b, rtol=tol, M=jacobi)[0], dtype=dtype
    )


def _lobpcg(task: Task) -> Solve:
    operator = opaque(task.matrix)
    start = task.start_vectors()
    # lobpcg needs one positive definite preconditioner for all columns, so the shift is fixed.
    scale = 1 / np.abs(task.diag - outside_shift(task)).clip(min=0.1 * task.spacing)
    options = {"M": sp.diags_array(scale), "tol": task.tol, "largest": task.which == "LA"}

    def solve() -> Answer:
        values, vectors = spla.lobpcg(operator, start, maxiter=10_000, **options)
        return Answer(values, vectors, operator.columns)

    return solve


def lapack(task: Task) -> Entrant:
    """The full spectrum of a dense matrix, by syevd or geev."""
    return Entrant(f"{LAPACK} {'syevd' if task.hermitian else 'geev'}", LAPACK, _lapack)


def _lapack(task: Task) -> Solve:
    solver = partial(scipy.linalg.eigh, driver="evd") if task.hermitian else scipy.linalg.eig

    def solve() -> Answer:
        values, vectors = solver(task.matrix, check_finite=False)
        return Answer(values if values.imag.any() else values.real, vectors)

    return solve
