"""A symmetry sector of the determinant space, and the maps between it and a full CI vector."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .strings import Strings

_ROOT_HALF = 0.5**0.5


class Rows(NamedTuple):
    """A sector's vector as consecutive rows of the CI matrix, each cut to what it must hold."""

    string: np.ndarray
    irrep: np.ndarray
    rank: np.ndarray
    starts: np.ndarray
    symmetry: int
    parity: int


class Sector:
    """The CI matrices of one irrep with C = parity · Cᵀ; parity 0 imposes nothing.

    The basis is orthonormal: determinants (I, J), or with a parity ((I, J) ± (J, I)) / √2 for
    I > J, and (I, I) if it is even.

    Attributes
    ----------
    all_rows, rows
        All, in the order of the basis, and those of this process.
    edges
        The first state of each process.
    """

    def __init__(self, alpha: Strings, beta: Strings, symmetry: int, parity: int) -> None:
        self.alpha, self.beta, self.symmetry, self.parity = alpha, beta, symmetry, parity
        self.label = (symmetry, parity)
        partner = alpha.irreps ^ symmetry
        lengths = beta.sizes[partner]
        if parity and symmetry:
            lengths = np.where(alpha.irreps > partner, lengths, 0)
        elif parity:
            lengths = alpha.rank + (parity > 0)
        self._lengths = lengths
        self.all_rows = self.rows = self._rows_of(np.flatnonzero(lengths))
        self.size = int(lengths.sum())
        self.edges = np.array([0, self.size])

    def _rows_of(self, strings: np.ndarray) -> Rows:
        irreps, ranks = self.alpha.irreps[strings], self.alpha.rank[strings]
        starts = np.concatenate([[0], np.cumsum(self._lengths[strings])])
        return Rows(strings, irreps, ranks, starts, self.symmetry, self.parity)

    def __str__(self) -> str:
        flip = {1: ", even spin", -1: ", odd spin", 0: ""}[self.parity]
        return f"irrep {self.symmetry}{flip}"

    def determinants(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The α and β strings (I, J) of these basis states."""
        rows = self.all_rows
        row = np.searchsorted(rows.starts, states, side="right") - 1
        first_beta = self.beta.starts[rows.irrep[row] ^ self.symmetry]
        return rows.string[row], first_beta + states - rows.starts[row]

    def tabulate(self, of_alpha: np.ndarray, of_beta: np.ndarray) -> np.ndarray:
        """`of_alpha[I] · of_beta[J]` for every basis state of this process."""
        rows, blocks = self.rows, [np.empty(0)]
        for irrep in dict.fromkeys(rows.irrep.tolist()):
            strings = rows.string[rows.irrep == irrep]
            block = of_alpha[strings] @ of_beta[self.beta.block(irrep ^ self.symmetry)].T
            if self.parity and not self.symmetry:
                block = block[np.arange(block.shape[1]) < self._lengths[strings, None]]
            blocks.append(block.ravel())
        return np.concatenate(blocks)

    def _address_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """PySCF's addresses of I and J, for every basis state of this process."""
        rows, lengths = self.rows, np.diff(self.rows.starts)
        shifts = self.beta.starts[rows.irrep ^ self.symmetry] - rows.starts[:-1]
        j = self.beta.address[np.arange(rows.starts[-1]) + np.repeat(shifts, lengths)]
        return np.repeat(self.alpha.address[rows.string], lengths), j

    @cached_property
    def _addresses(self) -> list[np.ndarray]:
        """Where (I, J), and with a parity (J, I), lie in a flat vector in PySCF's layout."""
        i, j = self._address_pairs()
        orders = [(i, j), (j, i)] if self.parity else [(i, j)]
        return [row * len(self.beta) + column for row, column in orders]

    def _weighted(self, x: np.ndarray) -> np.ndarray:
        """A state (I, I) is its own mirror image, and so is counted twice."""
        x = x * _ROOT_HALF
        if self.parity > 0 and not self.symmetry:
            x[self.rows.starts[1:] - 1] *= _ROOT_HALF
        return x

    def project(self, civec: np.ndarray) -> np.ndarray:
        """The component in this sector of a vector in PySCF's layout."""
        x, *mirror = (np.asarray(civec).take(addresses) for addresses in self._addresses)
        return self._weighted(x + self.parity * mirror[0]) if mirror else x

    def embed(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`x` as a flat vector in PySCF's layout, added to `out` if that is given."""
        if out is None:
            out = np.zeros(len(self.alpha) * len(self.beta))
        if self.parity:
            x = self._weighted(x)
            out[self._addresses[1]] += self.parity * x
        out[self._addresses[0]] += x
        return out
