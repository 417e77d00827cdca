"""The forms in which a problem reaches a solver: a tidy CSR matrix, or an opaque operator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator


class CountingOperator(LinearOperator):
    """A matrix that can only be multiplied; ``columns`` counts the vectors it was applied to."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._product = lambda block: matrix @ block
        self.columns = 0

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        self.columns += 1
        return self._product(vector)

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        self.columns += block.shape[1]
        return self._product(block)


def opaque(matrix: Any) -> CountingOperator:
    """Hide ``matrix`` in a LinearOperator that counts its products in ``.columns``."""
    return CountingOperator(matrix)


def embed(block: Any, before: int, after: int) -> sp.csr_array:
    """The Kronecker product I ⊗ block ⊗ I."""
    left = sp.kron(sp.eye_array(before), block, format="csr")
    return sp.kron(left, sp.eye_array(after), format="csr")


def tidy(matrix: Any) -> sp.csr_array:
    """Canonical CSR with 32-bit indices where they fit."""
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def lowering(levels: int) -> np.ndarray:
    """The annihilation operator of an oscillator."""
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def tensor_sum(dims: Sequence[int], terms: Iterable[tuple[Any, dict[int, Any]]]) -> sp.csr_array:
    """The sum of terms (coefficient, {site: small matrix}). Site 0 varies slowest."""
    total = sp.csr_array((prod(dims), prod(dims)))
    for coefficient, factors in terms:
        term = sp.csr_array([[coefficient]])
        for site, size in enumerate(dims):
            factor = sp.csr_array(factors[site]) if site in factors else sp.eye_array(size)
            term = sp.kron(term, factor, format="csr")
        total = total + term
    return tidy(total)
