"""Growing the set of rows that some eigenvectors reach: predict, solve, and add what is missing.

It serves stored matrices, and sums of products that are too large to store.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._operators.host import Contributions
from .._problem.targets import Distance
from .._types import HostArray, RowArray, distinct

# The price of following one entry, and of a round of that in Python.
_ENTRY_PRICE, _ROUND_PRICE = 200, 1e5


class Graph(Protocol):
    """A matrix whose couplings can be followed. Doing so may lengthen its `diagonal`."""

    diagonal: RowArray

    def strongest_couplings(self, rows: HostArray) -> HostArray | float: ...

    def entries_in(self, rows: HostArray) -> float: ...

    def contributions(self, rows: HostArray, sizes: HostArray, cutoff: float) -> Contributions: ...


@dataclass(eq=False, repr=False)
class Front:
    """Distinct rows to go on from, with the sizes of the amplitudes that are expected there.

    An amplitude times a coupling contributes to the residual on the coupled row. Contributions
    under `cutoff` are not followed. `distance` gives the gap that turns one into an amplitude.
    """

    rows: HostArray
    sizes: HostArray
    distance: Distance
    cutoff: float


class Reach:
    """The rows reached so far, each with the largest amplitude that any one path gives it.

    A prediction fails if it leads to over `most_rows`, or if its price is over `budget`.
    """

    def __init__(self, graph: Graph, most_rows: float, budget: float = np.inf) -> None:
        self._graph, self._amplitudes = graph, np.zeros(len(graph.diagonal), np.float32)
        self._reached: list[HostArray] = []
        self._most_rows, self._budget = most_rows, budget
        self.size = 0

    @property
    def rows(self) -> HostArray:
        return np.sort(np.hstack(self._reached))

    def spread(self, front: Front) -> bool:
        """Follow the couplings outwards, by perturbation theory; False if they lead too far."""
        graph, budget = self._graph, self._budget
        rows, sizes = front.rows, front.sizes
        while True:
            rows, sizes = self._raise(rows, sizes)
            strong = sizes * graph.strongest_couplings(rows) > front.cutoff
            rows, sizes = rows[strong], sizes[strong]
            budget -= _ENTRY_PRICE * graph.entries_in(rows) + _ROUND_PRICE
            if self.size > self._most_rows or not len(rows) or budget < 0:
                return self.size <= self._most_rows and not len(rows)
            terms = graph.contributions(rows, sizes, front.cutoff)
            gaps = np.maximum(front.distance(graph.diagonal[terms.rows]), terms.couplings)
            rows, sizes = strongest(terms.rows, terms.couplings * terms.amplitudes / gaps)

    def _raise(self, rows: HostArray, sizes: HostArray) -> tuple[HostArray, HostArray]:
        """Note these amplitudes. Returns those that have doubled, and so are worth following."""
        if added := len(self._graph.diagonal) - len(self._amplitudes):
            self._amplitudes = np.hstack([self._amplitudes, np.zeros(added, np.float32)])
        known = self._amplitudes[rows]
        self._reached.append(rows[known == 0])
        self.size += len(self._reached[-1])
        rising = sizes >= 2 * known
        self._amplitudes[rows[rising]] = np.maximum(sizes[rising], np.finfo(np.float32).tiny)
        return rows[rising], sizes[rising]


def strongest(rows: HostArray, sizes: HostArray) -> tuple[HostArray, HostArray]:
    """Each row once, with the largest of its sizes."""
    rows, places = distinct(rows)
    largest = np.zeros(len(rows))
    np.maximum.at(largest, places, sizes)
    return rows, largest
