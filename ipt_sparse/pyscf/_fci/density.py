"""Density matrices, using the symmetry of the states.

Once the product is fast, this is what CASSCF spends most of its time on.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._services import run_chunks
from . import density_kernels, tables
from .product import ALPHA, Product, thread_limit
from .sector import Sector, heaviest_sector, sector_for
from .strings import strings_for

# The partial sums do not depend on the number of threads, so that the result does not.
_MOST_PARTIAL_SUMS, _BYTES_FOR_SUMS = 8, 1 << 26


class Densities:
    """Those between the bra and the ket in `states`, or of its one state, in PySCF's conventions.

    The orbital `irreps` are a hint. A symmetry is used if the states break it by no more than the
    `negligible` share of their norms.
    """

    def __init__(
        self, states: list[Any], nelec: tuple[int, int], irreps: tuple[int, ...], negligible: float
    ) -> None:
        for sector in _candidates(states[0], nelec, irreps):
            vectors: list[Any] = [sector.whole_of(state, negligible) for state in states]
            if all(x is not None for x in vectors):
                break
        self._sector, self._norb, self._same = sector, len(irreps), len(states) == 1
        product = Product(sector)
        by_alpha = [product.spread(x) for x in vectors]
        self._matrices = [
            [m] if sector.parity else [m, product.flipped(m, ALPHA)] for m in by_alpha
        ]

    @cached_property
    def by_spin(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For α and β, ⟨q† p⟩ and ⟨p† r† s q⟩."""
        alpha = self._same_spin(0)
        return [
            alpha,
            (alpha[0].copy(), alpha[1].copy()) if self._sector.parity else self._same_spin(1),
        ]

    def mixed(self) -> np.ndarray:
        """⟨p† r† s q⟩, with p and q for α, and r and s for β."""
        sector, norb = self._sector, self._norb
        if not (sector.alpha.nelec and sector.beta.nelec):
            return np.zeros((norb,) * 4)
        additions = (tables.additions(sector.alpha), tables.additions(sector.beta))
        labels = (np.array(sector.alpha.orbsym), sector.symmetry, sector.parity)
        sums = self._summed(density_kernels.opposite_spin, 1 + norb**2, 0, additions, labels)
        mixed = sums[1:, 1:].reshape((norb,) * 4).transpose(0, 2, 1, 3)
        return np.ascontiguousarray(mixed + mixed.transpose(2, 3, 0, 1) if sector.parity else mixed)

    def _same_spin(self, spin: int) -> tuple[np.ndarray, np.ndarray]:
        strings, norb = (self._sector.alpha, self._sector.beta)[spin], self._norb
        high, low = np.tril_indices(norb, -1)
        two_body = np.zeros((norb,) * 4)
        if not strings.nelec:
            return np.zeros((norb, norb)), two_body
        size = 2 + 2 * (len(high) if strings.nelec > 1 else norb)
        signed = self._summed(density_kernels.same_spin, size, spin, tables.families(strings))
        signed = signed[2::2] - signed[3::2]
        overlaps = signed[:, 2::2] - signed[:, 3::2]
        if strings.nelec == 1:
            return overlaps.T.copy(), two_body
        two_body[high[:, None], high, low[:, None], low] = overlaps
        two_body = two_body - two_body.transpose(2, 1, 0, 3)
        two_body = two_body - two_body.transpose(0, 3, 2, 1)
        return np.einsum("pqrr->qp", two_body, order="C") / (strings.nelec - 1), two_body

    def _summed(self, kernel: Any, size: int, spin: int, *arguments: Any) -> np.ndarray:
        (bra, layout), (ket, _) = (self._matrices[side][spin] for side in (0, -1))
        count = int(np.clip(_BYTES_FOR_SUMS // (8 * size**2), 1, _MOST_PARTIAL_SUMS))
        sums = np.zeros((count, size, size))
        arguments = (sums, (bra, ket), layout, *arguments, self._same)
        if thread_limit() > 1:
            run_chunks(kernel, count, *arguments)
        else:
            kernel(0, count, *arguments)
        total = sums.sum(axis=0) / (2 if self._sector.parity else 1)  # see `kernels.spread`
        return total + total.T if self._same else total


def _candidates(civec: Any, nelec: tuple[int, int], irreps: tuple[int, ...]) -> Iterator[Sector]:
    """Ever larger sectors that hold the heaviest determinant. The last is the whole space."""
    for labels in dict.fromkeys([irreps, (0,) * len(irreps)]):
        sector = heaviest_sector(
            strings_for(labels, nelec[0]), strings_for(labels, nelec[1]), civec
        )
        yield sector
        if sector.parity:
            yield sector_for(sector.alpha, sector.beta, sector.symmetry, 0)
