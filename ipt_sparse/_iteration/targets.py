"""Which eigenpairs are wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._types import HostArray, RowArray, namespace

Distance = Callable[[RowArray], RowArray]

# Of orthonormal vectors, only one can hold over this much of a basis state, rounding allowed for.
MAJORITY = 0.500001
# A vector that holds less of a label does too little to account for it.
_TELLING_WEIGHT = 0.01


# At an end of the spectrum, the key of an eigenvalue is the real part of its product with this.
_DIRECTIONS = {"SA": 1, "LA": -1, "LI": 1j, "SI": -1j}


@dataclass(frozen=True)
class Order:
    """Ranks eigenvalues by a key, the most wanted lowest: by `sigma` if given, else by `which`.

    "SA" and "LA" go by the real part, "SI" and "LI" by the imaginary part, and "LM" by magnitude.
    Conjugates rank alike if the matrix is `real`, as they do in ARPACK.
    """

    which: str = "SA"
    sigma: complex | None = None
    real: bool = False

    def key(self, values: RowArray) -> RowArray:
        if self.sigma is not None:
            return abs(values - self.sigma)
        if self.which == "LM":
            return -abs(values)
        if self.which in ("SI", "LI"):
            heights = abs(values.imag) if self.real else values.imag
            return heights if self.which == "SI" else -heights
        return values.real if self.which == "SA" else -values.real

    @property
    def outermost(self) -> bool:
        """Whether the wanted eigenvalues are on the rim of the spectrum."""
        return self.sigma is None and not (self.real and self.which == "SI")

    @property
    def direction(self) -> complex:
        return _DIRECTIONS[self.which]

    @property
    def sides(self) -> list["Order"]:
        """The ends of a real spectrum at which wanted eigenvalues may lie."""
        return [Order("SA"), Order("LA")] if self.sigma is None and self.which == "LM" else [self]

    @property
    def pairs_conjugates(self) -> bool:
        """Whether the conjugate of a wanted eigenvalue is a wanted eigenvalue too."""
        return self.real and not isinstance(self.sigma, complex)

    @property
    def largest_key(self) -> float:
        """It is zero if zero is as unwanted as an eigenvalue can be."""
        by_size = self.which == "LM" or (self.which == "LI" and self.real)
        return 0.0 if by_size and self.sigma is None else np.inf

    def outward(self, values: RowArray) -> RowArray:
        """The unit directions in the complex plane in which the keys of these values rise."""
        xp = namespace(values)
        if self.is_round:
            offsets = -values if self.sigma is None else values - self.sigma
            offsets = xp.where(offsets == 0, 1, offsets)
            return offsets / abs(offsets)
        mirrored = (values.imag < 0) & (self.real and self.which in ("SI", "LI"))
        return xp.where(mirrored, -1, 1) * self.direction.conjugate()

    def boundary(self, edge: float, places: HostArray) -> HostArray:
        """The points with the key `edge`, at these lengths along the line or circle."""
        if self.is_round:
            turns = np.exp(1j * places / abs(edge))
            turns.imag[abs(turns.imag) < 1e-15] = 0
            return np.asarray((self.sigma or 0) + abs(edge) * turns)
        outward = self.direction.conjugate()
        return np.asarray(edge * outward + places * (1 if outward.imag else 1j))

    def places(self, values: Any) -> Any:
        """Where these lie along a boundary that is a line."""
        return values.real if self.which in ("SI", "LI") else values.imag

    def boundary_range(self, edge: float, near: complex, reach: float) -> tuple[float, float]:
        """The places of the whole circle, or of the line within `reach` of a point.

        Those of mere conjugates are left out.
        """
        middle, reach = (0.0, np.pi * abs(edge)) if self.is_round else (self.places(near), reach)
        halved = self.pairs_conjugates and (self.is_round or self.which in ("SA", "LA"))
        return middle - reach * (not halved), middle + reach

    @property
    def is_round(self) -> bool:
        return self.sigma is not None or self.which == "LM"


@dataclass(frozen=True)
class Span:
    """The first `count` eigenvalues in an order, or else all whose keys lie in a `window`.

    For a window, `count` is only what the diagonal leads one to expect. With `follow`, the
    eigenvalues are instead those that the start vectors lead to.
    """

    order: Order
    count: int
    window: tuple[float, float] | None = None
    follow: bool = False

    @property
    def extremal(self) -> bool:
        from_end = self.window is None or self.window[0] == -np.inf
        return self.order.outermost and from_end and not self.follow

    @property
    def rows(self) -> HostArray:
        return np.empty(0, np.int64)

    def distance(self, values: HostArray) -> Distance:
        """How far a number lies outside the wanted range, if these are the eigenvalues."""
        key = self.order.key
        if self.window is None:
            last = float(np.sort(key(values))[min(self.count, len(values)) - 1])
            return lambda numbers: key(numbers) - last
        low, high = self.window
        return lambda numbers: namespace(numbers).maximum(key(numbers) - high, low - key(numbers))

    def _score(self, values: RowArray) -> RowArray:
        return self.order.key(values) if self.window is None else self.distance(values)(values)

    def nearest_rows(self, backend: Backend, diagonal: RowArray, size: int) -> HostArray:
        """The `size` rows whose diagonal entries are most wanted, in that order."""
        return backend.smallest(self._score(diagonal), size)

    def ranking(self, values: HostArray, weights: HostArray) -> HostArray:
        """The positions of candidate pairs, the most wanted first."""
        return np.argsort(self._score(values), kind="stable")

    def pick(self, values: HostArray, weights: HostArray) -> HostArray:
        """The positions of the wanted ones among candidate pairs."""
        ranking = np.argsort(self.order.key(values), kind="stable")
        if self.window is None:
            return ranking[: self.count]
        return ranking[self._score(values[ranking]) <= 0]

    def contenders(self, values: HostArray, margins: HostArray, weights: HostArray) -> HostArray:
        """Which candidates would be wanted if their eigenvalues were off by their `margins`."""
        return np.asarray(self.distance(values)(values) <= margins)


@dataclass(frozen=True, eq=False)
class Labels:
    """The eigenvectors in which the basis states `rows`, at energies `levels`, weigh most."""

    rows: HostArray
    levels: HostArray
    extremal = False
    follow = False

    @property
    def count(self) -> int:
        return len(self.rows)

    def distance(self, values: HostArray) -> Distance:
        fence = np.hstack([-np.inf, np.unique(self.levels.real), np.inf])

        def nearest(numbers: RowArray) -> RowArray:
            xp = namespace(numbers)
            levels = xp.asarray(fence)
            after = xp.searchsorted(levels, numbers.real)
            return xp.minimum(levels[after] - numbers.real, numbers.real - levels[after - 1])

        return nearest

    def nearest_rows(self, backend: Backend, diagonal: RowArray, size: int) -> HostArray:
        """The labels, then their neighbours in energy, up to `size` rows."""
        if size <= self.count:
            return self.rows
        score = self.distance(self.levels)(diagonal)
        backend.assign(score, self.rows, -1.0)
        return backend.smallest(score, size)

    def held(self, weights: HostArray) -> HostArray:
        """The weight that each label has in the candidate that it picks."""
        return self._held_in(self.pick(self.levels, weights), weights)

    def _held_in(self, chosen: HostArray, weights: HostArray) -> HostArray:
        held = np.zeros(self.count)
        held[chosen >= 0] = weights[chosen[chosen >= 0], chosen >= 0]
        return held

    def ranking(self, values: HostArray, weights: HostArray) -> HostArray:
        """The positions of candidate pairs: the contenders, then the nearest in energy."""
        contenders = self.contenders(values, values, weights)
        gaps = abs(values[:, None] - values[contenders]).min(axis=1, initial=np.inf)
        return np.lexsort((gaps, ~contenders))

    def contenders(self, values: HostArray, margins: HostArray, weights: HostArray) -> HostArray:
        """Which candidates win a label, or are needed to show that no other vector can.

        The rest of a label must be too small to complete a majority in any degenerate level.
        """
        chosen = self.pick(values, weights)
        ordered, held = -np.sort(-weights, axis=0), self._held_in(chosen, weights)
        rest = 1 - np.cumsum(ordered, axis=0) + ordered
        harmless = np.where(held > MAJORITY, MAJORITY, MAJORITY - held)
        needed = (rest > harmless) & (ordered > _TELLING_WEIGHT)
        contenders = (weights >= np.where(needed, ordered, np.inf).min(axis=0)).any(axis=1)
        contenders[chosen[chosen >= 0]] = True
        return np.asarray(contenders)

    def pick(self, values: HostArray, weights: HostArray) -> HostArray:
        """For each label its candidate, one to one; -1 if the candidates run out.

        Heavier weights choose first. Maximising the total instead could deny a label the
        eigenvector that holds most of it.
        """
        chosen = np.full(self.count, -1)
        if not len(weights):
            return chosen
        heaviest = weights.argmax(axis=0)
        if len(set(heaviest.tolist())) == self.count:
            return heaviest
        rest, free = np.arange(self.count), np.arange(len(weights))
        while len(rest) and len(free):
            # A label and a candidate that prefer each other have no heavier rival to wait for.
            remaining = weights[np.ix_(free, rest)].round(12)
            best = remaining.argmax(axis=0)
            mutual = remaining.argmax(axis=1)[best] == np.arange(len(rest))
            chosen[rest[mutual]] = free[best[mutual]]
            rest, free = rest[~mutual], np.delete(free, best[mutual])
        return chosen


Target = Span | Labels
