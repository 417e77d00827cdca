"""True residuals over the whole product space, without storing the rows outside the basis.

Those rows outnumber the basis a hundred times. So all states are put in classes by a few *digits*:
random sums of their occupations, modulo the number of levels. A move adds a fixed amount to each
digit. Each class of rows is therefore reached from one class of the basis for each move, and can be
summed up by itself, in cache.
"""

from copy import deepcopy
from dataclasses import dataclass
from itertools import cycle, islice
from math import prod
from typing import NamedTuple

import numpy as np

from .._backends.threads import in_threads
from .._product.space import PIECE, Space, States
from .._types import HostArray, RowArray

# A move is evaluated on at least about this many states at a time.
_RUN = 48
# The digits that are tried; those that fail to split the basis are dropped.
_TRIES = 40
# This many classes are a sample of the rows outside.
_SAMPLE = 8


class _Rows(NamedTuple):
    """Rows, each reached by one of `moves` from one of `sources` in the basis."""

    sources: RowArray
    moves: RowArray
    levels: RowArray
    residuals: RowArray

    def taken(self, chosen: RowArray | slice) -> "_Rows":
        return _Rows(*(array[chosen] for array in self))


@dataclass
class Residuals:
    """For each vector: the norm of its residual, that of the part outside the basis, and the
    second-order shift that this part stands for."""

    norms: HostArray
    outside: HostArray
    corrections: HostArray


class ResidualPass:
    """For the columns of `vectors`, which have a row for each state of `basis`."""

    def __init__(
        self, space: Space, basis: States, levels: RowArray, vectors: RowArray, values: HostArray
    ) -> None:
        self._space, self._values = space, values
        classes = self._classify(basis)
        order = np.argsort(classes, kind="stable")
        self._basis, self._levels = basis[order], levels[order]
        self._vectors = np.ascontiguousarray(vectors[order], space.dtype)
        self._count = prod(self._bases)
        self._starts = np.searchsorted(classes[order], np.arange(self._count + 1))
        chosen = np.random.default_rng(0).permutation(self._count)[:_SAMPLE].tolist()
        # Copies, which let go of the kernel's room for the most rows that there could have been.
        sample = in_threads(lambda i: deepcopy(self._rows_of_class(chosen[i])), len(chosen))
        self._sample = dict(zip(chosen, sample, strict=True))
        self._strong: list[_Rows] = []

    def _classify(self, basis: States) -> RowArray:
        space, rng = self._space, np.random.default_rng(0)
        dims, classes = np.array(space.dims), np.zeros(len(basis), np.int64)
        crowd, wanted = float(len(basis)), max(PIECE / space.moves.size, _RUN)
        self._bases: list[int] = []
        self._move_digits: list[HostArray] = []
        for base in islice(cycle(sorted(set(space.dims) - {1})), _TRIES):
            if crowd < wanted * base**0.5:
                continue
            weights = rng.integers(base, size=len(dims)) * (dims % base == 0)
            digits = sum(basis.occupations[site] * weights[[site]] for site in weights.nonzero()[0])
            finer = classes * base + digits % base
            smaller = (np.unique(finer, return_counts=True)[1] ** 2.0).sum() / len(basis)
            if smaller * base**0.5 < crowd:
                classes, crowd = finer, smaller
                self._bases.append(base)
                self._move_digits.append(space.steps @ weights % base)
        return classes

    def _rows_of_class(self, number: int) -> tuple[_Rows, _Rows]:
        """Those in the basis, and those outside it."""
        sources, place = np.zeros(self._space.moves.size, np.int64), self._count
        for base, steps in zip(self._bases, self._move_digits, strict=True):
            place //= base
            sources += (number // place - steps) % base * place
        starts, ends = self._starts[sources], self._starts[sources + 1]
        arrays = self._levels, self._vectors, self._values, starts, ends
        rows, inside = (
            _Rows(*self._space.bucket_residuals(self._basis, *arrays)),
            ends[0] - starts[0],
        )
        return rows.taken(slice(inside)), rows.taken(slice(inside, None))

    def cutoffs(self, allowed: float) -> tuple[HostArray, float]:
        """From the sample: for each vector, the |r|^2 under which entries add up to `allowed`^2.

        Also returns about how many rows have a larger entry.
        """
        squares = abs(np.vstack([outside.residuals for _, outside in self._sample.values()])) ** 2
        scale = self._count / len(self._sample)
        ordered = np.sort(np.vstack([np.zeros(squares.shape[1]), squares]).T.copy(), axis=1)
        fitting = (scale * np.cumsum(ordered, axis=1) <= allowed**2).sum(axis=1)
        # The next entry stands for others of its size that the sample has missed.
        last = np.minimum(fitting, len(squares))
        cutoffs = np.nextafter(ordered[np.arange(len(ordered)), last], 0)
        cutoffs[fitting > len(squares)] = allowed**2 / (scale * _SAMPLE)
        return cutoffs, scale * np.count_nonzero((squares > cutoffs).any(axis=1))

    def run(self, cutoffs: HostArray) -> Residuals:
        """Sum over all the rows, and keep those that have an entry over `cutoffs` for `leaks`."""
        kernels = self._space.kernels

        def sum_up(number: int) -> tuple[HostArray, _Rows]:
            inside, outside = self._sample.get(number) or self._rows_of_class(number)
            within = kernels.second_order(inside.levels, inside.residuals, self._values, cutoffs)[0]
            *sums, strong = kernels.second_order(
                outside.levels, outside.residuals, self._values, cutoffs
            )
            return np.stack([within, *sums]), outside.taken(strong)

        sums, strong = zip(*in_threads(sum_up, self._count), strict=True)
        self._strong, self._cutoffs = list(strong), cutoffs
        inside, outside, corrections = np.sum(sums, axis=0)
        return Residuals(np.sqrt(inside + outside), np.sqrt(outside), corrections)

    def leaks(self, columns: HostArray) -> tuple[States, RowArray, float]:
        """The rows that `run` kept for these columns, their largest entries, and a floor."""
        rows = _Rows(*map(np.concatenate, zip(*self._strong, strict=True)))
        sizes = abs(rows.residuals[:, columns])
        cutoffs = np.sqrt(self._cutoffs[columns]) * (1 - 1e-12)
        needed = np.flatnonzero((sizes > cutoffs).any(axis=1))
        states = self._space.moved(self._basis, rows.sources[needed], rows.moves[needed])
        return states, sizes[needed].max(axis=1), float(cutoffs.max())
