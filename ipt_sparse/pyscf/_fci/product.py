"""The compiled product of a spin-restricted Hamiltonian with a vector of one sector."""

from typing import NamedTuple

import numpy as np
from pyscf import lib

from ..._services import run_chunks, thread_count
from . import kernels, tables
from .sector import Sector
from .strings import Strings

_THREADED_FROM = 8000  # basis states; below this, waking a thread costs more than it saves
_CACHE_LINE = 64


class Layout(NamedTuple):
    """Where the block of each row irrep lies in a work array, and the length of its rows."""

    offsets: np.ndarray
    strides: np.ndarray


class Coefficients(NamedTuple):
    """The integrals that act off the diagonal, indexed by the codes of `tables`."""

    alpha: np.ndarray
    beta: np.ndarray
    mixed: np.ndarray


def coefficients(h2e: np.ndarray, alpha: Strings, beta: Strings, dtype: np.dtype) -> Coefficients:
    """Tables for H = Σ h2e[p, q, r, s] E_pq E_rs."""
    of_alpha = _same_spin_table(h2e, alpha.nelec).astype(dtype)
    of_beta = of_alpha if beta is alpha else _same_spin_table(h2e, beta.nelec).astype(dtype)
    p, q = np.tril_indices(alpha.norb)
    packed = 2 * h2e[p, q][:, p, q]
    packed[np.ix_(p == q, p == q)] = 0
    pairs = tables.pairs(alpha.orbsym)
    mixed = np.zeros((2 * len(pairs.terms), len(pairs.terms)), dtype=dtype)
    mixed[np.ix_(2 * pairs.place, pairs.place)] = packed
    mixed[1::2] = -mixed[::2]
    return Coefficients(of_alpha, of_beta, mixed)


def _same_spin_table(h2e: np.ndarray, nelec: int) -> np.ndarray:
    """⟨pr|H|qs⟩ between antisymmetric pairs, with the one-electron part shared among them."""
    one_body = np.einsum("pqqs->ps", h2e)
    if nelec < 2:
        couplings = one_body * nelec
    else:
        shared = np.multiply.outer(one_body, np.eye(len(h2e))) / (nelec - 1)
        two_body = 2 * h2e + shared + shared.transpose(2, 3, 0, 1)
        high, low = np.tril_indices(len(h2e), -1)
        between = two_body[high, :, low]
        couplings = between[:, high, low] - between[:, low, high]
    np.fill_diagonal(couplings, 0)
    return np.kron(np.pad(couplings, (1, 0)), [[1, -1], [-1, 1]])


def _layout(rows: Strings, columns: Strings, symmetry: int) -> Layout:
    strides = tables.round_up(columns.sizes[np.arange(len(rows.sizes)) ^ symmetry], tables.LANES)
    return Layout(np.concatenate([[0], np.cumsum(rows.sizes * strides)]), strides)


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros(size + _CACHE_LINE, dtype=dtype)
    start = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[start : start + size]


def work_matrices(sector: Sector, dtype: np.dtype) -> list[tuple[np.ndarray, Layout]]:
    """Zeros for a CI matrix, and for its transpose unless spin-flip symmetry makes them one."""
    spins = (sector.alpha, sector.beta)
    orders = [spins] if sector.parity else [spins, spins[::-1]]
    layouts = [_layout(*order, sector.symmetry) for order in orders]
    return [(_aligned_zeros(layout.offsets[-1], dtype), layout) for layout in layouts]


def thread_limit() -> int:
    """PySCF's setting counts too, so that `solver.threads` and `lib.num_threads` are obeyed."""
    return int(min(thread_count(), lib.num_threads()))


class Product:
    """Applies diagonal + off-diagonal integrals + exchange · (off-diagonal S²) in one sector."""

    def __init__(self, sector: Sector) -> None:
        alpha, beta = sector.alpha, sector.beta
        self.sector, self.rows = sector, sector.rows
        self.families = [tables.families(alpha), tables.families(beta)]
        self.tables = (tables.links(alpha), tables.pairs(alpha.orbsym), tables.gathers(beta))
        self.threaded = sector.size >= _THREADED_FROM

    def apply(
        self,
        x: np.ndarray,
        out: np.ndarray,
        diagonal: np.ndarray,
        integrals: Coefficients | None,
        exchange: float,
    ) -> None:
        """Off-diagonal terms are summed in the precision of `x`; `out` is always double."""
        chunks = thread_limit() if self.threaded else 1
        sources, sums = (work_matrices(self.sector, x.dtype) for _ in range(2))
        run_chunks(kernels.spread, chunks, chunks, x, self.rows, sources[0], sources[-1])
        mixed = np.zeros((0, 0), dtype=x.dtype)
        if integrals is not None:
            mixed = integrals.mixed
            for spin, (source, layout) in enumerate(sources):
                args = (source, sums[spin][0], layout, self.families[spin], integrals[spin])
                run_chunks(kernels.same_spin, chunks, chunks, *args)
        scratch = self._scratch(chunks, x.dtype)
        mixing = (out, self.rows, sources[0], self.tables, mixed, float(exchange), scratch)
        run_chunks(kernels.opposite_spin, chunks, chunks, *mixing)
        run_chunks(kernels.collect, chunks, chunks, out, self.rows, sums[0], sums[-1], diagonal, x)

    def _scratch(self, chunks: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """For each thread, the intermediate and one row of the result."""
        longest_row = tables.round_up(self.sector.beta.sizes, tables.LANES).max()
        sizes = (self.tables[2].offsets.max(), longest_row)
        return tuple(_aligned_zeros(chunks * size, dtype).reshape(chunks, size) for size in sizes)
