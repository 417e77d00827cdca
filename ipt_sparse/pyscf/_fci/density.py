"""The two-particle density matrix, using the symmetry of the state.

Once the product is fast, this is what CASSCF spends most of its time on.
"""

from collections.abc import Iterator

import numpy as np

from ..._services import run_chunks, serial_blas
from . import kernels, tables
from .product import Layout, thread_limit, work_matrices
from .sector import Sector
from .strings import strings_for

_PARTIAL_SUMS = 16  # fixed, so that the result does not depend on the number of threads
_BATCH = 600  # determinants for each call of BLAS
_ROUNDING = 1e-14


def excitation_products(
    civec: np.ndarray, nelec: tuple[int, int], irreps: tuple[int, ...]
) -> np.ndarray:
    """⟨E_pq E_rs⟩. The orbital `irreps` are a hint, used only if the state has that symmetry."""
    for sector in _candidates(civec.ravel(), nelec, irreps):
        x = sector.project(civec)
        if not abs(sector.embed(x) - civec.ravel()).max() > _ROUNDING * abs(x).max(initial=0):
            break
    matrices = work_matrices(sector, x.dtype)
    run_chunks(kernels.spread, 1, 1, x, sector.rows, matrices[0], matrices[-1])
    norb, labels = len(irreps), np.array(sector.alpha.orbsym)
    of_pairs = (labels[:, None] ^ labels).ravel()
    products = np.zeros((norb**2, norb**2))
    with serial_blas():
        for irrep in np.unique(of_pairs):
            chosen = of_pairs == irrep
            products[np.ix_(chosen, chosen)] = _overlaps(sector, matrices[0], int(irrep), chosen)
    return np.ascontiguousarray(products.reshape((norb,) * 4).transpose(1, 0, 2, 3))


def _candidates(
    civec: np.ndarray, nelec: tuple[int, int], irreps: tuple[int, ...]
) -> Iterator[Sector]:
    """Ever larger sectors that hold the heaviest determinant. The last is the whole space."""
    for labels in dict.fromkeys([irreps, (0,) * len(irreps)]):
        alpha, beta = (strings_for(labels, count) for count in nelec)
        i, j = divmod(int(abs(civec).argmax()), len(beta))
        symmetry = int(alpha.irreps[alpha.address == i][0] ^ beta.irreps[beta.address == j][0])
        if alpha is beta:
            alike = civec[i * len(beta) + j] * civec[j * len(beta) + i] >= 0
            yield Sector(alpha, beta, symmetry, 1 if alike else -1)
        yield Sector(alpha, beta, symmetry, 0)


def _overlaps(
    sector: Sector, by_alpha: tuple[np.ndarray, Layout], irrep: int, chosen: np.ndarray
) -> np.ndarray:
    """The scalar products of the vectors E_pq·C, for the chosen pairs, which have this irrep."""
    rows = Sector(sector.alpha, sector.beta, sector.symmetry ^ irrep, sector.parity).rows
    links = (tables.links(sector.alpha), tables.links(sector.beta))
    count, place = np.count_nonzero(chosen), np.cumsum(chosen) - 1
    edges = np.append(
        np.flatnonzero(np.diff(rows.starts[:-1] // _BATCH, prepend=-1)), len(rows.rank)
    )
    sums = np.zeros((_PARTIAL_SUMS, count, count))

    def add_batches(first: int, last: int) -> None:
        for chunk in range(first, last):
            for batch in range(chunk, len(edges) - 1, _PARTIAL_SUMS):
                start, end = edges[batch : batch + 2]
                excited = np.zeros((count, rows.starts[end] - rows.starts[start]))
                kernels.excite(excited, start, end, rows, by_alpha, links, irrep, place)
                sums[chunk] += excited @ excited.T

    if thread_limit() > 1:
        run_chunks(add_batches, _PARTIAL_SUMS)
    else:
        add_batches(0, _PARTIAL_SUMS)
    return sums.sum(axis=0)
