"""The one loop that grows rows: predict them, solve on them, and add those that are missing.

It serves stored matrices, and sums of products that are too large to store.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._problem.targets import Distance, Target
from .._types import NO_ROWS, TINY, HostArray, RowArray
from .reach import Front, Reach, strongest


class Round(NamedTuple):
    """The pairs of `target` on some rows, with their residuals over all rows.

    `weights` are their squared amplitudes on its labels.
    """

    target: Target
    values: HostArray
    residuals: HostArray
    weights: HostArray

    def short(self, tol: float) -> HostArray:
        """Those that need a smaller residual. An extra one does if it could turn out wanted."""
        if not len(self.values):
            return NO_ROWS
        matters = self.target.contenders(self.values, self.residuals, self.weights)
        if len(self.target.rows):
            chosen = self.target.pick(self.values, self.weights)
            matters = np.isin(np.arange(len(matters)), chosen)
        return np.flatnonzero(matters & (self.residuals > tol))


class Leaks(NamedTuple):
    """Contributions to the residuals, on `rows` outside whose diagonal entries are `levels`.

    Those under `cutoff` are not worth following.
    """

    rows: RowArray
    levels: RowArray
    sizes: RowArray
    cutoff: float


class RowSource(Protocol):
    """A matrix that can be solved on any of its rows. It keeps the best pairs so far."""

    def solve_on(self, rows: HostArray) -> Round: ...

    def leaks(self, short: HostArray) -> Leaks | None:
        """Those of these pairs of the last round; None if more rows are no remedy."""


def grow(source: RowSource, reach: Reach, front: Front, tol: float) -> bool:
    """Returns False if the rows grow beyond the limits of `reach`."""
    while reach.spread(front):
        last = source.solve_on(reach.rows)
        short = last.short(tol)
        if not len(short) or (leaks := source.leaks(short)) is None:
            return True
        front = _beyond(leaks, last.target.distance(last.values))
    return False


def _beyond(leaks: Leaks, distance: Distance) -> Front:
    """By first-order perturbation theory, with no amplitude over one."""
    gaps = np.maximum(distance(leaks.levels), leaks.sizes + TINY)
    return Front(*strongest(leaks.rows, leaks.sizes / gaps), distance, leaks.cutoff)
