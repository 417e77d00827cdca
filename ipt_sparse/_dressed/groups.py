"""Sharing out the labels: each is solved on rows of its own, unless two lead to one state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._backends.remote import Parcel
from .._backends.workers import Remote, Workers
from .._iteration.pairs import Failure
from .._iteration.small import components, shared_components
from .._product.space import Space, States
from .._types import HostArray, RowArray
from .growth import Growth, Limits, Round, Solution, Wanted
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
    rounds: list[Round] = field(default_factory=list)


Listener = Callable[[Group, Round], Any]


class Run:
    """`groups` always covers all the wanted pairs, even after an exception."""

    def __init__(self, space: Space, groups: list[Group], limits: Limits, listener: Listener):
        self._space, self._limits, self._listener = space, limits, listener
        self.groups = groups

    def solve(self, executor: Any, most_overlap: float) -> None:
        """Groups whose vectors overlap by more than `most_overlap` are joined and solved again."""
        while pending := [group for group in self.groups if group.solution is None]:
            if executor is None or len(pending) == 1:
                _solve_each(self._space, pending, self._limits_left(), self._listener)
            else:
                self._farm_out(pending, Workers(executor, len(pending)))
            self._join_clashing(most_overlap)

    def solutions(self) -> list[Solution]:
        return [
            group.solution or Solution.bare(self._space, group.wanted.seeds, Failure.INTERRUPTED)
            for group in self.groups
        ]

    def _limits_left(self, sharers: int = 1) -> Limits:
        held = _COPIES * sum(group.solution.n_bytes for group in self.groups if group.solution)
        return replace(self._limits, memory=(self._limits.memory - held) / sharers)

    def _farm_out(self, groups: list[Group], workers: Workers) -> None:
        limits = self._limits_left(workers.sharers)

        def collect(first: int, outcome: tuple[list[Group], Parcel | None]) -> None:
            for own, solved in zip(groups[first:], outcome[0], strict=False):
                own.solution = solved.solution
            for own, solved in zip(groups[first:], outcome[0], strict=False):
                for step in solved.rounds:
                    self._listener(own, step)
            if outcome[1] is not None:
                raise outcome[1].error

        workers.run(lambda share: _Task(self._space, groups[share], limits), collect)

    def _join_clashing(self, most_overlap: float) -> None:
        solutions = self.solutions()
        gaps = np.diff(np.sort(np.hstack([own.values for own in solutions])))
        # Two vectors overlap by at most the sum of their residuals over the gap between them.
        residual = max(own.residuals.max() for own in solutions)
        if len(solutions) == 1 or most_overlap * gaps.min() > 2 * residual:
            return
        basis, vectors, _ = on_one_basis(solutions)
        owners = np.repeat(np.arange(len(solutions)), [len(own.values) for own in solutions])
        # Entries that are this small cannot add up to a fifth of the overlap.
        heavy = vectors.copy()
        heavy.data[abs(heavy.data) < most_overlap / 10 / np.diff(heavy.indptr).max() ** 0.5] = 0
        heavy.eliminate_zeros()
        overlaps = sp.coo_array(heavy.conj().T @ heavy)
        clash = abs(overlaps.data) > most_overlap
        links = np.zeros((len(solutions), len(solutions)), bool)
        links[owners[overlaps.row[clash]], owners[overlaps.col[clash]]] = True
        clashes = shared_components(components(links))
        joined = []
        for members in clashes:
            parts = [self.groups[member] for member in members]
            seeds = States.joined([part.wanted.seeds for part in parts])
            start = columns_of(basis, vectors, np.flatnonzero(np.isin(owners, members)))
            joined.append(Group(np.hstack([part.places for part in parts]), Wanted(seeds), start))
        gone = {int(member) for members in clashes for member in members}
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
    blocks = scipy.linalg.block_diag(first[1], second[1])
    vectors = np.zeros((len(firsts), blocks.shape[1]), blocks.dtype)
    np.add.at(vectors, places, blocks)
    return states[firsts], vectors


def _solve_each(space: Space, groups: list[Group], limits: Limits, listener: Listener) -> None:
    for group in groups:
        growth = Growth(space, group.wanted, limits, partial(listener, group))
        try:
            growth.solve(group.start)
        finally:
            group.solution, group.start = growth.solution, None
        limits = replace(limits, memory=limits.memory - _COPIES * growth.solution.n_bytes)


class _Task(Remote):
    """Some groups for a worker. Their rounds are told when it returns."""

    def __init__(self, space: Space, groups: list[Group], limits: Limits) -> None:
        super().__init__()
        self._space, self._limits = space, limits
        self._groups = [replace(group, rounds=[]) for group in groups]

    def work(self) -> tuple[list[Group], Parcel | None]:
        try:
            _solve_each(self._space, self._groups, self._limits, self._note)
        except Exception as error:
            return self._groups, Parcel(error, "a worker")
        return self._groups, None

    def _note(self, group: Group, step: Round) -> None:
        group.rounds.append(step)
        self.stop_if_abandoned()
