"""Solving for one group of states on a basis that grows until their true residuals are small."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._options import Options
from .._problem.labels import Labels
from .._problem.order import Order
from .._problem.pairs import Failure
from .._problem.span import Span
from .._problem.targets import Target
from .._product.space import Space, States, TooManyEntries
from .._result import Checked, EigResult
from .._run import attempt
from .._solver.growth import Leaks, Round, grow
from .._solver.reach import Front, Reach, strongest
from .._types import HostArray, RowArray, epsilon
from .explored import Explored
from .residuals import ResidualPass, Residuals

# Shares of the tolerance. The first is for the residual within the basis, where gaps are narrow and
# the eigenvalues would suffer. The second is for the rows that are left out, with room for what the
# rows that are added pass on. The third is the cutoff of the first prediction.
_INNER_SHARE, _OUTSIDE_SHARE, _FIRST_CUTOFF = 0.01, 0.7, 0.1
# If the rows that were added did not suffice, the share for the rest shrinks by this factor.
_TIGHTENING = 0.85
# Bytes for an entry of the matrix on the basis, and for an entry that is being followed.
_BASIS_ENTRY_BYTES, _FOLLOWED_BYTES = 32, 128
# The vectors that are held for each pair, and the bytes for a row beside those and its occupations.
_VECTORS_PER_PAIR, _ROW_BYTES = 14, 200
# Up to this many rows a round is cheap enough to risk on a prediction, or on a poor trend.
_MANY_ROWS, _MOST_FOLLOWED = 200_000, 10_000_000
# The trend is poor if it leaves the residual this many times the tolerance when memory runs out.
_HOPELESS = 100


@dataclass(frozen=True)
class Limits:
    tol: float
    maxiter: int | None
    memory: float


@dataclass(frozen=True)
class Wanted:
    """The pairs that `seeds` label, or else the `lowest` few, which are to grow from `seeds`."""

    seeds: States
    lowest: int = 0

    @property
    def count(self) -> int:
        return self.lowest or len(self.seeds)

    @property
    def columns(self) -> int:
        """With guards, which show if any of the next states come down into the wanted range."""
        return min(self.count + (self.lowest and self.lowest // 8 + 2), len(self.seeds))


@dataclass
class Solution:
    """`vectors` has a row for each state of `basis`, of which `labels` name the columns."""

    basis: States
    vectors: RowArray
    labels: HostArray
    values: HostArray
    residuals: HostArray
    corrections: HostArray
    failure: Failure | None = None
    checked: Checked = "unchecked"

    @classmethod
    def bare(cls, space: Space, states: States, failure: Failure) -> "Solution":
        """The product states themselves, in place of pairs that there is no better guess for."""
        count, levels = len(states), space.levels(states)
        norms = np.full(count, np.inf)
        return cls(states, np.eye(count), np.arange(count), levels, norms, np.zeros(count), failure)

    def leading(self, count: int) -> "Solution":
        names = ("labels", "values", "residuals", "corrections")
        arrays = {name: getattr(self, name)[:count] for name in names}
        return replace(self, vectors=self.vectors[:, :count], **arrays)

    @property
    def n_bytes(self) -> int:
        return self.vectors.nbytes + self.basis.occupations.nbytes + self.basis.keys.nbytes


@dataclass
class Step:
    """The state of a group after one solve, and what that solve took."""

    rows: int
    values: HostArray
    residuals: HostArray
    matvecs: int
    sweeps: int
    method: str


class Growth:
    """A source of rows for `grow`. `solution` always holds the best pairs so far."""

    def __init__(
        self, space: Space, wanted: Wanted, limits: Limits, listener: Callable[[Step], Any]
    ) -> None:
        self._space, self._wanted, self._limits, self._listener = space, wanted, limits, listener
        first = wanted.seeds[np.arange(wanted.count)]
        self.solution = Solution.bare(space, first, Failure.INTERRUPTED)
        self._columns = wanted.columns
        self._trend: list[tuple[int, float]] = []
        self._allowed, self._entries_per_row = _OUTSIDE_SHARE * limits.tol, 1.0
        self._row_bytes = _ROW_BYTES + 4 * len(space.dims) * space.level_type.itemsize
        self._row_bytes += _VECTORS_PER_PAIR * self._columns * space.dtype.itemsize

    def solve(self, start: tuple[States, RowArray] | None) -> None:
        """`start` is some states, and vectors on them."""
        self._start = start
        # A prediction can overshoot by far, where the residuals themselves would not.
        for self._predicts in (True, False):
            entries = min(self._limits.memory / _FOLLOWED_BYTES, _MOST_FOLLOWED)
            self._explored = Explored(self._space, entries)
            rows = min(
                self._room(), _MANY_ROWS + len(self._wanted.seeds) if self._predicts else np.inf
            )
            try:
                if grow(self, Reach(self._explored, rows), self._first_front(), self._limits.tol):
                    return
            except TooManyEntries:
                continue
        self.solution.failure = Failure.NOT_LOCAL

    def _room(self) -> float:
        """The most rows that fit in memory."""
        return self._limits.memory / (self._row_bytes + _BASIS_ENTRY_BYTES * self._entries_per_row)

    def _target(self, values: HostArray) -> Target:
        lowest = self._wanted.lowest
        return Span(lowest, Order()) if lowest else Labels(self._seeds, values)

    def _first_front(self) -> Front:
        explored, tol = self._explored, self._limits.tol
        self._seeds = rows = explored.rows_of(self._wanted.seeds)
        sizes, levels = np.ones(len(rows)), explored.diagonal[rows]
        if self._start is not None:
            states, vectors = self._start
            # Rows that have ceased to matter are left behind, or a sweep would collect ever more.
            amplitudes, own = abs(vectors).max(axis=1), self._space.discs(states.occupations)
            centre = np.median(levels)
            contributions = amplitudes * (
                abs(own[0] - centre) + abs(levels - centre).max() + own[1]
            )
            ranking = np.argsort(contributions)
            kept = ranking[np.cumsum(contributions[ranking] ** 2) > (_FIRST_CUTOFF * tol) ** 2]
            self._start_rows, self._start = (
                explored.rows_of(states[kept]),
                (states[kept], vectors[kept]),
            )
            rows, sizes = np.hstack([rows, self._start_rows]), np.hstack([sizes, amplitudes[kept]])
        cutoff = _FIRST_CUTOFF * tol if self._predicts else np.inf
        return Front(*strongest(rows, sizes), self._target(levels).distance(levels), cutoff)

    def solve_on(self, rows: RowArray) -> Round:
        """Solve on `rows`, and measure what that leaves outside them."""
        basis, levels = self._explored.states[rows], self._explored.diagonal[rows]
        inner, self._failure = self._solve_within(rows, basis)
        values, vectors = inner
        self._start, self._start_rows = (basis, vectors), rows
        self._outer = outer = ResidualPass(self._space, basis, levels, vectors, values)
        cutoffs, self._needed = outer.cutoffs(self._allowed)
        self._fits = len(rows) + self._needed <= self._room()
        self._residuals = residuals = outer.run(cutoffs if self._fits else cutoffs + np.inf)
        self._record(basis, inner, residuals)
        self.solution.failure = self._failure
        return Round(self._target(values), values, residuals.norms, np.eye(len(values)))

    def leaks(self, short: HostArray) -> Leaks | None:
        residuals, failure, rows = self._residuals, self._failure, len(self._start_rows)
        # Once a solve has failed on its own rows, more rows are no remedy.
        if (residuals.outside[short] <= self._allowed).any():
            self.solution.failure = failure or Failure.ROUNDING
            return None
        fits = not self._hopeless(rows, residuals.norms[short].max(), self._needed) and self._fits
        if not fits or failure in (Failure.MAXITER, Failure.STALLED):
            self.solution.failure = failure if fits else Failure.NOT_LOCAL
            return None
        self.solution.failure = Failure.INTERRUPTED
        if residuals.outside[short].max() < 2 * self._limits.tol:
            self._allowed *= _TIGHTENING
        states, sizes, cutoff = self._outer.leaks(short)
        del self._outer
        if not len(sizes):
            self._allowed /= 2  # the sample has misled
        reached = self._explored.rows_of(states)
        return Leaks(
            reached, self._explored.diagonal[reached], sizes, cutoff if self._predicts else np.inf
        )

    def _hopeless(self, rows: int, residual: float, needed: float) -> bool:
        """By the power law through this round and the last that had at most half its rows."""
        earlier = [step for step in self._trend if 2 * step[0] <= rows]
        self._trend.append((rows, residual))
        if not earlier or rows + needed < _MANY_ROWS or self._space.n <= self._room():
            return False
        power = np.log(residual / earlier[-1][1]) / np.log(rows / earlier[-1][0])
        return bool(
            residual * (self._room() / rows) ** min(power, 0) > _HOPELESS * self._limits.tol
        )

    def _solve_within(self, rows: RowArray, basis: States) -> tuple[EigResult, Failure | None]:
        limits, start = self._limits, None
        spare = limits.memory - len(rows) * self._row_bytes
        matrix = self._space.restricted_to(basis, spare / _BASIS_ENTRY_BYTES)
        self._entries_per_row = matrix.nnz / len(rows)
        if self._start is not None:
            vectors = self._start[1][:, : self._columns]
            start = np.zeros((len(rows), vectors.shape[1]), vectors.dtype)
            start[np.searchsorted(rows, self._start_rows)] = vectors
        rounding = (
            64 * epsilon(float) * abs(self._explored.diagonal[self._seeds[: self._columns]]).max()
        )
        options = Options(
            k=self._columns,
            indices=None if self._wanted.lowest else np.searchsorted(rows, self._seeds),
            v0=start,
            tol=max(_INNER_SHARE * limits.tol, min(rounding, limits.tol / 2)),
            maxiter=limits.maxiter,
        )
        outcome = attempt(matrix, options)
        if outcome.failure is Failure.ROUNDING:
            outcome.failure = None  # the true residuals decide
        return outcome.result, outcome.failure

    def _record(self, basis: States, inner: EigResult, residuals: Residuals) -> None:
        values, vectors = inner
        whole = len(basis) == self._space.n
        self.solution = solution = Solution(
            basis,
            vectors,
            inner.indices,
            values,
            residuals.norms,
            residuals.corrections,
            Failure.INTERRUPTED,
            inner.checked if whole else "unchecked",
        ).leading(self._wanted.count)
        counts = inner.matvecs + len(values), inner.iterations, inner.method
        self._listener(Step(len(basis), solution.values, solution.residuals, *counts))
