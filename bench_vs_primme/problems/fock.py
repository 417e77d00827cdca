"""Bosonic modes with a limit on the total number of quanta."""

from __future__ import annotations

from collections.abc import Iterable
from math import comb

import numpy as np
import scipy.sparse as sp

from .operators import tidy

# The modes of a product of ladder operators, each as often as its power.
Modes = tuple[int, ...]
# A coefficient, the modes raised and the modes lowered, in normal order.
LadderTerm = tuple[float, Modes, Modes]


class FockSpace:
    """All states of ``modes`` oscillators with at most ``quanta`` quanta, the fewest first.

    Normal-ordered terms never leave the space on their way, so their matrices are exact.
    """

    def __init__(self, modes: int, quanta: int) -> None:
        self.modes, self.quanta = modes, quanta
        states = np.zeros((1, 0), np.int16)
        for _ in range(modes):
            room = quanta + 1 - states.sum(axis=1)
            last = np.arange(room.sum()) - np.repeat(room.cumsum() - room, room)
            states = np.column_stack([states.repeat(room, axis=0), last.astype(np.int16)])
        self.occupations = states[np.argsort(self.index(states))]
        size = len(states)
        self._raised = {Modes(): (np.arange(size, dtype=np.int32), np.ones(size))}

    def index(self, states: np.ndarray) -> np.ndarray:
        """The row of each state, by the combinatorial number system."""
        rows, tail = np.zeros((2, len(states)), int)
        for length in range(1, self.modes + 1):
            tail += states[:, -length]
            rows += np.array([comb(q + length - 1, length) for q in range(self.quanta + 1)])[tail]
        return rows

    def matrix(self, terms: Iterable[LadderTerm]) -> sp.csr_array:
        """The sum of the terms."""
        size = len(self.occupations)
        entries = []
        for coefficient, raised, lowered in terms:
            (rows, left), (columns, right) = self._raise(raised), self._raise(lowered)
            count = min(rows.size, columns.size)
            values = coefficient * left[:count] * right[:count]
            entries.append((values, rows[:count], columns[:count]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return tidy(sp.coo_array((values, (rows, columns)), shape=(size, size)))

    def _raise(self, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        """Where raising ``modes`` takes the states that have room for it, and the amplitudes."""
        if modes not in self._raised:
            spare = self.quanta - len(modes)
            count = comb(self.modes + spare, spare) if spare >= 0 else 0
            rows, amplitudes = self._raise(modes[:-1])
            states = self.occupations[rows[:count]]
            states[:, modes[-1]] += 1
            amplitudes = amplitudes[:count] * np.sqrt(states[:, modes[-1]], dtype=float)
            self._raised[modes] = self.index(states).astype(np.int32), amplitudes
        return self._raised[modes]
