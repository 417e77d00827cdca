"""Better steps for the map, where a pass over the matrix costs much less than a sweep.

The map divides a residual by E - D. Dividing by E - M itself would take out the whole error, and
that inverse is the perturbation series G + GΔG + GΔGΔG + ... A few passes in single precision sum
it well enough: an error in a step only slows the map, and moves no fixed point.
"""

import numpy as np

from .._backends.compiled import indices
from .._backends.series import Partition, Terms
from .._problem.problem import Problem
from .._types import HostArray, RowArray, single
from .block import Block
from .model import Model

# The series leaves out the other columns, so a sweep gains little from a more accurate sum. A lone
# column gains all that single precision allows.
_BLOCK_ACCURACY, _LONE_ACCURACY = 0.01, 1e-5
# Fewer passes leave too much to the sweeps, and more are lost on a column that stalls.
_FEWEST_PASSES, _MOST_PASSES = 4, 12
# The series is for blocks that are at least this wide, or whose sweeps are mostly overhead. On a
# narrower one it saves too little to be worth a copy of the matrix.
_PANEL_COLUMNS = 8


class StepSeries:
    """`passes` is how many a step gets at most. It falls to zero if the series diverges."""

    def __init__(self, problem: Problem, model: Model, block: Block, passes: int) -> None:
        op = problem.op.graph
        assert op is not None
        self._op, self._problem, self._block = op, problem, block
        self.passes = min(max(passes, _FEWEST_PASSES), _MOST_PASSES)
        states = np.ascontiguousarray(model.states, single(op.dtype))
        rows, levels = indices(model.rows), np.ascontiguousarray(model.levels, float)
        self._partition = Partition(op.diagonal, op.coupling_unit, rows, levels, states)

    def improve(self, steps: RowArray, columns: HostArray, frozen: HostArray) -> None:
        """Replace the plain `steps` of these columns, where the series converges."""
        op, block, tol = self._op, self._block, self._problem.tol
        residuals, sizes = block.residuals[columns], np.maximum(block.step_sizes[columns], 1e-30)
        # A step is its residual over a typical gap, and the next term that times the couplings.
        worth_it = tol.couplings * sizes > _BLOCK_ACCURACY * residuals
        if not self.passes or 2 * np.count_nonzero(worth_it) < len(columns):
            return
        terms = Terms(
            indices(columns),
            block.values[columns],
            np.maximum(block.floors[columns], tol.least_gap),
            sizes,
            np.maximum(
                _BLOCK_ACCURACY if len(block) > 1 else _LONE_ACCURACY,
                self._problem.goal / 5 / residuals,
            ),
            np.ascontiguousarray(frozen).reshape(-1, frozen.shape[-1]),
        )
        changes, products = op.backend.sum_series(
            op.couplings, self._partition, terms, self.passes, steps
        )
        op.tally.matvecs += products
        if 2 * np.count_nonzero(changes < 1) < len(columns):
            self.passes = 0


def series_for(problem: Problem, model: Model, block: Block) -> StepSeries | None:
    """None unless a pass costs less than a sweep."""
    prices, count = problem.op.prices, len(block)
    sweep = prices.sweep(count, count) + prices.overhead
    passes = int(sweep / (prices.relaxation * max(count, _PANEL_COLUMNS)))
    pays = problem.options.method == "auto" and passes > 0
    return StepSeries(problem, model, block, passes) if pays else None
