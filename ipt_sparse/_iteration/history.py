"""The past steps and moves of the columns, kept in a ring for the accelerator."""

from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._types import HostArray, RowArray, double
from .accelerators import Picard


class History:
    """A step is F(z) - z. A move is what the accelerator made of the steps, and added to z."""

    def __init__(self, backend: Backend, accelerator: Picard, count: int, dtype: Any) -> None:
        self._backend, self._accelerator = backend, accelerator
        depth = accelerator.depth
        self._move_slots = depth - 1 if accelerator.remembers_moves else 1
        shape = (depth + self._move_slots, count, backend.n_local)
        self.slots = backend.xp.zeros(shape, dtype=backend.history_dtype(dtype))
        self._gram = np.zeros((count, depth, depth), double(dtype))
        self._ages = np.zeros(count, int)
        self._sweep = 0
        # Where the steps are, oldest first. The last is for the step that is measured next.
        self.step_slots = np.zeros(1, np.int64)

    @property
    def newest(self) -> RowArray:
        return self.slots[int(self.step_slots[-1])]

    def begin(self, steps: Any, sizes: HostArray) -> None:
        """Take over a history of one slot."""
        end = self._backend.extent
        self.slots[0, :, :end], self._gram[:, 0, 0] = steps[0, :, :end], sizes**2

    def note_improved(self, columns: HostArray) -> None:
        """The newest steps have been rewritten."""
        self.note(columns, self._backend.step_dots(self.slots, columns, self.step_slots))

    def note(self, columns: HostArray, dots: HostArray) -> None:
        """Take the scalar products of the newest steps with themselves, and with the last few."""
        slots = self.step_slots[-dots.shape[1] :]
        self._gram[columns[:, None], slots, slots[-1]] = dots
        self._gram[columns[:, None], slots[-1], slots] = dots.conj()

    def forget(self, columns: HostArray) -> None:
        self._ages[columns] = 0

    def advance(self, vectors: RowArray, columns: HostArray) -> RowArray:
        """Move `columns`, and return the block that holds their moves."""
        slots, depth = self.step_slots, self._accelerator.depth
        valid = np.arange(len(slots) - 1, -1, -1) <= self._ages[columns, None]
        gram = self._gram[columns[:, None, None], slots[:, None], slots]
        weights = self._accelerator.weights(gram, valid)
        earlier = range(self._sweep - weights.shape[1] + len(slots), self._sweep + 1)
        *moves, newest = (depth + sweep % self._move_slots for sweep in earlier)
        sources = np.array(slots.tolist() + moves)
        self._backend.advance(vectors, columns, weights, self.slots, sources, newest)
        # A column that sits a sweep out has a gap in its history.
        ages, self._ages = self._ages, 0 * self._ages
        self._ages[columns] = ages[columns] + 1
        self._sweep += 1
        self.step_slots = np.arange(max(0, self._sweep - depth + 1), self._sweep + 1) % depth
        return self.slots[newest]
