"""Whether a result of the stress run keeps the promises of the manual.

The limits come from the matrix and its dense spectrum, never from what the solver says of itself.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ._contest import gram_matrix, residual_norms
from .problems.stress.cases import Problem, coupling_size, remoteness


class Promise(NamedTuple):
    """What default options deliver in one precision."""

    residual: float  # times the size of the couplings
    eigenvalue: float  # the same, for a matrix that is not Hermitian
    overlap: float  # between Hermitian eigenvectors


_DOUBLE, _SINGLE = Promise(1e-10, 1e-6, 1e-6), Promise(1e-5, 1e-2, 1e-3)
# Rounding may hold a residual at this many eps of the eigenvalue.
_ROUNDING = 100
# A solver can only estimate the sizes to which its promises refer.
_ROOM = 2


class Limits(NamedTuple):
    """The promises for one problem, as absolute numbers."""

    residual: float
    eigenvalue: float
    overlap: float


def limits(case: Problem) -> Limits:
    """The limits for the default tolerance, or for ``tol`` if the case has one."""
    eps = float(np.finfo(case.matrix.dtype).eps)
    promise = _DOUBLE if eps < 1e-10 else _SINGLE
    couplings, wanted = coupling_size(case.matrix), case.wanted()
    if "indices" in case.arguments:
        unlabelled = np.abs(case.matrix.diagonal()[case.arguments["indices"]]) + couplings
        wanted = np.where(np.isnan(wanted), unlabelled, wanted)
    default = _ROOM * max(promise.residual * couplings, _ROUNDING * eps * np.abs(wanted).max())
    # The reference and the entries of the matrix are rounded too.
    exact, conditions = case.reference.eigenvalues, case.reference.conditions
    rounding = 4 * eps * np.abs(exact).max()
    residual = case.arguments.get("tol", default) + rounding
    # Orthonormal vectors put each value within the residuals' joint norm of its own eigenvalue.
    eigenvalue = np.sqrt(wanted.size) * residual
    if not case.hermitian:
        nearest = np.abs(wanted[:, None] - exact).argmin(axis=1)
        eigenvalue = max(eigenvalue, _ROOM * promise.eigenvalue * couplings)
        eigenvalue += rounding * conditions[nearest].max()
    return Limits(residual, eigenvalue, promise.overlap)


def find_fault(case: Problem, result: Any) -> str | None:
    """All that is wrong with a result that came with no complaint, if anything is."""
    values, vectors, k = result.eigenvalues, result.eigenvectors, case.arguments["k"]
    if values.shape != (k,) or vectors.shape != (case.matrix.shape[0], k):
        return f"shapes {values.shape} and {vectors.shape} for k = {k}"
    if not result.converged.all():
        return "unconverged pairs, and no error"
    if not (np.isfinite(values).all() and np.isfinite(vectors).all()):
        return "the residual is not finite"
    values, vectors, allowed = _in_double(values), _in_double(vectors), limits(case)
    wrong_value = _wrong_label if "indices" in case.arguments else _wrong_selection
    faults = [
        wrong_value(case, values, allowed),
        _not_an_eigenvalue(case, values, allowed),
        false_claim(case, result),
        (_not_orthonormal if case.hermitian else _repeated_vector)(case, values, vectors, allowed),
    ]
    return "; ".join(filter(None, faults)) or None


def false_claim(case: Problem, result: Any) -> str | None:
    """Also in a partial result, a pair that is marked as converged must be."""
    if not (claimed := result.converged).any():
        return None
    values, vectors = result.eigenvalues[claimed], result.eigenvectors[:, claimed]
    worst = residual_norms(case.matrix, _in_double(values), _in_double(vectors)).max()
    tol = limits(case).residual
    return None if worst <= tol else f"a converged pair has residual {worst:.1e} > {tol:.1e}"


def _in_double(array: np.ndarray) -> np.ndarray:
    return array.astype(np.result_type(array, float))


def _wrong_label(case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    indices = case.arguments["indices"]
    owed = case.reference.firmness[indices] > allowed.residual
    wrong = owed & (np.abs(values - case.wanted()) > allowed.eigenvalue)
    return f"wrong eigenvalue for basis states {indices[wrong].tolist()}" if wrong.any() else None


def _wrong_selection(case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    if (np.diff(values.real) < (0 if case.hermitian else -allowed.eigenvalue)).any():
        return "eigenvalues are not ascending"
    # Distances are compared, so that either of two eigenvalues tied for last place will do.
    found, wanted = (np.sort(remoteness(v, case.arguments)) for v in (values, case.wanted()))
    wrong = np.abs(found - wanted) > allowed.eigenvalue
    return f"missed wanted eigenvalue number {wrong.argmax() + 1}" if wrong.any() else None


def _not_an_eigenvalue(case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    """Each value needs an eigenvalue of its own, so that a copy is caught too."""
    exact, trusted = case.reference.eigenvalues, case.reference.trusted
    distances = np.abs(values[:, None] - exact)
    far = (distances > allowed.eigenvalue) & trusted[distances.argmin(axis=1), None]
    unmatched = far[linear_sum_assignment(far)].sum()
    return f"{unmatched} values match no eigenvalue of their own" if unmatched else None


def _not_orthonormal(
    case: Problem, values: np.ndarray, vectors: np.ndarray, allowed: Limits
) -> str | None:
    errors, bound = np.abs(gram_matrix(vectors) - np.eye(values.size)), allowed.overlap
    if "indices" in case.arguments:
        # Labels that are far apart are solved apart, and overlap by their residuals over the gap.
        gaps = np.abs(values[:, None] - values)
        apart = gaps > _ROUNDING * allowed.residual
        errors[apart] -= 2 * allowed.residual / gaps[apart]
    return None if errors.max() <= bound else f"vectors are {errors.max():.1e} from orthonormal"


def _repeated_vector(
    case: Problem, values: np.ndarray, vectors: np.ndarray, allowed: Limits
) -> str | None:
    """The copies of a repeated eigenvalue need independent vectors."""
    exact = case.reference.eigenvalues
    nearest = exact[np.abs(values[:, None] - exact).argmin(axis=1)]
    rounding = _ROUNDING * np.finfo(float).eps * np.abs(exact).max()
    for value in nearest:
        multiplicity = (np.abs(exact - value) <= rounding).sum()
        copies = vectors[:, np.abs(nearest - value) <= rounding]
        if copies.shape[1] <= multiplicity and np.linalg.cond(copies) > 1 / allowed.overlap:
            return "a vector is repeated"
    return None
