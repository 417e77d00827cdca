"""Whether a result of the stress run keeps the promises of the manual.

The limits come from the matrix and its dense spectrum, never from what the solver says of itself.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .problems.stress.calls import Dressed, Problem, coupling_size


class Promise(NamedTuple):
    """What default options deliver in one precision."""

    residual: float  # times the size of the couplings
    resolution: float  # the same, times the scale of the wanted levels; the lesser holds
    eigenvalue: float  # times the couplings, for a matrix that is not Hermitian
    overlap: float  # between Hermitian eigenvectors


_DOUBLE, _SINGLE = Promise(1e-10, 1e-6, 1e-6, 1e-6), Promise(1e-5, 1e-3, 1e-2, 1e-3)
_DRESSED = Promise(1e-5, 1e100, 1e-5, 1e-6)
# Each label of `dressed_states` is solved by itself, so levels as close as `tol` may overlap.
_DRESSED_LABELS = _DRESSED._replace(overlap=0.1)
# Rounding may hold a residual at this many eps of |A||v|.
_ROUNDING = 100
# No eigenvalue may be off by more than this many times the resolution.
_ACCURACY = 10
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
    if isinstance(case, Dressed):
        promise = _DRESSED_LABELS if "indices" in case.arguments else _DRESSED
    reference, places = case.reference, case.contenders()
    size, length = np.abs(reference.eigenvalues[places]).max(), reference.lengths[places].max()
    couplings, along, metric_norm = coupling_size(case.matrix), reference.couplings[places].max(), 1
    if case.metric is not None:
        couplings += size * coupling_size(case.metric)
        metric_norm = abs(case.metric).sum(axis=1).max()
    else:
        along += size
    # A state that labels no eigenvector may get any that it has a share in.
    leeway = couplings if "indices" in case.arguments and np.isnan(case.wanted()).any() else 0
    along += leeway
    floor, by_couplings = _ROUNDING * eps * along, promise.residual * couplings * length
    tie = _ROOM * max(min(by_couplings, promise.resolution * size), floor)
    resolution = promise.resolution * (_scale(case, places, tie) + leeway)
    default = _ROOM * max(min(by_couplings, resolution * np.sqrt(metric_norm)), floor)
    residual = case.arguments.get("tol", default)
    # Orthonormal vectors put each value within the residuals' joint norm of its own eigenvalue.
    joint = np.sqrt(case.arguments["k"]) * length
    eigenvalue, loosest = joint * residual, _ROOM * _ACCURACY * resolution
    if case.metric is not None:
        eigenvalue = min(eigenvalue, max(loosest, joint * floor))
    if not case.hermitian:
        eigenvalue = max(eigenvalue, min(_ROOM * promise.eigenvalue * couplings, loosest))
    # The reference and the entries of the matrix are rounded too.
    eigenvalue += reference.errors[places].max()
    eigenvalue += 4 * eps * along * length * reference.sensitivities[places].max()
    return Limits(residual, eigenvalue, promise.overlap)


def _scale(case: Problem, places: np.ndarray, tie: float) -> float:
    """The largest of the wanted levels' magnitudes and of their spread with the next distinct one.

    If all are wanted, each is owed that by itself, or the largest would excuse the rest.
    """
    exact = case.reference.eigenvalues
    distances = np.abs(exact[places, None] - exact)
    if case.arguments["k"] == exact.size:
        gaps = np.where(distances > tie, distances, np.inf).min(axis=1)
        return float(np.maximum(np.abs(exact[places]), gaps).min())
    gaps = distances.min(axis=0)
    is_ranked = case.given is None and "indices" not in case.arguments
    order = case.ranking() if is_ranked else np.argsort(gaps)
    spread = distances[:, np.append(places, order[gaps[order] > tie][:1])].max()
    return float(max(np.abs(exact[places]).max(), spread))


def find_fault(case: Problem, result: Any, unclear: Any = False) -> str | None:
    """All that is wrong with a result that came with no complaint, if anything is.

    The labels that are marked `unclear` are owed no particular eigenvalue.
    """
    values, vectors, k = result.eigenvalues, result.eigenvectors, case.arguments["k"]
    if values.shape != (k,) or vectors.shape != (case.matrix.shape[0], k):
        return f"shapes {values.shape} and {vectors.shape} for k = {k}"
    if not result.converged.all():
        return "unconverged pairs, and no error"
    if not (np.isfinite(values).all() and np.isfinite(vectors).all()):
        return "the residual is not finite"
    values, vectors, allowed = _in_double(values), _in_double(vectors), limits(case)
    wrong_value = (
        partial(_wrong_label, unclear) if "indices" in case.arguments else _wrong_selection
    )
    wrong_value = wrong_value if case.given is None else _wrong_pair
    faults = [
        wrong_value(case, values, allowed),
        _not_an_eigenvalue(case, values, allowed),
        false_claim(case, result),
        (_not_orthonormal if case.hermitian else _repeated_vector)(case, values, vectors, allowed),
    ]
    return "; ".join(filter(None, faults)) or None


def wrong_eigenvalues(case: Problem, values: np.ndarray) -> str | None:
    """For a peer's answer, which is owed the same eigenvalues, but in any order."""
    values, allowed = np.sort(values), limits(case)
    return _wrong_selection(case, values, allowed) or _not_an_eigenvalue(case, values, allowed)


def false_claim(case: Problem, result: Any) -> str | None:
    """Also in a partial result, a pair that is marked as converged must be."""
    if not (claimed := result.converged).any():
        return None
    values, vectors = result.eigenvalues[claimed], result.eigenvectors[:, claimed]
    values, vectors = _in_double(values), _in_double(vectors)
    duals = _duals(case, vectors)
    lengths = np.sqrt(np.abs((vectors.conj() * duals).sum(axis=0)))
    worst = (np.linalg.norm(case.matrix @ vectors - duals * values, axis=0) / lengths).max()
    tol = limits(case).residual
    return None if worst <= tol else f"a converged pair has residual {worst:.1e} > {tol:.1e}"


def _in_double(array: np.ndarray) -> np.ndarray:
    return array.astype(np.result_type(array, float))


def _duals(case: Problem, vectors: np.ndarray) -> np.ndarray:
    return vectors if case.metric is None else case.metric @ vectors


def _wrong_pair(case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    wrong = np.flatnonzero(np.abs(values - case.wanted()) > allowed.eigenvalue)
    return f"not the pairs that were given, in columns {wrong.tolist()}" if wrong.size else None


def _wrong_label(unclear: Any, case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    indices = case.arguments["indices"]
    owed = (case.reference.firmness[indices] > allowed.residual) & np.logical_not(unclear)
    wrong = owed & (np.abs(values - case.wanted()) > allowed.eigenvalue)
    return f"wrong eigenvalue for basis states {indices[wrong].tolist()}" if wrong.any() else None


def _wrong_selection(case: Problem, values: np.ndarray, allowed: Limits) -> str | None:
    if (np.diff(values.real) < (0 if case.hermitian else -allowed.eigenvalue)).any():
        return "eigenvalues are not ascending"
    # Distances are compared, so that either of two eigenvalues tied for last place will do.
    found, wanted = (np.sort(case.remoteness(v)) for v in (values, case.wanted()))
    rounding = 4 * np.finfo(case.matrix.dtype).eps * abs(case.arguments.get("sigma", 0))
    wrong = np.abs(found - wanted) > allowed.eigenvalue + rounding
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
    gram = vectors.conj().T @ _duals(case, vectors)
    errors, bound = np.abs(gram - np.eye(values.size)), allowed.overlap
    if "indices" in case.arguments or case.given is not None or case.arguments.get("which") == "BE":
        # Pairs that are far apart are solved apart, and overlap by their residuals over the gap.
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
    # A common offset splits copies by its last bit alone. Levels further apart are distinct, and
    # their true vectors may be nearly parallel.
    rounding = np.finfo(float).eps * (
        _ROUNDING * np.abs(exact - exact[0]).max() + 2 * np.abs(exact).max()
    )
    for value in nearest:
        multiplicity = (np.abs(exact - value) <= rounding).sum()
        copies = vectors[:, np.abs(nearest - value) <= rounding]
        if copies.shape[1] <= multiplicity and np.linalg.cond(copies) > 1 / allowed.overlap:
            return "a vector is repeated"
    return None
