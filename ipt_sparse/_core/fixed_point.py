"""The IPT map, Z <- Z - G o (MZ - Z Lambda), with an accelerator. `ipt_map` has the formula.

The paper reads Lambda off the target rows of MZ, one column at a time, as `BareMap` does. Columns
whose levels are close then converge slowly, or to the same eigenvector. So `FixedPoint` takes
Lambda from a Rayleigh-Ritz step within the span of Z, which leaves only the gaps to the states
outside the block to set the pace.
"""

import numpy as np

from .._types import HostArray, is_single
from .accelerators import ACX, Anderson, Picard
from .block import Block
from .context import Context
from .history import History
from .model import Model
from .precision import Drift
from .small import match

# Anderson's depth, if the history is large, if a budget of memory allows more, and if it is tiny.
_DEPTH, _BUDGETED_DEPTH, _TINY_DEPTH = 5, 8, 12
_TINY_BYTES = 1 << 17
# A step this many times its vector shows that the map is diverging.
_RUNAWAY = 1e4


class FixedPoint:
    """Improves the columns of a block that has just been measured."""

    floor = 0.0

    def __init__(self, context: Context, model: Model, block: Block) -> None:
        self._context, self._model, self._block = context, model, block
        accelerator = _accelerator(context, block)
        self.name, self.stuck = accelerator.name, False
        self._history = History(context.op.backend, accelerator, len(block), block.vectors.dtype)
        self._drift = Drift(len(block))
        self._use_single = context.op.has_single and context.options.method == "auto"
        self._start()

    def _start(self) -> None:
        self._frozen = self._model.represented(self._block.parts)
        self._measure(np.arange(len(self._block)))

    def step(self, columns: HostArray) -> None:
        op, block, goal = self._context.op, self._block, self._context.goal
        single = np.zeros(len(columns), bool)
        if self._use_single:
            single = self._drift.choose_single(columns, block.residuals[columns], goal)
        block.stale[columns] = True
        moves = self._history.advance(block.vectors, columns)
        op.add_single(moves, columns[single], block.images)
        op.apply(block.vectors, columns[~single], block.images)
        block.stale[columns] = False

    def read(self) -> None:
        block = self._block
        rotation = block.rotate()
        if rotation is None:
            self.stuck = block.collapsed = True
            return
        self._drift.mix(*rotation)
        self._measure(rotation[1])

    def _measure(self, columns: HostArray, shifts: HostArray | None = None) -> None:
        block, history, diagonal = self._block, self._history, self._context.op.partition
        frozen = self._frozen if self._frozen.ndim == 1 else self._frozen[columns]
        dots = block.measure(
            self._model, columns, history.slots, history.step_slots, frozen, diagonal, shifts
        )
        history.note(columns, dots, block.replaced)
        block.stale = self._drift.untrusted(self._context.goal)
        self.stuck = not (block.step_sizes[columns] < _RUNAWAY).all()

    def close(self) -> None:
        del self._history


class BareMap(FixedPoint):
    """The paper's own map: each column keeps its amplitude on its own row, and ignores the rest."""

    def _start(self) -> None:
        block = self._block
        self._own = match(block.parts)
        self._frozen = self._own[:, None] == np.arange(len(self._model.rows))
        self.read()

    def read(self) -> None:
        block, columns = self._block, np.arange(len(self._block))
        parts, pushed = self._context.op.backend.gather(
            self._model.rows, block.vectors, block.images
        )
        held = parts[columns, self._own]
        anchored = abs(held) > 1 / _RUNAWAY
        with np.errstate(invalid="ignore"):  # measuring reports a NaN
            values = pushed[columns, self._own] / np.where(anchored, held, 1)
        values = np.where(anchored, values, block.values)
        block.values[:] = values.real if self._context.op.hermitian else values
        self._measure(columns, self._model.levels[self._own])

    def close(self) -> None:
        super().close()
        self._block.normalise()
        self._block.collapsed = True


def _accelerator(context: Context, block: Block) -> Picard:
    method, budget = context.options.method, context.settings.max_bytes
    if method in ("picard", "acx"):
        return Picard() if method == "picard" else ACX()
    backend, dtype = context.op.backend, block.vectors.dtype
    slot_bytes = len(block) * backend.n * backend.history_dtype(dtype).itemsize
    # A history in full precision is kept one step shorter, for the sake of memory.
    depth = _DEPTH - (backend.history_dtype(dtype) == dtype)
    if slot_bytes <= _TINY_BYTES:
        depth = _TINY_DEPTH
    if budget is not None:
        spare = budget - 4 * len(block) * backend.n * dtype.itemsize
        depth = int(np.clip((spare / slot_bytes + 1) // 2, 2, _BUDGETED_DEPTH))
    return Anderson(depth, 1e-6 if is_single(dtype) else 1e-12)
