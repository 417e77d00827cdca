"""The IPT map, Z <- Z - G o (MZ - Z Lambda), with an accelerator. `ipt_map` has the formula.

The paper reads Lambda off the target rows of MZ, one column at a time, as `ColumnMap` does. Columns
whose levels are close then converge slowly, or to the same eigenvector. So `BlockMap` takes Lambda
from a Rayleigh-Ritz step within the span of Z, which leaves only the gaps to the states outside
the block to set the pace.
"""

import numpy as np

from .._types import HostArray, is_single
from .accelerators import ACX, Anderson, Picard
from .block import Block
from .context import Context
from .history import History
from .model import Model
from .precision import Drift
from .series import series_for
from .small import match
from .targets import Span

# Anderson's depth, if the history is large, if a budget of memory allows more, and if it is tiny.
_DEPTH, _BUDGETED_DEPTH, _TINY_DEPTH = 5, 8, 12
_TINY_BYTES = 1 << 17
# With the series for its steps, the map needs few sweeps.
_SERIES_DEPTH = 4
# A step this many times its vector shows that the map is diverging.
_RUNAWAY = 1e4
# A column that has to be scaled down this far has moved along itself. No step would tell the
# accelerator so, and it would build ever larger moves on that one.
_MOSTLY_UNDONE = 0.5


class BlockMap:
    """Improves the columns of a block that has just been measured."""

    least_residual = 0.0

    def __init__(self, context: Context, model: Model, block: Block) -> None:
        self._context, self._model, self._block = context, model, block
        self._series = series_for(context, model, block)
        accelerator = _accelerator(context, block, self._series is not None)
        self.name, self.stuck = accelerator.name, False
        self._history = History(context.op.backend, accelerator, len(block), block.vectors.dtype)
        self._drift = Drift(len(block))
        self._use_single = context.op.has_single and context.options.method == "auto"
        self._start()

    def _start(self) -> None:
        self._frozen = self._model.represented(self._block.parts)
        self._measure(np.arange(len(self._block)))

    def _frozen_for(self, columns: HostArray) -> HostArray:
        """The model states on which these columns keep their amplitudes."""
        return self._frozen if self._frozen.ndim == 1 else self._frozen[columns]

    def step(self, columns: HostArray) -> None:
        """Take the steps that the last `read` stored. The map is evaluated in `Block.measure`."""
        op, block, goal = self._context.op, self._block, self._context.goal
        history, single = self._history, np.zeros(len(columns), bool)
        if self._series is not None:
            steps = history.slots[history.step_slots[-1]]
            self._series.improve(steps, columns, self._frozen_for(columns))
            history.note(columns, op.backend.step_dots(history.slots, columns, history.step_slots))
        if self._use_single:
            error_scales = self._context.tol.couplings * history.step_sizes(columns)
            single = self._drift.choose_single(
                columns, block.residuals[columns], error_scales, goal
            )
        block.stale[columns] = True
        moves = history.advance(block.vectors, columns)
        op.add_single(moves, columns[single], block.images)
        exact = np.union1d(columns[~single], self._drift.clear_idle(columns, goal))
        op.apply(block.vectors, exact, block.images)
        block.stale[columns] = False

    def read(self) -> None:
        block = self._block
        rotation = block.rotate()
        if rotation is None:
            self.stuck, block.orthonormal = True, False
            return
        weights, columns = rotation
        self._drift.mix(weights, columns)
        self._history.forget(columns[np.linalg.norm(weights, axis=1) < _MOSTLY_UNDONE])
        self._measure(columns)

    def _measure(self, columns: HostArray, shifts: HostArray | None = None) -> None:
        block, history, diagonal = self._block, self._history, self._context.op.partition
        frozen = self._frozen_for(columns)
        slots = history.step_slots[0 if self._series is None else -1 :]
        dots = block.measure(self._model, columns, history.slots, slots, frozen, diagonal, shifts)
        history.note(columns, dots)
        history.forget(block.replaced)
        block.stale = self._drift.untrusted(self._context.goal)
        self.stuck = not (block.step_sizes[columns] < _RUNAWAY).all()

    def close(self) -> None:
        del self._history


class ColumnMap(BlockMap):
    """The paper's normalisation: each column keeps its amplitude on its own state.

    With `model_space=0` it has the paper's denominators too. It leaves eigenvectors, which are
    orthogonal only as far as they have converged.
    """

    def _start(self) -> None:
        block, model = self._block, self._model
        if block.schur is not None and not self._context.options.bare:
            block.turn_to_eigenvectors()
        (parts,) = self._context.op.backend.gather(model.rows, block.vectors)
        self._own = match(parts @ model.left)
        self._frozen = self._own[:, None] == np.arange(len(model.rows))
        self.read()

    def read(self) -> None:
        block, model, context = self._block, self._model, self._context
        parts, image_parts = context.op.backend.gather(model.rows, block.vectors, block.images)
        left = model.left.T[self._own]
        amplitudes = (parts * left).sum(axis=1)
        anchored = abs(amplitudes) > 1 / _RUNAWAY
        with np.errstate(invalid="ignore"):  # measuring reports a NaN
            values = (image_parts * left).sum(axis=1) / np.where(anchored, amplitudes, 1)
        values = np.where(anchored, values, block.values)
        block.values[:] = values.real if context.op.hermitian else values
        shifts = model.levels[self._own] if context.options.bare else None
        self._measure(np.arange(len(block)), shifts)

    def close(self) -> None:
        super().close()
        self._block.normalise()
        self._block.orthonormal = False


def map_for(context: Context, model: Model, block: Block) -> BlockMap:
    """The many windows of a large k go without the Rayleigh-Ritz step, if their levels allow."""
    in_window = isinstance(context.target, Span) and context.target.window is not None
    apart = in_window and model.keeps_apart(
        block.in_arithmetic(block.values), block.floors + context.tol.least_gap
    )
    return (ColumnMap if apart or context.options.bare else BlockMap)(context, model, block)


def _accelerator(context: Context, block: Block, sums_series: bool) -> Picard:
    method, budget = context.options.method, context.settings.max_bytes
    if method in ("picard", "acx"):
        return Picard() if method == "picard" else ACX()
    backend, dtype = context.op.backend, block.vectors.dtype
    slot_bytes = len(block) * backend.n * backend.history_dtype(dtype).itemsize
    # A history in full precision is kept one step shorter, for the sake of memory.
    depth = _DEPTH - (backend.history_dtype(dtype) == dtype)
    if sums_series:
        depth = _SERIES_DEPTH
    if slot_bytes <= _TINY_BYTES:
        depth = _TINY_DEPTH
    if budget is not None:
        spare = budget - 4 * len(block) * backend.n * dtype.itemsize
        depth = int(np.clip((spare / slot_bytes + 1) // 2, 2, _BUDGETED_DEPTH))
    return Anderson(depth, 1e-6 if is_single(dtype) else 1e-12)
