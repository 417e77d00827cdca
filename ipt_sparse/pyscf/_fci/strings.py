"""The occupation strings of one spin, grouped by irrep."""

from functools import cached_property, lru_cache
from math import comb, prod

import numpy as np
from pyscf.fci import cistring

MAX_ORBITALS = 62  # a string is held in the bits of one signed integer


def irrep_count(orbsym: tuple[int, ...]) -> int:
    """The order of the group. Irreps are bit patterns, and multiply by exclusive or."""
    return 1 << max(orbsym).bit_length()


def string_counts(norb: int, nelec: tuple[int, int]) -> tuple[int, int]:
    """The shape of the CI matrix."""
    return comb(norb, nelec[0]), comb(norb, nelec[1])


def determinant_count(norb: int, nelec: tuple[int, int]) -> int:
    return prod(string_counts(norb, nelec))


class Strings:
    """All ways to put `nelec` electrons in orbitals of irreps `orbsym`, sorted by irrep.

    The strings of irrep g are numbers `starts[g]` to `starts[g + 1]`; `rank` counts from the
    start of each such block, and `address` is PySCF's number for the string.
    """

    def __init__(self, orbsym: tuple[int, ...], nelec: int) -> None:
        self.orbsym, self.norb, self.nelec = orbsym, len(orbsym), nelec
        bits = np.asarray(cistring.make_strings(range(self.norb), nelec), dtype=np.int64)
        occupied = (bits[:, None] >> np.arange(self.norb)) & 1
        irreps = np.bitwise_xor.reduce(occupied * np.array(orbsym), axis=1)
        self.address = np.argsort(irreps, kind="stable")
        self.bits = bits[self.address]
        self.irreps = irreps[self.address]
        self.occupied = occupied[self.address].astype(float)
        self.sizes = np.bincount(irreps, minlength=irrep_count(orbsym))
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.rank = np.arange(len(bits)) - self.starts[self.irreps]

    def __len__(self) -> int:
        return len(self.bits)

    def block(self, irrep: int) -> slice:
        return slice(self.starts[irrep], self.starts[irrep + 1])

    @cached_property
    def by_orbital(self) -> np.ndarray:
        """`occupied`, with a row for each orbital."""
        return np.ascontiguousarray(self.occupied.T, dtype=np.float32)

    @cached_property
    def excitations(self) -> tuple[np.ndarray, ...]:
        """`(filled, emptied, result, sign)` of each string's single excitations, a row a string.

        Those that put the electron back where it was are included.
        """
        if self.nelec == 0:
            return (np.zeros((1, 0), dtype=int),) * 4
        table = cistring.gen_linkstr_index(range(self.norb), self.nelec)[self.address]
        filled, emptied, result, sign = np.moveaxis(table, 2, 0)
        return filled, emptied, np.argsort(self.address)[result], sign


@lru_cache(maxsize=8)
def strings_for(orbsym: tuple[int, ...], nelec: int) -> Strings:
    return Strings(orbsym, nelec)


def diagonal_factors(
    h1: np.ndarray, eri: np.ndarray, alpha: Strings, beta: Strings
) -> tuple[np.ndarray, np.ndarray]:
    """Thin matrices A and B such that the energy of determinant (I, J) is A[I] · B[J]."""
    a, b, coulomb = alpha.occupied, beta.occupied, np.einsum("pprr->pr", eri)
    same_spin = coulomb - np.einsum("prrp->pr", eri)
    own_a, own_b = (n @ h1.diagonal() + (n @ same_spin * n).sum(axis=1) / 2 for n in (a, b))
    return (
        np.column_stack([a @ coulomb, own_a, np.ones(len(a))]),
        np.column_stack([b, np.ones(len(b)), own_b]),
    )
