"""A symmetry sector of the determinant space, and the maps between it and a full CI vector."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._strings import Strings

_ROOT_HALF = 0.5**0.5


class Rows(NamedTuple):
    """A sector's vector as consecutive rows of the CI matrix, each cut to what it must hold."""

    string: np.ndarray
    irrep: np.ndarray
    rank: np.ndarray
    starts: np.ndarray
    beta_starts: np.ndarray
    symmetry: int
    parity: int


class Sector:
    """The CI matrices of one irrep with C = parity · Cᵀ; parity 0 imposes nothing.

    The basis is orthonormal: determinants (I, J), or with a parity ((I, J) ± (J, I)) / √2 for
    I > J, and (I, I) if it is even.
    """

    def __init__(self, alpha: Strings, beta: Strings, symmetry: int, parity: int) -> None:
        self.alpha, self.beta, self.symmetry, self.parity = alpha, beta, symmetry, parity
        partner = alpha.irreps ^ symmetry
        lengths = beta.sizes[partner]
        if parity and symmetry:
            lengths = np.where(alpha.irreps > partner, lengths, 0)
        elif parity:
            lengths = alpha.rank + (parity > 0)
        kept = np.flatnonzero(lengths)
        starts = np.concatenate([[0], np.cumsum(lengths[kept])])
        self.rows = Rows(
            kept, alpha.irreps[kept], alpha.rank[kept], starts, beta.starts, symmetry, parity
        )
        self.size = int(starts[-1])

    def __str__(self) -> str:
        flip = {1: ", even spin", -1: ", odd spin", 0: ""}[self.parity]
        return f"irrep {self.symmetry}{flip}"

    def determinants(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The α and β strings (I, J) of these basis states."""
        rows = self.rows
        row = np.searchsorted(rows.starts, states, side="right") - 1
        first_beta = self.beta.starts[rows.irrep[row] ^ self.symmetry]
        return rows.string[row], first_beta + states - rows.starts[row]

    def blocks(self) -> Iterator[tuple[slice, slice, slice, np.ndarray | None]]:
        """The α strings, β strings and basis states of each block, and its mask if triangular."""
        rows = self.rows
        for irrep in np.unique(rows.irrep):
            first, last = np.searchsorted(rows.irrep, [irrep, irrep + 1])
            mask = None
            if self.parity and not self.symmetry:
                mask = np.tri(self.alpha.sizes[irrep], k=min(self.parity, 0), dtype=bool)
            states = slice(rows.starts[first], rows.starts[last])
            yield self.alpha.block(irrep), self.beta.block(irrep ^ self.symmetry), states, mask

    def tabulate(self, of_alpha: np.ndarray, of_beta: np.ndarray) -> np.ndarray:
        """`of_alpha[I] · of_beta[J]` for every basis state."""
        values = np.empty(self.size)
        for rows, columns, states, mask in self.blocks():
            block = of_alpha[rows] @ of_beta[columns].T
            values[states] = block.ravel() if mask is None else block[mask]
        return values

    @cached_property
    def _closed_shells(self) -> np.ndarray:
        """The basis states (I, I), which are their own mirror image."""
        if self.parity > 0 and not self.symmetry:
            return self.rows.starts[1:] - 1
        return np.zeros(0, dtype=int)

    def project(self, civec: np.ndarray) -> np.ndarray:
        """The component in this sector of a vector in PySCF's layout."""
        matrix = np.ascontiguousarray(civec).reshape(len(self.alpha), len(self.beta))
        x = np.empty(self.size)
        for rows, columns, states, mask in self.blocks():
            i, j = self.alpha.address[rows], self.beta.address[columns]
            block = _block(matrix, i, j)
            if self.parity:
                mirror = block if mask is not None else _block(matrix, j, i)
                block = block + mirror.T if self.parity > 0 else block - mirror.T
            x[states] = block.ravel() if mask is None else block[mask]
        if self.parity:
            x *= _ROOT_HALF
            x[self._closed_shells] *= _ROOT_HALF
        return x

    def embed(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`x` as a flat vector in PySCF's layout, added to `out` if that is given."""
        if out is None:
            out = np.zeros(len(self.alpha) * len(self.beta))
        matrix = out.reshape(len(self.alpha), len(self.beta))
        if self.parity:
            x = x * _ROOT_HALF
            x[self._closed_shells] *= _ROOT_HALF
        for rows, columns, states, mask in self.blocks():
            i, j = self.alpha.address[rows], self.beta.address[columns]
            if mask is None:
                block = x[states].reshape(len(i), len(j))
                if self.parity:
                    _add_block(matrix, j, i, self.parity * block.T)
            else:
                block = np.zeros(mask.shape)
                block[mask] = x[states]
                block = block + block.T if self.parity > 0 else block - block.T
            _add_block(matrix, i, j, block)
        return out


def _block(matrix: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    whole = (len(i), len(j)) == matrix.shape
    return matrix if whole else matrix.ravel().take(i[:, None] * matrix.shape[1] + j)


def _add_block(matrix: np.ndarray, i: np.ndarray, j: np.ndarray, block: np.ndarray) -> None:
    if block.shape == matrix.shape:
        matrix += block
    else:
        matrix.ravel()[(i[:, None] * matrix.shape[1] + j).ravel()] += block.ravel()
