"""The IPT map, Z <- Z - G o (MZ - Z Lambda), with an accelerator. `ipt_map` has the formula.

The paper reads Lambda off the target rows of MZ, one column at a time, as `ColumnMap` does. Columns
whose levels are close then converge slowly, or to the same eigenvector. So `BlockMap` takes Lambda
from a Rayleigh-Ritz step within the span of Z, which leaves only the gaps to the states outside
the block to set the pace.
"""

import numpy as np

from .._algebra import match
from .._problem.problem import Problem
from .._types import NO_ROWS, HostArray, RowArray, is_single
from .accelerators import ACX, Anderson, Picard
from .block import Block
from .history import History
from .model import Model
from .policy import LARGEST_STEP
from .precision import added_drift, stays_single
from .series import series_for

# Anderson's depth, if the history is large, if a budget of memory allows more, and if it is tiny.
_DEPTH, _BUDGETED_DEPTH, _TINY_DEPTH = 5, 8, 12
_TINY_BYTES = 1 << 17
# With the series for its steps, the map needs few sweeps.
_SERIES_DEPTH = 4
# A step this many times its vector shows that the map is diverging.
_RUNAWAY = 1e4
# A column that has to be scaled down this far has had an update nearly parallel to itself. No step
# would tell the accelerator so, and it would build ever larger moves on that one.
_MOSTLY_UNDONE = 0.5


class BlockMap:
    """Improves the columns of a block that has just been measured."""

    least_residual = 0.0

    def __init__(self, problem: Problem, model: Model, block: Block) -> None:
        self._problem, self._model, self._block = problem, model, block
        op, self._series = problem.op, series_for(problem, model, block)
        accelerator = _accelerator(problem, block, self._series is not None)
        self.name, self.stuck = accelerator.name, False
        self._history = History(op.backend, accelerator, len(block), block.vectors.dtype)
        self._use_single = op.has_single and problem.options.method == "auto"
        self._last_residuals = np.zeros(len(block))
        self._start()
        block.steps = None

    def _start(self) -> None:
        """Small steps are taken as they were measured: no floor was needed for them."""
        block, op = self._block, self._problem.op
        as_measured = block.steps is not None and op.partition is op.diagonal
        if as_measured and block.step_sizes.max() < LARGEST_STEP:
            self._history.begin(block.steps, block.step_sizes)
        else:
            self._measure(block.everyone)

    def sweep(self, columns: HostArray) -> None:
        """Take the steps that were last measured, multiply, and evaluate the map again."""
        op, block, history = self._problem.op, self._block, self._history
        if self._series is not None:
            self._series.improve(history.newest, columns, block.frozen_for(columns))
            history.note_improved(columns)
        block.changing = block.everyone if self._use_single else columns
        moves = history.advance(block.vectors, columns)
        single, exact = self._precisions(columns, moves) if self._use_single else (NO_ROWS, columns)
        op.add_single(moves, single, block.images)
        op.apply(block.vectors, exact, block.images)
        block.changing, block.drift[exact] = NO_ROWS, 0
        self._read()

    def _precisions(self, columns: HostArray, moves: RowArray) -> tuple[HostArray, HostArray]:
        """The columns for a product in single precision, and those for an exact one."""
        problem, block, residuals = self._problem, self._block, self._block.residuals[columns]
        sizes = np.sqrt(problem.op.backend.dots(moves, moves).real[columns])
        drift = block.drift[columns] + added_drift(residuals, problem.tol.couplings * sizes)
        single = stays_single(drift, residuals, self._last_residuals[columns], problem.goal)
        self._last_residuals[columns], block.drift[columns] = residuals, drift * single
        # Once the moving columns are exact, the others would only pass their errors on to them.
        exact = (stale := block.stale) & ~stale[columns].any()
        exact[columns[~single]] = True
        return columns[single], exact.nonzero()[0]

    def _read(self) -> None:
        block = self._block
        if (columns := block.rotate()) is None:
            self.stuck, block.orthonormal = True, False
            return
        self._history.forget(columns[block.shrinkage < _MOSTLY_UNDONE**2])
        self._measure(columns)

    def _measure(self, columns: HostArray, shifts: HostArray | None = None) -> None:
        block, history, diagonal = self._block, self._history, self._problem.op.partition
        slots = history.step_slots[0 if self._series is None else -1 :]
        history.note(
            columns, block.measure(self._model, columns, history.slots, slots, diagonal, shifts)
        )
        history.forget(block.replaced)
        self.stuck = not block.step_sizes[columns].max() < _RUNAWAY

    def close(self) -> None:
        """Leave unit vectors in the block, without any further product."""
        del self._history
        self._block.frozen = None


class ColumnMap(BlockMap):
    """The paper's normalisation: each column keeps its amplitude on its own state.

    With `model_space=0` it has the paper's denominators too. It leaves eigenvectors, which are
    orthogonal only as far as they have converged.
    """

    def _start(self) -> None:
        block, model = self._block, self._model
        if not self._problem.options.bare:
            block.turn_to_eigenvectors()
        (parts,) = self._problem.op.backend.gather(model.rows, block.vectors)
        self._own = match(parts @ model.left)
        block.frozen = self._own[:, None] == np.arange(len(model.rows))
        self._read()

    def _read(self) -> None:
        block, model, problem = self._block, self._model, self._problem
        parts, image_parts = problem.op.backend.gather(model.rows, block.vectors, block.images)
        left = model.left.T[self._own]
        amplitudes = (parts * left).sum(axis=1)
        anchored = abs(amplitudes) > 1 / _RUNAWAY
        with np.errstate(invalid="ignore"):  # measuring reports a NaN
            values = (image_parts * left).sum(axis=1) / np.where(anchored, amplitudes, 1)
        values = np.where(anchored, values, block.values)
        block.values[:] = values.real if problem.op.hermitian else values
        shifts = model.levels[self._own] if problem.options.bare else None
        self._measure(block.everyone, shifts)

    def close(self) -> None:
        super().close()
        self._block.normalise()
        self._block.orthonormal = False


def map_for(problem: Problem, model: Model, block: Block) -> BlockMap:
    """The many windows of a large k go without the Rayleigh-Ritz step, if their levels allow."""
    apart = not problem.target.owes_orthogonality and model.keeps_apart(
        block.in_arithmetic(block.values), block.floors + problem.tol.least_gap
    )
    return (ColumnMap if apart or problem.options.bare else BlockMap)(problem, model, block)


def _accelerator(problem: Problem, block: Block, sums_series: bool) -> Picard:
    method, budget = problem.options.method, problem.settings.max_bytes
    if method in ("picard", "acx"):
        return Picard() if method == "picard" else ACX()
    backend, dtype = problem.op.backend, block.vectors.dtype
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
    return Anderson(depth, 1e-6 if is_single(dtype) else 1e-12, backend.compiled)
