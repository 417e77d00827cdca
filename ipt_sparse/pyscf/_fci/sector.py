"""A symmetry sector of the determinant space, and the maps between it and a full CI vector."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import idamax

from .holder import ALONE, Holder
from .strings import Strings

_ROOT_HALF = 0.5**0.5
# CASSCF comes back to the same sectors. Up to this many determinants their addresses are kept,
# in at most 64 MB for each active space.
_KEPT_UP_TO = 4_000_000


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

    holder: Holder = ALONE

    def __init__(self, alpha: Strings, beta: Strings, symmetry: int, parity: int) -> None:
        self.alpha, self.beta, self.symmetry, self.parity = alpha, beta, symmetry, parity
        self.label = (symmetry, parity)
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

    def tabulate(self, of_alpha: np.ndarray, of_beta: np.ndarray) -> np.ndarray:
        """`of_alpha[I] · of_beta[J]` for every basis state."""
        blocks = []
        for irrep in dict.fromkeys(self.rows.irrep.tolist()):
            rows, columns = self.alpha.block(irrep), self.beta.block(irrep ^ self.symmetry)
            block = of_alpha[rows] @ of_beta[columns].T
            if self.parity and not self.symmetry:
                block = block[np.tri(len(block), k=min(self.parity, 0), dtype=bool)]
            blocks.append(block.ravel())
        return np.concatenate(blocks)

    @cached_property
    def _addresses(self) -> list[np.ndarray]:
        """Where (I, J), and with a parity (J, I), lie in a flat vector in PySCF's layout."""
        rows, lengths = self.rows, np.diff(self.rows.starts)
        shifts = self.beta.starts[rows.irrep ^ self.symmetry] - rows.starts[:-1]
        i = np.repeat(self.alpha.address[rows.string], lengths)
        j = self.beta.address[np.arange(self.size) + np.repeat(shifts, lengths)]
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

    def whole_of(self, civec: np.ndarray, negligible: float) -> np.ndarray | None:
        """`project(civec)`, unless that leaves out more than the `negligible` share of its norm."""
        rest = np.array(civec, float).ravel()
        x, *mirror = (rest.take(addresses) for addresses in self._addresses)
        for addresses in self._addresses:
            rest[addresses] = 0
        left_out = rest @ rest
        if mirror:
            skew = x - self.parity * mirror[0]
            x, left_out = self._weighted(2 * x - skew), left_out + skew @ skew / 2
        return None if left_out > negligible**2 * (x @ x) else x


_kept_sector = lru_cache(maxsize=32)(Sector)


def sector_for(alpha: Strings, beta: Strings, symmetry: int, parity: int) -> Sector:
    small = len(alpha) * len(beta) <= _KEPT_UP_TO
    return (_kept_sector if small else Sector)(alpha, beta, symmetry, parity)


def heaviest_sector(alpha: Strings, beta: Strings, civec: np.ndarray) -> Sector:
    """The smallest sector that could hold the vector, going by its largest amplitude."""
    matrix = np.asarray(civec).reshape(len(alpha), len(beta))
    i, j = divmod(int(idamax(matrix.ravel())), len(beta))
    symmetry = int(alpha.irreps[alpha.address == i][0] ^ beta.irreps[beta.address == j][0])
    parity = 0 if alpha is not beta else 1 if matrix[i, j] * matrix[j, i] >= 0 else -1
    return sector_for(alpha, beta, symmetry, parity)
