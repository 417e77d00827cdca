"""Which eigenpairs are wanted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.arrays import Backend
from .._types import Long, Small, namespace

Distance = Callable[[Long], Long]


@dataclass(frozen=True)
class Order:
    """Ranks eigenvalues by a key: lowest first, highest first, or nearest `sigma` first."""

    which: str = "SA"
    sigma: complex | None = None

    def key(self, values: Long) -> Long:
        if self.sigma is not None:
            return abs(values - self.sigma)
        return values.real if self.which == "SA" else -values.real


@dataclass(frozen=True)
class Span:
    """The first `count` eigenvalues in an order, or else all whose keys lie in a `window`.

    For a window, `count` is only what the diagonal leads one to expect. No key above `ceiling`
    is wanted in any case.
    """

    order: Order
    count: int
    window: tuple[float, float] | None = None
    ceiling: float = np.inf

    @property
    def extremal(self) -> bool:
        return self.order.sigma is None and (self.window is None or self.window[0] == -np.inf)

    def distance(self, values: Small) -> Distance:
        """How far a number lies outside the wanted range, if these are the eigenvalues."""
        key = self.order.key
        if self.window is None:
            last = float(np.sort(key(values))[min(self.count, len(values)) - 1])
            return lambda numbers: key(numbers) - min(last, self.ceiling)
        low, high = self.window
        return lambda numbers: namespace(numbers).maximum(key(numbers) - high, low - key(numbers))

    def nearest_rows(self, backend: Backend, diagonal: Long, size: int) -> Small:
        """The `size` rows whose diagonal entries are most wanted, in that order."""
        score = self.order.key if self.window is None else self.distance(np.empty(0))
        return backend.smallest(score(diagonal), size)

    def pick(self, values: Small, weights: Small) -> Small:
        """The positions of the wanted ones among candidate pairs."""
        ranking = np.argsort(self.order.key(values), kind="stable")
        if self.window is None:
            return ranking[: self.count]
        return ranking[self.distance(values)(values[ranking]) <= 0]

    @property
    def rows(self) -> Small:
        return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Labels:
    """The eigenvectors in which the basis states `rows`, at energies `levels`, weigh most."""

    rows: Small
    levels: Small
    extremal = False

    @property
    def count(self) -> int:
        return len(self.rows)

    def distance(self, values: Small) -> Distance:
        fence = np.hstack([-np.inf, np.unique(self.levels.real), np.inf])

        def nearest(numbers: Long) -> Long:
            xp = namespace(numbers)
            levels = xp.asarray(fence)
            after = xp.searchsorted(levels, numbers.real)
            return xp.minimum(levels[after] - numbers.real, numbers.real - levels[after - 1])

        return nearest

    def nearest_rows(self, backend: Backend, diagonal: Long, size: int) -> Small:
        """The labels, then their neighbours in energy, up to `size` rows."""
        if size <= self.count:
            return self.rows
        score = self.distance(self.levels)(diagonal)
        backend.assign(score, self.rows, -1.0)
        return backend.smallest(score, size)

    def held(self, weights: Small) -> Small:
        """The weight that each label has in the candidate that it picks."""
        chosen = self.pick(self.levels, weights)
        held = np.zeros(self.count)
        held[chosen >= 0] = weights[chosen[chosen >= 0], chosen >= 0]
        return held

    def rivals(self, weights: Small) -> Small:
        """Which candidates could win a label, or are needed to show that no other vector can.

        Once over half of a label is accounted for, no unseen vector can hold most of it.
        """
        held = self.held(weights)
        ordered = -np.sort(-weights, axis=0)
        needed = np.cumsum(ordered, axis=0) - ordered <= 0.5
        least = np.where(needed & (ordered > 0.01), ordered, 1).min(axis=0)
        least = np.where(held > 0.6, held, np.minimum(least, held / 3))
        return np.asarray((weights >= least).any(axis=1))

    def pick(self, values: Small, weights: Small) -> Small:
        """For each label its candidate, one to one; -1 if the candidates run out.

        Heavier weights choose first. Maximising the total instead could deny a label the
        eigenvector that holds most of it.
        """
        chosen = np.full(self.count, -1)
        if not len(weights):
            return chosen
        taken = np.zeros(len(weights), bool)
        clear = np.flatnonzero(weights.max(axis=0) > 0.5 + 1e-6)
        chosen[clear] = weights[:, clear].argmax(axis=0)
        taken[chosen[clear]] = True
        rest, free = np.flatnonzero(chosen < 0), np.flatnonzero(~taken)
        while len(rest) and len(free):
            # A label and a candidate that prefer each other have no heavier rival to wait for.
            remaining = weights[np.ix_(free, rest)].round(12)
            best = remaining.argmax(axis=0)
            mutual = remaining.argmax(axis=1)[best] == np.arange(len(rest))
            chosen[rest[mutual]] = free[best[mutual]]
            rest, free = rest[~mutual], np.delete(free, best[mutual])
        return chosen


Target = Span | Labels
