"""The compiled product of a spin-restricted Hamiltonian with a vector of one sector."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._services import aligned_zeros, kernels
from . import tables
from .distribution import RowDistribution
from .elements import lattice_hopping
from .frames import Frame, Matrix, frame_for, zero_matrix
from .sector import Sector
from .strings import Strings
from .threads import thread_limit

_THREADED_FROM = 2000  # basis states; below this, waking a thread costs more than it saves
_BAND_ROWS = 384
_COLUMNS_A_THREAD = 512  # which repay waking it twice for a batch of panels
ALPHA, BETA = 0, 1


class Coefficients(NamedTuple):
    """The integrals that act off the diagonal, indexed by the codes of `tables`."""

    alpha: np.ndarray
    beta: np.ndarray
    mixed: np.ndarray


def coefficients(h2e: np.ndarray, alpha: Strings, beta: Strings, dtype: np.dtype) -> Coefficients:
    """Tables for H = Σ h2e[p, q, r, s] E_pq E_rs."""
    p, q = np.tril_indices(alpha.norb)
    packed, hopping = 2 * h2e[p, q][:, p, q], lattice_hopping(h2e)
    packed[np.ix_(p == q, p == q)] = 0
    if hopping is None:
        hopping = np.zeros(h2e.shape[:2])
    else:
        packed[:] = 0
    of_alpha = of_beta = _same_spin_table(h2e, beta.nelec * hopping, alpha.nelec).astype(dtype)
    if beta is not alpha:
        of_beta = _same_spin_table(h2e, alpha.nelec * hopping, beta.nelec).astype(dtype)
    return Coefficients(of_alpha, of_beta, np.kron(packed, [1, -1]).astype(dtype))


def _same_spin_table(h2e: np.ndarray, hopping: np.ndarray, nelec: int) -> np.ndarray:
    """⟨pr|H|qs⟩ between antisymmetric pairs, with the one-electron part shared among them."""
    one_body = np.einsum("pqqs->ps", h2e) + hopping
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


def threads_share_columns(threads: int, rows: int, columns: int) -> bool:
    """Whether rows are too few to share out, and long enough to be cut instead."""
    return rows / _BAND_ROWS < threads and 1 < threads <= columns / _COLUMNS_A_THREAD


class Product:
    """Applies diagonal + off-diagonal integrals + exchange · (off-diagonal S²) in one sector.

    A matrix *by* a spin has a row for each string of that spin which this process holds.
    """

    def __init__(self, sector: Sector, distribution: RowDistribution) -> None:
        self.sector, self.rows, self.spins = sector, sector.rows, (sector.alpha, sector.beta)
        self.distribution = distribution
        self.frames = [
            self.frame(spin, distribution.held(self.spins[spin])) for spin in (ALPHA, BETA)
        ]
        self._lengths = np.zeros(len(sector.alpha), int)
        self._lengths[self.rows.string] = np.diff(self.rows.starts)

    def frame(self, spin: int, rows: np.ndarray) -> Frame:
        return frame_for(self.spins[spin], rows, self.spins[1 - spin].sizes, self.sector.symmetry)

    def apply(
        self,
        x: np.ndarray,
        out: np.ndarray,
        diagonal: np.ndarray,
        integrals: Coefficients | None,
        exchange: float,
    ) -> None:
        """Off-diagonal terms are summed in the precision of `x`; `out` is always double."""
        sector, threads, matrix = self.sector, self.threads(), self.spread(x)
        total = zero_matrix(matrix.frame, x.dtype)
        if integrals is not None and not sector.parity:
            self.add_transpose(total, self._alpha_term(matrix, integrals), BETA, 1)
        self._add_opposite_spin(total, matrix, integrals, exchange)
        if sector.parity and not sector.symmetry:
            kernels.fci_keep_triangle(self.rows, total, threads)
        if integrals is not None:
            self._add_same_spin(total, matrix, BETA, integrals)
        del matrix
        if sector.parity:  # the α term is the mirror image of the β term
            self.add_transpose(total, total, ALPHA, sector.parity)
        kernels.fci_collect(out, self.rows, total, diagonal, x, threads)

    def spread(self, x: np.ndarray) -> Matrix:
        """The CI matrix by α; with spin-flip symmetry, √2 times that."""
        matrix = zero_matrix(self.frames[ALPHA], x.dtype)
        kernels.fci_spread(x, self.rows, matrix, self.threads())
        if self.sector.parity:
            self.add_transpose(matrix, matrix, ALPHA, self.sector.parity)
        return matrix

    def by_beta(self, matrix: Matrix) -> Matrix:
        transpose = zero_matrix(self.frames[BETA], matrix.values.dtype)
        self.add_transpose(transpose, matrix, ALPHA, 1)
        return transpose

    def flipped(self, matrix: Matrix, spin: int) -> Matrix:
        """The rows of a matrix by `spin`, as columns."""
        flipped = zero_matrix(self._flipped[spin], matrix.values.dtype)
        kernels.fci_flip(flipped, matrix, self.sector.symmetry, self.threads())
        return flipped

    def add_transpose(self, total: Matrix, matrix: Matrix, spin: int, sign: int) -> None:
        """`matrix` is by `spin`, and may be `total` itself."""
        self.distribution.add_transpose(self, total, matrix, spin, sign)

    @cached_property
    def _flipped(self) -> list[Frame]:
        return [
            frame_for(other, np.arange(len(other)), frame.heights, self.sector.symmetry)
            for other, frame in zip(self.spins[::-1], self.frames, strict=True)
        ]

    def _alpha_term(self, matrix: Matrix, integrals: Coefficients) -> Matrix:
        transpose = self.by_beta(matrix)
        total = zero_matrix(transpose.frame, matrix.values.dtype)
        self._add_same_spin(total, transpose, ALPHA, integrals)
        return total

    def _add_same_spin(self, total: Matrix, matrix: Matrix, spin: int, integrals: Any) -> None:
        operator = tables.family_sums(self.spins[spin]), integrals[spin]
        panels = self._panels(matrix)
        kernels.fci_same_spin(total.values, matrix, self.sector.symmetry, *operator, panels)

    def _add_opposite_spin(
        self, total: Matrix, matrix: Matrix, integrals: Coefficients | None, exchange: float
    ) -> None:
        mixes = integrals is not None and integrals.mixed.any()
        if not (mixes or exchange):
            return
        sector, beta = self.sector, self.sector.beta
        targets = (
            sector.symmetry,
            self._lengths,
            self._edges(),
            self.distribution.links(sector.alpha),
        )
        by_columns = threads_share_columns(self.threads(), len(self.rows.string), beta.sizes.max())
        for rows in self._sources(matrix):
            if integrals is not None and mixes:
                operator = tables.single_sums(beta), beta.by_orbital, beta.starts, integrals.mixed
                plan = self._cuts, bool(by_columns), self._panels(matrix)
                kernels.fci_opposite_spin(total, rows, targets, operator, *plan)
            if exchange:
                swaps = tables.links(beta), beta.rank
                kernels.fci_exchange_spins(total, rows, targets, *swaps, float(exchange))
            del rows  # before the next block arrives

    @cached_property
    def _cuts(self) -> np.ndarray:
        """The strings at which a new band of rows begins."""
        rows = self.rows
        blocks = np.split(rows.string, np.flatnonzero(np.diff(rows.irrep)) + 1)
        bands = (np.array_split(block, len(block) // _BAND_ROWS + 1)[1:] for block in blocks)
        return np.array([band[0] for later in bands for band in later], np.int64)

    def _sources(self, matrix: Matrix) -> Iterable[Matrix]:
        # Start vectors have few rows. Corrections, which come in single precision, have all.
        yield matrix.without_zero_rows() if matrix.values.dtype == float else matrix
        yield from self.distribution.linked_rows(self, matrix)

    def threads(self) -> int:
        return thread_limit() if self.rows.starts[-1] >= _THREADED_FROM else 1

    def _edges(self) -> np.ndarray:
        """The first string of each thread, so that all have about as many basis states."""
        starts, threads = self.rows.starts, self.threads()
        if threads == 1:
            return np.array([0, len(self.sector.alpha)])
        rows = starts.searchsorted(starts[-1] * np.arange(threads + 1) // threads)
        return np.append(self.rows.string, len(self.sector.alpha))[rows]

    def _panels(self, matrix: Matrix) -> np.ndarray:
        """Room for two for each thread."""
        frame, dtype, count = matrix.frame, matrix.values.dtype, 2 * self.threads()
        size = kernels.fci_panel_width(dtype.itemsize, len(frame.at)) * frame.strides.max()
        return aligned_zeros(count * size, dtype).reshape(count, size)
