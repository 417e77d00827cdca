"""Eigenvalues that are chosen by value, and the windows into which many of them are split.

Windows overlap a little. Both neighbours find all the eigenvalues in an overlap, so their boundary
can go through its widest gap, and cuts no cluster.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._operators.base import Operator
from .._types import NO_ROWS, HostArray, RowArray, namespace
from .order import Order
from .pairs import Pairs
from .targets import Distance, Part, Split, Target
from .tolerance import Tolerance

# A boundary needs a gap of this share of the mean spacing, and of the couplings.
_SPACING_SHARE, _COUPLING_SHARE = 0.2, 0.003


@dataclass(frozen=True, eq=False, repr=False)
class Span(Target):
    """The first `count` eigenvalues in an order."""

    count: int
    order: Order = field()
    has_region = True

    @property
    def extremal(self) -> bool:  # type: ignore[override]
        return self.order.outermost

    def guards(self, hermitian: bool) -> int:
        """Inside the spectrum there are two sides. A general matrix needs room for a conjugate."""
        inside = not self.extremal
        return self.count // 8 + inside + (self.count > 1 or inside or not hermitian)

    def split(self, op: Operator, tol: Tolerance, start: Pairs | None, width: int) -> Split:
        return _Windows(self, op, tol, start and start.with_values(op), width)


class _Boundary(NamedTuple):
    """The key at which a window stops, and how far it runs over."""

    key: float
    overlap: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Window(Span):
    """All eigenvalues between two boundaries. `count` is what the diagonal leads one to expect."""

    low: _Boundary
    high: _Boundary
    has_region = owes_orthogonality = False

    @property
    def extremal(self) -> bool:  # type: ignore[override]
        return self.order.outermost and self.low.key == -np.inf

    def score(self, values: RowArray) -> RowArray:
        keys, low, high = self.order.key(values), self.low, self.high
        return namespace(keys).maximum(keys - sum(high), low.key - low.overlap - keys)

    def distance(self, values: HostArray) -> Distance:
        return self.score

    def pick(self, values: HostArray, weights: HostArray = NO_ROWS) -> HostArray:
        ranking = self.order.key(values).argsort(kind="stable")
        return ranking[self.score(values[ranking]) <= 0]

    def columns_for(self, levels: HostArray, weights: HostArray, guards: int) -> int:
        return len(self.pick(levels)) + guards

    def own(self, op: Operator, pairs: Pairs) -> Pairs:
        # By symmetry, an eigenvalue may lie right on a boundary.
        low, high = (side.key + side.overlap / np.pi for side in (self.low, self.high))
        return _between(op, self.order, pairs, low, high)


class _Windows:
    def __init__(
        self, target: Span, op: Operator, tol: Tolerance, start: Pairs | None, width: int
    ) -> None:
        self._target, self._op, self._tol, self._start, self._width = target, op, tol, start, width
        self._solved: list[Pairs] = []
        self._boundaries = [_Boundary(-np.inf)]
        self._covered, self._lacking = 0, target.count

    def open_parts(self) -> list[Part]:
        op, target, boundaries = self._op, self._target, self._boundaries
        if self._lacking <= 0 or boundaries[-1].key == np.inf:
            return []
        size = min(op.n, self._covered + self._lacking + 2)
        rows = target.nearest_rows(op.backend, op.diagonal, size + 4 * self._width)
        keys = target.order.key(op.backend.gather(rows, op.diagonal)[0])
        least_gap = self._least_gap(rows, keys)
        later = np.flatnonzero(np.diff(keys[size - 1 :]) > least_gap)
        if not len(later) and len(keys) < op.n:
            # A window would have to hold all of a long plateau; the whole target need not.
            self._solved, self._boundaries = [], [boundaries[0], _Boundary(np.inf)]
            return [Part(target, self._start)]
        size += later[0] if len(later) else len(keys) - size
        parts, covered, self._covered = [], self._covered, size
        for first, end in pairwise(cuts(keys[covered:size], self._width, least_gap)):
            boundaries.append(self._boundary(keys, covered + end))
            window, start = Window(end - first, target.order, *boundaries[-2:]), self._start
            parts.append(Part(window, start and start.where(op, window.score(start.values) <= 0)))
        return parts

    def _least_gap(self, rows: HostArray, keys: HostArray) -> float:
        """A boundary in a narrower gap would split a plateau, which both sides then solve."""
        entries, least = self._op.entries, _SPACING_SHARE * float(np.ptp(keys)) / len(keys)
        if entries is None:
            return least
        (radii,) = entries.backend.gather(rows, entries.radius)
        return max(least, _COUPLING_SHARE * float(np.median(radii)))

    def _boundary(self, keys: HostArray, end: int) -> _Boundary:
        """That of a window which holds `keys[:end]`."""
        if end == len(keys):
            return _Boundary(np.inf)
        nearby = keys[max(0, end - 4) : end + 4]
        spacing = np.ptp(nearby) / (len(nearby) - 1)
        return _Boundary((keys[end - 1] + keys[end]) / 2, max(spacing, 4 * self._tol.value))

    def joined(self, found: list[Pairs]) -> Pairs:
        self._solved += found
        op, order, edges = self._op, self._target.order, [-np.inf]
        keys = [order.key(pairs.values) for pairs in self._solved]
        for number, (centre, overlap) in enumerate(self._boundaries[1:]):
            if centre < np.inf:
                near = np.hstack(keys[number : number + 2])
                near = np.sort(near[abs(near - centre) < overlap])
                posts = np.hstack([centre - overlap, near, centre + overlap])
                widest = np.diff(posts).argmax()
                centre = (posts[widest] + posts[widest + 1]) / 2
            edges.append(max(centre, edges[-1]))
        shares = zip(self._solved, pairwise(edges), strict=True)
        pairs = Pairs.joined(op.backend, [_between(op, order, own, *ends) for own, ends in shares])
        self._lacking = 0 if pairs.failure else self._target.count - len(pairs)
        return pairs


def _between(op: Operator, order: Order, pairs: Pairs, low: float, high: float) -> Pairs:
    keys = order.key(pairs.values)
    ranking = keys.argsort(kind="stable")
    return pairs.taken(op.backend, ranking[(keys[ranking] > low) & (keys[ranking] <= high)])


def cuts(keys: HostArray, width: int, least_gap: float = 0.0) -> list[int]:
    """Positions in sorted `keys`, about `width` apart, each at the widest gap near it."""
    places, gaps, leeway = [0], np.diff(keys), width // 6
    while places[-1] + width + leeway < len(keys):
        low = places[-1] + width - max(leeway, 1)
        distinct = np.flatnonzero(gaps[low:] > least_gap)
        if not len(distinct):
            break
        low += distinct[0]
        places.append(low + 1 + int(gaps[low : low + max(2 * leeway, 1)].argmax()))
    return [*places, len(keys)]
