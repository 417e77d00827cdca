"""The rows of a sum of products, for any set of product states. Nothing here depends on n."""

from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backends.threads import in_threads
from .._native import has_kernels
from .._types import HostArray, RowArray
from . import kernels, plain_kernels
from .moves import Moves

# Multiplying by this odd number spreads consecutive row numbers over all the bits of a key.
_SCRAMBLE = 0x9E3779B97F4A7C15
# The entries, zeros included, that a kernel looks at in one call.
PIECE = 1 << 17


@dataclass(frozen=True)
class States:
    """Product states: `occupations` of shape (sites, states), and a key for each."""

    occupations: RowArray
    keys: RowArray

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, chosen: RowArray) -> "States":
        return States(self.occupations.take(chosen, axis=1), self.keys[chosen])

    def distinct(self) -> "States":
        """Each state once, in the order of first occurrence."""
        return self[np.sort(np.unique(self.keys, return_index=True)[1])]

    @classmethod
    def joined(cls, parts: list["States"]) -> "States":
        return cls(np.hstack([p.occupations for p in parts]), np.hstack([p.keys for p in parts]))


class Entries(NamedTuple):
    """For each row its number of entries; for each of those its move, column and value."""

    lengths: RowArray
    moves: RowArray
    columns: RowArray
    values: RowArray

    @property
    def owners(self) -> RowArray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)


class TooManyEntries(MemoryError):
    """A matrix would break the limit that was set for it."""


class Space:
    """The product states of some sites, and an operator's `moves` between them.

    Up to 2^64 states all have different keys. Beyond, two of m share one with a chance of about
    m^2 / 2^65.
    """

    def __init__(self, moves: Moves) -> None:
        self.moves, self.dtype = moves, moves.tables.dtype
        self.dims = dims = moves.dims.tolist()
        self.n, self.steps = prod(dims), moves.steps()
        self.level_type = np.min_scalar_type(max(dims) - 1)
        self._weights = np.random.default_rng(0).integers(2**64, size=len(dims), dtype=np.uint64)
        if self.n <= 2**64:
            self._weights = self.strides * np.uint64(_SCRAMBLE)

    @property
    def kernels(self) -> Any:
        return kernels if has_kernels() else plain_kernels

    @property
    def strides(self) -> HostArray:
        return np.cumprod(np.array([1, *self.dims[:0:-1]], np.uint64))[::-1].copy()

    def states(self, occupations: RowArray) -> States:
        """From an array of shape (states, sites)."""
        by_site = np.ascontiguousarray(occupations.T, self.level_type)
        return States(by_site, self.kernels.keys_of(by_site, self._weights))

    def numbered(self, rows: RowArray) -> States:
        """The states with these row numbers."""
        occupations = np.empty((len(self.dims), len(rows)), self.level_type)
        rest = rows = rows.astype(np.uint64)
        for site in reversed(range(len(self.dims))):
            rest, occupations[site] = np.divmod(rest, np.uint64(self.dims[site]))
        return States(occupations, rows * np.uint64(_SCRAMBLE))

    def consecutive(self, first: int, end: int) -> RowArray:
        """The occupations of a range of rows."""
        occupations = np.empty((len(self.dims), end - first), self.level_type)
        self.kernels.decode(self.moves.dims, first, occupations)
        return occupations

    def discs(self, occupations: RowArray, radii: bool = True) -> tuple[RowArray, RowArray]:
        """The centres of the Gershgorin discs and, if asked for, their radii."""
        count = occupations.shape[1]
        diagonal, radius = np.empty(count, self.dtype), np.empty(count)
        used = self.moves.size if radii else 1
        self.kernels.discs(self.moves, used, occupations, diagonal, radius)
        return diagonal, radius

    def levels(self, states: States) -> RowArray:
        """The diagonal entries of a Hermitian operator."""
        return np.ascontiguousarray(self.discs(states.occupations, radii=False)[0].real)

    def moved(self, states: States, sources: RowArray, moves: RowArray) -> States:
        occupations = states.occupations.take(sources, axis=1)
        self.kernels.apply_moves(self.moves, moves, occupations)
        return self.states(occupations.T)

    def entries(self, states: States, least: RowArray, most_entries: float = np.inf) -> Entries:
        """Those over `least` in the rows of `states`. Their columns are keys."""
        arrays = self._weights, None, np.ascontiguousarray(least, float)
        return Entries(*self._collect(states, arrays, lambda *own: map(np.copy, own), most_entries))

    def strip(self, occupations: RowArray, rows: RowArray) -> Any:
        """The CSR rows of states with these row numbers."""
        states = States(occupations, rows.astype(np.uint64))
        return self._matrix(states, self.strides, None, self.n, np.inf)

    def restricted_to(self, states: States, most_entries: float = np.inf) -> Any:
        """The CSR matrix on the rows and columns of distinct `states`."""
        table = self.kernels.hash_table(states.keys)
        return self._matrix(states, self._weights, table, len(states), most_entries)

    def bucket_residuals(self, states: States, *arrays: RowArray) -> tuple[RowArray, ...]:
        """See the kernel of this name."""
        own = self.moves, states.occupations, states.keys, self._weights
        return self.kernels.bucket_residuals(*own, *arrays)  # type: ignore[no-any-return]

    def levels_reached(self, states: States) -> RowArray:
        """The diagonal entry to which each move takes each state, where its entry is not zero."""
        levels, reached = self.levels(states), np.zeros((len(states), self.moves.size))
        arrays = levels, np.ones((len(states), 1), self.dtype), np.zeros(1)

        # This kernel visits only the terms that a move changes, however many sites there are.
        def from_state(state: int) -> None:
            starts = np.full(self.moves.size, state)
            _, moves, found, _ = self.bucket_residuals(states, *arrays, starts, starts + 1)
            reached[state, moves] = found

        in_threads(from_state, len(states))
        return reached

    def _matrix(
        self, states: States, weights: HostArray, table: Any, width: int, most_entries: float
    ) -> Any:
        index = np.int32 if max(width, len(states) * self.moves.size) < 2**31 else np.int64

        def kept(lengths: RowArray, _: RowArray, columns: RowArray, values: RowArray) -> Any:
            return lengths, columns.astype(index), values.copy()

        arrays = weights, table, np.zeros(len(states))
        lengths, columns, values = self._collect(states, arrays, kept, most_entries)
        matrix = sp.csr_array((len(states), width), dtype=self.dtype)
        matrix.data, matrix.indices = values, columns
        matrix.indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(index)
        return matrix

    def _collect(
        self, states: States, arrays: tuple[Any, ...], keep: Any, most_entries: float
    ) -> list[RowArray]:
        """What `keep` makes of the output of the kernel `entries`, for all of `states`.

        It has to copy, or the kernel's room for the most entries that there could be would stay.
        """
        height, total = max(PIECE // self.moves.size, 1), 0

        def piece(number: int) -> Any:
            nonlocal total
            rows = number * height, min(height, len(states) - number * height)
            found = self.kernels.entries(
                self.moves, states.occupations, states.keys, *arrays, *rows
            )
            total += len(found[-1])
            if total > most_entries:
                raise TooManyEntries
            return tuple(keep(*found))

        pieces = in_threads(piece, max(1, -(-len(states) // height)))
        return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
