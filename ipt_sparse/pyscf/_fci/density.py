"""Density matrices, using the symmetry of the states.

Once the product is fast, this is what CASSCF spends most of its time on.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import idamax

from ..._services import kernels
from . import tables
from .distribution import ALONE, RowDistribution
from .frames import Matrix
from .product import ALPHA, BETA, Product, thread_limit
from .sector import Sector
from .strings import Strings, strings_for

# The partial sums do not depend on the number of threads, so that the result does not.
_MOST_PARTIAL_SUMS, _BYTES_FOR_SUMS = 8, 1 << 26


class Densities:
    """Those between the bra and the ket in `states`, or of its one state, in PySCF's conventions.

    The orbital `irreps` are a hint. A symmetry is used if the states break it by no more than the
    `negligible` share of their norms.
    """

    def __init__(
        self,
        states: list[Any],
        nelec: tuple[int, int],
        irreps: tuple[int, ...],
        negligible: float,
        distribution: RowDistribution = ALONE,
    ) -> None:
        for sector in _candidates(states[0], nelec, irreps, distribution):
            vectors = [sector.project(state) for state in states]
            pairs = zip(vectors, states, strict=True)
            if all(_left_out(sector, x, state, distribution) <= negligible for x, state in pairs):
                break
        self._sector, self._norb, self._same = sector, len(irreps), len(states) == 1
        self._distribution, self._product = distribution, Product(sector, distribution)
        self._matrices = [self._product.spread(x) for x in vectors]

    @cached_property
    def by_spin(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For α and β, ⟨q† p⟩ and ⟨p† r† s q⟩."""
        beta = self._same_spin(BETA)
        mirrored = self._sector.parity
        return [(beta[0].copy(), beta[1].copy()) if mirrored else self._same_spin(ALPHA), beta]

    def mixed(self) -> np.ndarray:
        """⟨p† r† s q⟩, with p and q for α, and r and s for β."""
        sector, norb = self._sector, self._norb
        if not (sector.alpha.nelec and sector.beta.nelec):
            return np.zeros((norb,) * 4)
        alpha, beta = tables.additions(sector.alpha), tables.additions(sector.beta)
        labels = np.array(sector.alpha.orbsym, np.int64), sector.symmetry, sector.parity
        members = (norb - sector.alpha.nelec + 1) * norb
        longest = tables.round_up(np.diff(beta.starts).max(), tables.LANES)
        room = np.empty((min(thread_limit(), _MOST_PARTIAL_SUMS), 2, members * longest))

        def add(densities: Any, rests: np.ndarray) -> None:
            kernels.fci_opposite_spin_density(densities, rests, alpha, beta, *labels, room)

        sums = self._summed(
            add, 1 + norb**2, self._distribution.families(self._product, self._matrices)
        )
        mixed = sums[1:, 1:].reshape((norb,) * 4).transpose(0, 2, 1, 3)
        return np.ascontiguousarray(mixed + mixed.transpose(2, 3, 0, 1) if sector.parity else mixed)

    def _same_spin(self, spin: int) -> tuple[np.ndarray, np.ndarray]:
        strings, norb = (self._sector.alpha, self._sector.beta)[spin], self._norb
        high, low = np.tril_indices(norb, -1)
        two_body = np.zeros((norb,) * 4)
        if not strings.nelec:
            return np.zeros((norb, norb)), two_body
        size = 2 + 2 * (len(high) if strings.nelec > 1 else norb)
        work = [(tables.families(strings), [self._all_rows(m, spin) for m in self._matrices])]

        def add(densities: Any, families: tables.Families) -> None:
            kernels.fci_same_spin_density(densities, families, thread_limit())

        signed = self._summed(add, size, work)
        signed = signed[2::2] - signed[3::2]
        overlaps = signed[:, 2::2] - signed[:, 3::2]
        if strings.nelec == 1:
            return overlaps.T.copy(), two_body
        two_body[high[:, None], high, low[:, None], low] = overlaps
        two_body = two_body - two_body.transpose(2, 1, 0, 3)
        two_body = two_body - two_body.transpose(0, 3, 2, 1)
        return np.einsum("pqrr->qp", two_body, order="C") / (strings.nelec - 1), two_body

    def _all_rows(self, matrix: Matrix, spin: int) -> Matrix:
        """A row for every string of `spin`, with the columns that this process answers for."""
        product = self._product
        if spin == BETA:
            return product.flipped(matrix, ALPHA)
        return (
            matrix
            if self._distribution.size == 1
            else product.flipped(product.by_beta(matrix), BETA)
        )

    def _summed(
        self, add: Callable[[Any, Any], None], size: int, work: Iterable[tuple[Any, list[Matrix]]]
    ) -> np.ndarray:
        """`work` gives the families to `add`, and the matrices of the states."""
        count = int(np.clip(_BYTES_FOR_SUMS // (8 * size**2), 1, _MOST_PARTIAL_SUMS))
        sums = np.zeros((count, size, size))
        for families, matrices in work:
            (bra, frame), (ket, _) = matrices[0], matrices[-1]
            add((sums, bra, ket, frame, self._same), families)
            del matrices, bra, ket  # before the next block arrives
        total = self._distribution.total(sums.sum(axis=0))
        total /= 2 if self._sector.parity else 1  # see `Product.spread`
        return total + total.T if self._same else total


def _left_out(
    sector: Sector, x: np.ndarray, civec: np.ndarray, distribution: RowDistribution
) -> float:
    """The norm of the rest of a CI vector, as a share of that of its part `x` in the sector."""
    rest = sector.embed(-x, np.array(civec, float).ravel())
    left_out, kept = distribution.total([rest @ rest, x @ x])
    return float(left_out / kept) ** 0.5 if kept else np.inf


def _heaviest_sector(
    alpha: Strings, beta: Strings, civec: np.ndarray, distribution: RowDistribution
) -> Sector:
    """The smallest sector that could hold the vector, going by its largest amplitude."""
    held = distribution.addresses(len(alpha))
    matrix, peak = np.asarray(civec).reshape(len(held), len(beta)), (0.0, 0.0, 0, 0)
    if matrix.size:
        row, j = divmod(int(idamax(matrix.ravel())), len(beta))
        peak = (abs(matrix[row, j]), matrix[row, j], held[row], j)
    _, amplitude, i, j = max(distribution.everyone(peak))
    symmetry = int(alpha.irreps[alpha.address == i][0] ^ beta.irreps[beta.address == j][0])
    if alpha is not beta:
        return distribution.sector(alpha, beta, symmetry, 0)
    mirrored = distribution.total(matrix[held == j, i].sum())
    return distribution.sector(alpha, beta, symmetry, 1 if amplitude * mirrored >= 0 else -1)


def _candidates(
    civec: Any, nelec: tuple[int, int], irreps: tuple[int, ...], distribution: RowDistribution
) -> Iterator[Sector]:
    """Ever larger sectors that hold the heaviest determinant. The last is the whole space."""
    for labels in dict.fromkeys([irreps, (0,) * len(irreps)]):
        alpha, beta = (strings_for(labels, count) for count in nelec)
        yield (sector := _heaviest_sector(alpha, beta, civec, distribution))
        if sector.parity:
            yield distribution.sector(alpha, beta, sector.symmetry, 0)
