"""Exact matrix elements between chosen determinants, which cost no product."""

import ctypes
from functools import lru_cache
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci import cistring, spin_op
from scipy import sparse

from .strings import Strings

_STORED_UP_TO = 20_000  # determinants, for which S² takes a few megabytes


def hamiltonian_couplings(
    one_body: list[np.ndarray], two_body: list[np.ndarray], alpha: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    """A Hermitian H off its diagonal, between the determinants with bit strings `alpha` and `beta`.

    The integrals are [h1] and [eri], or [α, β] and [αα, αβ, ββ], unpacked. This is the routine
    behind PySCF's `pspace`, which does not let its caller choose the determinants.
    """
    if np.iscomplexobj(one_body[0]) or np.iscomplexobj(two_body[0]):
        real, imaginary = (
            _lower_triangle([part(h) for h in one_body], [part(g) for g in two_body], alpha, beta)
            for part in (np.real, np.imag)
        )
        return real + real.T + 1j * (imaginary - imaginary.T)
    lower = _lower_triangle(one_body, two_body, alpha, beta)
    return lower + lower.T


def _lower_triangle(
    one_body: list[Any], two_body: list[Any], alpha: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    restricted = len(one_body) == 1
    fill = cistring.libfci.FCIpspace_h0tril if restricted else cistring.libfci.FCIpspace_h0tril_uhf
    lower = np.zeros((len(alpha), len(alpha)))
    arrays: list[Any] = [np.ascontiguousarray(a, dtype=float) for a in (*one_body, *two_body)]
    arrays += [np.ascontiguousarray(bits, dtype=np.int64) for bits in (alpha, beta)]
    pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (lower, *arrays)]
    # OpenMP workers would go on spinning, on the cores that the next product needs.
    with lib.with_omp_threads(1 if lib.num_threads() > 1 else None):
        fill(*pointers, ctypes.c_int(len(one_body[0])), ctypes.c_int(len(alpha)))
    return lower


def spin_square_columns(
    alpha: np.ndarray, beta: np.ndarray, norb: int, diagonal: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Whole columns of S² for these determinants, with `diagonal` in place of its own.

    Rows are the determinants that the columns reach; those of the given ones come second.
    """
    on_alpha, on_beta = ((bits[:, None] >> np.arange(norb)) & 1 for bits in (alpha, beta))
    column, p, q = np.nonzero((on_alpha > on_beta)[:, :, None] & (on_beta > on_alpha)[:, None, :])
    passed = np.cumsum(on_alpha + on_beta, axis=1)
    between = passed[column, np.maximum(p, q) - 1] - passed[column, np.minimum(p, q)]
    swap = 1 << p | 1 << q
    labels = [
        np.unique(np.append(bits, bits[column] ^ swap), return_inverse=True)[1]
        for bits in (alpha, beta)
    ]
    rows = np.unique(labels[0] * len(labels[1]) + labels[1], return_inverse=True)[1]
    values = np.append(diagonal, np.where(between % 2, 1.0, -1.0))
    columns = np.append(np.arange(len(alpha)), column)
    return sparse.csr_array((values, (rows, columns))), rows[: len(alpha)]


def plain_spin_square(civec: np.ndarray, norb: int, nelec: tuple[int, int]) -> np.ndarray:
    """S² times a flat CI vector. On a small one, PySCF's routine takes ten times as long as H."""
    if civec.size > _STORED_UP_TO:
        return spin_op.contract_ss(civec, norb, nelec).ravel()
    return _spin_square_matrix(norb, nelec) @ civec


@lru_cache(maxsize=2)
def _spin_square_matrix(norb: int, nelec: tuple[int, int]) -> sparse.csr_array:
    strings = (np.asarray(cistring.make_strings(range(norb), n), np.int64) for n in nelec)
    alpha, beta = (bits.ravel() for bits in np.meshgrid(*strings, indexing="ij"))
    lone_beta = (((beta & ~alpha)[:, None] >> np.arange(norb)) & 1).sum(axis=1)
    spin = (nelec[0] - nelec[1]) / 2
    return spin_square_columns(alpha, beta, norb, spin * (spin + 1) + lone_beta)[0]


def lattice_hopping(h2e: np.ndarray) -> np.ndarray | None:
    """The one-electron integrals that `h2e` has absorbed, if nothing else moves an electron.

    That is so for lattice models on their sites. Each electron of the other spin then adds this
    matrix to the hopping, and the term that moves both spins at once falls away.
    """
    unit = np.eye(len(h2e))
    hopping = h2e[0, 0] * (1 - unit)
    absorbed = np.multiply.outer(unit, hopping)
    rest = h2e - absorbed - absorbed.transpose(2, 3, 0, 1)
    return (
        None
        if np.count_nonzero(rest) > np.count_nonzero(np.einsum("pprr->pr", rest))
        else 2 * hopping
    )


def one_body_matrix(matrix: np.ndarray, strings: Strings) -> sparse.csr_array:
    """Σ matrix[p, q] E_pq between the strings of one spin."""
    filled, emptied, result, sign = strings.excitations
    values = matrix[filled, emptied] * sign
    kept = np.nonzero(values)
    return sparse.csr_array((values[kept], (result[kept], kept[0])), shape=(len(strings),) * 2)
