"""The part of a product space that a solve has met, as a graph for `Reach`."""

from collections.abc import Callable

import numpy as np

from .._operators.host import Contributions
from .._product.space import Space, States
from .._types import HostArray, RowArray


class Explored:
    """States get row numbers in the order in which they are met.

    Following more than `most_entries` at once raises `TooManyEntries`.
    """

    def __init__(self, space: Space, most_entries: float) -> None:
        self._space, self._most_entries = space, most_entries
        self.states = space.states(np.empty((0, len(space.dims)), int))
        self.diagonal: RowArray = np.empty(0)
        self._by_key = np.empty(0, np.int64)

    def rows_of(self, states: States) -> RowArray:
        return self._rows_of(states.keys, states.__getitem__)

    def _rows_of(self, keys: RowArray, states_at: Callable[[RowArray], States]) -> RowArray:
        """`states_at` is asked only for those of the `keys` that are new."""
        distinct, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        known = self.states.keys[self._by_key]
        after = np.searchsorted(known, distinct)
        met = np.searchsorted(known, distinct, "right") > after
        rows = np.empty(len(distinct), np.int64)
        rows[met] = self._by_key[after[met]]
        if not met.all():
            new = states_at(firsts[~met])
            rows[~met] = len(known) + np.arange(len(new))
            self._by_key = np.insert(self._by_key, after[~met], rows[~met])
            self.diagonal = np.hstack([self.diagonal, self._space.levels(new)])
            self.states = States.joined([self.states, new])
        return rows[places]

    def strongest_couplings(self, rows: HostArray) -> RowArray:
        return self._space.discs(self.states[rows].occupations)[1]

    def entries_in(self, rows: HostArray) -> float:
        return len(rows) * self._space.moves.size

    def contributions(self, rows: HostArray, sizes: HostArray, cutoff: float) -> Contributions:
        space, sources = self._space, self.states[rows]
        entries = space.entries(sources, cutoff / sizes, self._most_entries)
        away = np.flatnonzero(entries.moves)
        owners, moves = entries.owners[away], entries.moves[away]
        reached = self._rows_of(
            entries.columns[away], lambda new: space.moved(sources, owners[new], moves[new])
        )
        return Contributions(reached, abs(entries.values[away]), sizes[owners])
