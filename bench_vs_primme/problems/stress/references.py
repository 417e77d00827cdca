"""Answers from dense LAPACK, and how far each can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, eigh

# A weight this close to a half does not settle a label at a finite tolerance.
_MAJORITY = 0.501
# LAPACK's error is about eps times this condition number: far below what is asked of a solver.
_WORST_CONDITION = 1e4


class Reference(NamedTuple):
    """The spectrum of a matrix, and the eigenvalue that each basis state labels."""

    eigenvalues: np.ndarray
    conditions: np.ndarray  # how much each magnifies rounding errors in the entries
    labelled: np.ndarray  # NaN where a state labels none
    firmness: np.ndarray  # about the size of a perturbation that would change the label

    @property
    def trusted(self) -> np.ndarray:
        """Whether each eigenvalue is accurate enough to judge by."""
        return self.conditions < _WORST_CONDITION

    def moved(self, unit: float, shift: float, order: np.ndarray) -> Reference:
        """The reference of ``unit`` (A + ``shift``), with its basis states in another order."""
        values, labelled = unit * (self.eigenvalues + shift), unit * (self.labelled[order] + shift)
        return Reference(values, self.conditions, labelled, abs(unit) * self.firmness[order])


def diagonalise(matrix: np.ndarray) -> Reference:
    """A state labels the eigenvalue whose eigenspace holds more than half of its weight."""
    values, vectors = eigh(matrix, driver="evr" if np.iscomplexobj(matrix) else "evd")
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values).max())
    weights = np.add.reduceat(np.abs(vectors) ** 2, firsts, axis=1)
    claims = weights > _MAJORITY
    # More states can claim an eigenspace than it has dimensions; then none is owed a vector.
    claims &= claims.sum(axis=0) <= np.diff(firsts, append=values.size)
    labels = _labels(values[firsts], weights, claims)
    return Reference(values, np.ones(values.size), *labels)


def diagonalise_general(matrix: np.ndarray) -> Reference:
    """A state labels a unit right eigenvector if that alone holds more than half of it."""
    values, left, right = eig(matrix, left=True)
    conditions = 1 / np.abs((left.conj() * right).sum(axis=0)).clip(min=np.finfo(float).eps)
    weights = np.abs(right) ** 2
    alone = (weights > 1 - _MAJORITY).sum(axis=1, keepdims=True) == 1
    claims = (weights > _MAJORITY) & alone & (conditions < _WORST_CONDITION)
    return Reference(values, conditions, *_labels(values, weights, claims))


def symmetrise(rates: np.ndarray) -> Reference:
    """Rates in detailed balance are similar to a symmetric matrix, however far from normal."""
    symmetric = np.sqrt(rates * rates.T)
    np.fill_diagonal(symmetric, rates.diagonal())
    n = len(rates)
    values = eigh(symmetric, eigvals_only=True)
    return Reference(values, np.ones(n), np.full(n, np.nan), np.zeros(n))


def _labels(
    values: np.ndarray, weights: np.ndarray, claims: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    distances = np.abs(values[:, None] - values)
    np.fill_diagonal(distances, np.inf)
    has_label, label = claims.any(axis=1), claims.argmax(axis=1)
    # A perturbation turns an eigenvector by its size over the gap, and a weight by twice that.
    margins = weights[np.arange(label.size), label] - 0.5
    firmness = np.where(has_label, margins * distances.min(axis=1)[label] / 2, 0)
    return np.where(has_label, values[label], np.nan), firmness
