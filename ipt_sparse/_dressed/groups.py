"""Sharing out the labels: each is solved on rows of its own, unless two lead to one state."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Backend
from .._backends.blas import scipy_linalg
from .._backends.workers import parallel_map, sharers
from .._problem.labels import colliding
from .._problem.pairs import Failure, Pairs
from .._product.space import Space, States
from .._types import HostArray, RowArray
from .growth import Growth, Limits, Solution, Step, Wanted
from .result import on_one_basis

# A result is held about this many times over while the vectors are put on one basis.
_COPIES = 4


@dataclass
class Group:
    """The pairs at `places` in the result, with what to start them from, and what was found."""

    places: HostArray
    wanted: Wanted
    start: tuple[States, RowArray] | None = None
    solution: Solution | None = None
    steps: list[Step] = field(default_factory=list)

    def run(self, shared: tuple[Space, Limits], listener: Callable[[Step], None]) -> None:
        def note(step: Step) -> None:
            self.steps.append(step)
            listener(step)

        growth = Growth(shared[0], self.wanted, shared[1], note)
        try:
            growth.solve(self.start)
        finally:
            self.solution, self.start = growth.solution, None


class Run:
    """`groups` always covers all the wanted pairs, even after an exception."""

    def __init__(
        self,
        space: Space,
        groups: list[Group],
        limits: Limits,
        listener: Callable[[Group, Step], Any],
    ) -> None:
        self._space, self._limits, self._listener = space, limits, listener
        self.groups = groups

    def solve(self, executor: Any, most_overlap: float) -> None:
        """Groups whose vectors overlap by more than `most_overlap` are joined and solved again."""
        while pending := [group for group in self.groups if group.solution is None]:
            if executor is None or len(pending) == 1:
                for group in pending:
                    group.run(self._shared(1), partial(self._listener, group))
            else:
                shared = self._shared(sharers(executor, len(pending)))
                done = [group for group in self.groups if group.solution is not None]
                try:
                    with closing(parallel_map(executor, shared, pending)) as returned:
                        for group in returned:
                            for step in group.steps:
                                self._listener(group, step)
                finally:
                    self.groups = done + pending
            self._join_colliding(most_overlap)

    def solutions(self) -> list[Solution]:
        return [
            group.solution or Solution.bare(self._space, group.wanted.seeds, Failure.INTERRUPTED)
            for group in self.groups
        ]

    def _shared(self, sharers: int) -> tuple[Space, Limits]:
        held = _COPIES * sum(group.solution.n_bytes for group in self.groups if group.solution)
        return self._space, replace(self._limits, memory=(self._limits.memory - held) / sharers)

    def _join_colliding(self, most_overlap: float) -> None:
        solutions = self.solutions()
        values, sizes = np.hstack([s.values for s in solutions]), [len(s.values) for s in solutions]
        # Two vectors overlap by at most the sum of their residuals over the gap between them.
        gap = 2 * max(own.residuals.max() for own in solutions) / most_overlap
        if len(solutions) == 1 or np.diff(np.sort(values)).min() > gap:
            return
        basis, vectors, _ = on_one_basis(solutions)
        pairs, owners = Pairs.rough(values, vectors.T), np.repeat(np.arange(len(sizes)), sizes)
        collisions, joined = colliding(Backend(len(basis)), pairs, sizes, gap, most_overlap), []
        for members in collisions:
            parts = [self.groups[member] for member in members]
            seeds = States.joined([part.wanted.seeds for part in parts])
            start = columns_of(basis, vectors, np.flatnonzero(np.isin(owners, members)))
            joined.append(Group(np.hstack([part.places for part in parts]), Wanted(seeds), start))
        gone = {int(member) for members in collisions for member in members}
        self.groups = [group for i, group in enumerate(self.groups) if i not in gone] + joined


def columns_of(basis: States, vectors: Any, columns: HostArray) -> tuple[States, RowArray]:
    """Some columns of a CSC array, as a dense block on the states that they use."""
    chosen = vectors[:, columns]
    rows, places = np.unique(chosen.indices, return_inverse=True)
    block = sp.csc_array((chosen.data, places, chosen.indptr), (len(rows), len(columns)))
    return basis[rows], block.toarray()


def side_by_side(
    first: tuple[States, RowArray], second: tuple[States, RowArray] | None
) -> tuple[States, RowArray]:
    """Vectors on two sets of states, as vectors on both."""
    if second is None:
        return first
    states = States.joined([first[0], second[0]])
    _, firsts, places = np.unique(states.keys, return_index=True, return_inverse=True)
    blocks = scipy_linalg().block_diag(first[1], second[1])
    vectors = np.zeros((len(firsts), blocks.shape[1]), blocks.dtype)
    np.add.at(vectors, places, blocks)
    return states[firsts], vectors
