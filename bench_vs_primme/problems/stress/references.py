"""Answers from dense LAPACK, and how far each can be trusted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve, eig, eigh

# A weight this close to a half does not settle a label at a finite tolerance.
_MAJORITY = 0.501
# LAPACK's error is about eps times this condition number: far below what is asked of a solver.
_WORST_CONDITION = 1e4
# LAPACK's backward error, as a share of the largest eigenvalue.
_BACKWARD = 4 * np.finfo(float).eps


class Reference(NamedTuple):
    """The spectrum of a matrix, and the eigenvalue that each basis state labels."""

    eigenvalues: np.ndarray
    conditions: np.ndarray  # how much each magnifies a perturbation of a given norm
    labelled: np.ndarray  # NaN where a state labels none
    firmness: np.ndarray  # about the size of a perturbation that would change the label
    sensitivities: Any = 1.0  # how much each magnifies the rounding of the entries, at eps |A||v|
    errors: Any = 0.0  # how far each may be off
    # The norm of |Δ||v|, for the off-diagonal part Δ. Add the eigenvalue for about that of |A||v|.
    couplings: Any = 0.0
    lengths: Any = 1.0  # the norm of v, which is 1 unless there is an M

    @property
    def trusted(self) -> np.ndarray:
        """Whether each eigenvalue is accurate enough to judge by."""
        return self.conditions < _WORST_CONDITION

    def moved(self, unit: float, shift: float, order: np.ndarray) -> Reference:
        """The reference of ``unit`` (A + ``shift``), with its basis states in another order."""
        return self._replace(
            eigenvalues=unit * (self.eigenvalues + shift),
            errors=abs(unit) * self.errors,
            couplings=abs(unit) * self.couplings,
            labelled=unit * (self.labelled[order] + shift),
            firmness=abs(unit) * self.firmness[order],
        )


class Model(NamedTuple):
    """A matrix that comes with its reference, and with what else the call needs."""

    matrix: Any
    reference: Reference
    metric: Any = None
    product: Any = None  # a `calls.Product` with this matrix


def off_diagonal(matrix: Any) -> Any:
    """The moduli of the entries beside the diagonal."""
    return abs(sp.csr_array(matrix) - sp.diags_array(matrix.diagonal()))


def unlabelled(values: np.ndarray, conditions: np.ndarray, couplings: np.ndarray) -> Reference:
    """The reference of a spectrum that is as accurate as LAPACK's."""
    n, errors = values.size, _BACKWARD * np.abs(values).max() * conditions
    labels = np.full(n, np.nan), np.zeros(n)
    return Reference(values, conditions, *labels, conditions, errors, couplings, np.ones(n))


def diagonalise(matrix: np.ndarray) -> Reference:
    """The reference of a Hermitian matrix."""
    driver = "evr" if np.iscomplexobj(matrix) else "evd"
    return of_hermitian_pairs(matrix, *eigh(matrix, driver=driver))


def of_hermitian_pairs(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> Reference:
    """A state labels the eigenvalue whose eigenspace holds more than half of its weight."""
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values).max())
    weights = np.add.reduceat(np.abs(vectors) ** 2, firsts, axis=1)
    claims = weights > _MAJORITY
    # More states can claim an eigenspace than it has dimensions; then none is owed a vector.
    claims &= claims.sum(axis=0) <= np.diff(firsts, append=values.size)
    reference = unlabelled(values, np.ones(values.size), _couplings_along(matrix, vectors))
    return _with_labels(reference, values[firsts], weights, claims)


def diagonalise_walled(matrix: np.ndarray, height: float) -> Reference:
    """For levels within ``height`` of zero, and diagonal entries that are far above them.

    Those would swamp LAPACK's low levels. They do no harm to Cholesky's factors, and so to the
    inverse, in which the low levels are the largest.
    """
    identity = np.eye(len(matrix))
    inverse = cho_solve(cho_factor(matrix + 2 * height * identity), identity)
    low = np.count_nonzero(matrix.diagonal().real < height)
    (values, vectors), (reciprocals, low_vectors) = eigh(matrix), eigh(-inverse)
    values[:low], vectors[:, :low] = -1 / reciprocals[:low] - 2 * height, low_vectors[:, :low]
    reference = unlabelled(values, np.ones(values.size), _couplings_along(matrix, vectors))
    reference.errors[:low] = 20 * _BACKWARD * height
    return reference


def diagonalise_general(matrix: np.ndarray) -> Reference:
    """The reference of a matrix that is not Hermitian."""
    return general_pairs(matrix)[0]


def general_pairs(matrix: np.ndarray, scales: Any = 1.0) -> tuple[Reference, np.ndarray]:
    """The reference and unit eigenvectors of S A S⁻¹, for S = diag(``scales``).

    A state labels a right eigenvector if that alone holds more than half of it. The conditions are
    those of A, which is what LAPACK gets.
    """
    values, left, right = eig(matrix, left=True)
    conditions = 1 / np.abs((left.conj() * right).sum(axis=0)).clip(min=np.finfo(float).eps)
    on_diagonal, beside = (
        conditions * (np.abs(left) * image).sum(axis=0)
        for image in (np.abs(right), off_diagonal(matrix) @ np.abs(right))
    )
    column = np.reshape(scales, (-1, 1))
    right = column * right / np.linalg.norm(column * right, axis=0)
    weights = np.abs(right) ** 2
    alone = (weights > 1 - _MAJORITY).sum(axis=1, keepdims=True) == 1
    claims = (weights > _MAJORITY) & alone & (conditions < _WORST_CONDITION)
    couplings = _couplings_along(column * matrix / column.T, right)
    sensitivities = np.maximum(on_diagonal, beside / np.where(couplings > 0, couplings, 1))
    reference = unlabelled(values, conditions, couplings)._replace(sensitivities=sensitivities)
    return _with_labels(reference, values, weights, claims), right


def diagonalise_pencil(matrix: np.ndarray, metric: np.ndarray) -> Reference:
    """The reference of Av = λMv. The entries of M count among the couplings, times λ."""
    values, vectors = eigh(matrix, metric)
    moduli = np.abs(vectors)
    sums = np.abs(matrix) @ moduli + np.abs(metric) @ moduli * np.abs(values)
    reference = unlabelled(values, np.ones(values.size), np.linalg.norm(sums, axis=0))
    return reference._replace(lengths=np.linalg.norm(vectors, axis=0))


def symmetrise(rates: np.ndarray) -> Reference:
    """Rates in detailed balance are similar to a symmetric matrix, however far from normal."""
    symmetric = np.sqrt(rates * rates.T)
    np.fill_diagonal(symmetric, rates.diagonal())
    # The eigenvectors would overflow, so a bound on the norm of the couplings serves for all.
    jumps, ones = off_diagonal(rates), np.ones(len(rates))
    bound = np.sqrt(jumps.sum(axis=0).max() * jumps.sum(axis=1).max())
    return unlabelled(eigh(symmetric, eigvals_only=True), ones, bound * ones)


def _couplings_along(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(off_diagonal(matrix) @ np.abs(vectors), axis=0)


def _with_labels(
    reference: Reference, values: np.ndarray, weights: np.ndarray, claims: np.ndarray
) -> Reference:
    distances = np.abs(values[:, None] - values)
    np.fill_diagonal(distances, np.inf)
    has_label, label = claims.any(axis=1), claims.argmax(axis=1)
    # A perturbation turns an eigenvector by its size over the gap, and a weight by twice that.
    margins = weights[np.arange(label.size), label] - 0.5
    firmness = np.where(has_label, margins * distances.min(axis=1)[label] / 2, 0)
    labelled = np.where(has_label, values[label], np.nan)
    return reference._replace(labelled=labelled, firmness=firmness)
