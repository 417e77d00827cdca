"""The product for spaces too small to repay loading the compiler: the same steps, in NumPy."""

import numpy as np

from .elements import lattice_hopping, one_body_matrix
from .strings import Strings
from .tables import pair_index


class SmallProduct:
    """H = Σ h2e[p, q, r, s] E_pq E_rs on full CI vectors. The strings are in PySCF's order."""

    def __init__(self, h2e: np.ndarray, alpha: Strings, beta: Strings) -> None:
        p, q = np.tril_indices(len(h2e))
        packed = h2e[p, q][:, p, q]
        self._of_alpha = _same_spin(packed, alpha)
        self._of_beta = self._of_alpha if beta is alpha else _same_spin(packed, beta)
        self._repulsion = None
        if (hopping := lattice_hopping(h2e)) is not None:
            self._of_alpha = self._of_alpha + beta.nelec * one_body_matrix(hopping, alpha).toarray()
            self._of_beta = self._of_beta + alpha.nelec * one_body_matrix(hopping, beta).toarray()
            self._repulsion = alpha.occupied @ (2 * np.einsum("pprr->pr", h2e)) @ beta.occupied.T
            return
        pairs, self._linked_rows, signs = _links(alpha)
        self._integrals = np.ascontiguousarray(
            2 * (packed[pairs] * signs[..., None]).swapaxes(1, 2)
        )
        pairs, columns, self._signs = _links(beta)
        self._places = pairs * len(beta) + columns

    def __call__(self, civec: np.ndarray) -> np.ndarray:
        matrix = civec.reshape(len(self._of_alpha), len(self._of_beta))
        mixed = self._mixed(matrix) if self._repulsion is None else self._repulsion * matrix
        return (mixed + self._of_alpha @ matrix + matrix @ self._of_beta).ravel()

    def _mixed(self, matrix: np.ndarray) -> np.ndarray:
        # For each α string, an intermediate (β orbital pair, β string).
        contracted = (self._integrals @ matrix[self._linked_rows]).reshape(len(matrix), -1)
        return np.einsum("ijl,jl->ij", contracted.take(self._places, axis=1), self._signs)


def _links(strings: Strings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    filled, emptied, result, sign = strings.excitations
    return pair_index(filled, emptied), result, sign.astype(float)


def _same_spin(packed: np.ndarray, strings: Strings) -> np.ndarray:
    """The matrix of the terms that move electrons of this spin only."""
    (pairs, result, signs), size = _links(strings), len(strings)
    terms = packed[pairs[..., None], pairs[result]] * signs[..., None] * signs[result]
    places = size * np.arange(size)[:, None, None] + result[result]
    return np.bincount(places.ravel(), terms.ravel(), size**2).reshape(size, size)
