"""Which eigenpairs are wanted. A new kind of target is a new subclass of `Target`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.arrays import Backend
from .._operators.base import Operator
from .._types import NO_ROWS, HostArray, RowArray
from .order import Order
from .pairs import Pairs
from .tolerance import Tolerance

Distance = Callable[[RowArray], RowArray]


class Part(NamedTuple):
    """A share of a target, with the start vectors that belong to it."""

    target: "Target"
    start: Pairs | None


class Split(Protocol):
    """A target that is solved in parts, so that time and memory grow only linearly with k."""

    def open_parts(self) -> list[Part]:
        """Those to solve next; none once the work is done."""

    def joined(self, found: list[Pairs]) -> Pairs:
        """All the pairs so far, given those of the last open parts."""


class Target:
    """It ranks candidate pairs, splits itself into parts, and says how it can be checked.

    Candidates have eigenvalues, and `weights`: their squared amplitudes on the basis states `rows`.
    The defaults here rank by `order` alone.

    Attributes
    ----------
    count
        How many pairs are wanted.
    has_region
        Whether they are all those up to some key of `order`. Only then can ARPACK find them, or a
        count or search show that none was missed.
    extremal
        Whether they lie at an end of the spectrum.
    follow
        Whether they are those that the start vectors lead to, wherever that is.
    owes_orthogonality
        Whether Hermitian eigenvectors have to be orthogonal to rounding, and not just as far as
        they have converged.
    """

    count: int
    order: Order = Order()
    rows: HostArray = NO_ROWS
    has_region = extremal = follow = False
    owes_orthogonality = True

    def distance(self, values: HostArray) -> Distance:
        """How far a number lies outside the wanted range, if these are the eigenvalues."""
        key = self.order.key
        last = float(np.sort(key(values))[min(self.count, len(values)) - 1])
        return lambda numbers: key(numbers) - last

    def score(self, values: RowArray) -> RowArray:
        """The lower, the more wanted."""
        return self.order.key(values)

    def nearest_rows(self, backend: Backend, diagonal: RowArray, size: int) -> HostArray:
        """The `size` rows whose diagonal entries are most wanted, in that order."""
        return backend.smallest(self.score(diagonal), size)

    def ranking(self, values: HostArray, weights: HostArray) -> HostArray:
        """The positions of candidates, the most wanted first."""
        return self.score(values).argsort(kind="stable")

    def pick(self, values: HostArray, weights: HostArray = NO_ROWS) -> HostArray:
        """The positions of the wanted candidates; -1 for a label that has none."""
        return self.order.key(values).argsort(kind="stable")[: self.count]

    def contenders(self, values: HostArray, margins: HostArray, weights: HostArray) -> HostArray:
        """Which candidates would be wanted if their eigenvalues were off by their `margins`."""
        return np.asarray(self.distance(values)(values) <= margins)

    def wanted(self, op: Operator, pairs: Pairs) -> HostArray:
        """As `pick`, among pairs."""
        return self.pick(pairs.values, pairs.weights(op, self.rows))

    def guards(self, hermitian: bool) -> int:
        """The columns beyond those asked for, which keep the next levels from slowing the last."""
        return 0

    def columns_for(self, levels: HostArray, weights: HostArray, guards: int) -> int:
        """The columns that the states of a model call for."""
        return self.count

    def on_rows(self, rows: HostArray) -> "Target":
        """The same, for the operator that is cut down to the sorted `rows`."""
        return self

    def split(self, op: Operator, tol: Tolerance, start: Pairs | None, width: int) -> Split | None:
        """Into parts of about `width` pairs, if it can be."""
        return None

    def own(self, op: Operator, pairs: Pairs) -> Pairs:
        """Those that no other part of a split stands for."""
        return pairs

    def leads(self, op: Operator, pairs: Pairs) -> Pairs | None:
        """Start vectors for pairs that may be more wanted, if these alone show any such room."""
        return None

    def is_proved_by(self, weights: HostArray) -> bool:
        """Whether orthonormal vectors with these weights on their labels must be the wanted."""
        return False

    def arranged(self, values: HostArray, tol: float) -> HostArray:
        """The order of the result: by real part, and within `tol` of that by imaginary part."""
        ranking = values.real.argsort(kind="stable")
        if values.dtype.kind != "c":
            return ranking
        levels = np.cumsum(np.diff(values.real[ranking], prepend=-np.inf) > tol)
        return ranking[np.lexsort((values.imag[ranking], levels))]


@dataclass(frozen=True, eq=False, repr=False)
class Followed(Target):
    """The pairs that the start vectors lead to. `order` only ranks any that are left to choose."""

    count: int
    order: Order
    follow = True
