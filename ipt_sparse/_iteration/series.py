"""Better steps for the map, where a pass over the matrix costs much less than a sweep.

The map divides a residual by E - D. Dividing by E - M itself would take out the whole error, and
that inverse is the perturbation series G + GΔG + GΔGΔG + ... A few passes in single precision sum
it well enough: an error in a step only slows the map, and moves no fixed point.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._operators.host import HostSparseMatrix
from .._problem.problem import Problem
from .._types import HostArray, RowArray
from .block import Block
from .model import Model

# The series leaves out the other columns, so a sweep gains little from a more accurate sum.
_ACCURACY = 0.01


class StepSeries:
    """`passes` is how many a step gets at most. It falls to zero if the series diverges."""

    def __init__(self, problem: Problem, model: Model, block: Block) -> None:
        assert isinstance(problem.op, HostSparseMatrix)
        self._op, self._problem = problem.op, problem
        self._model, self._block = model, block
        self.passes = self._op.prices.passes(len(block))

    @cached_property
    def _outward(self) -> Any:
        return self._op.outward_couplings(self._model.rows)

    def improve(self, steps: RowArray, columns: HostArray, frozen: HostArray) -> None:
        """Replace the plain `steps` of these columns, where the series converges."""
        op, block, model = self._op, self._block, self._model
        shifts, residuals = block.values[columns], block.residuals[columns]
        # A step is its residual over a typical gap, and the next term that times the couplings.
        next_terms = self._problem.tol.couplings * block.step_sizes[columns] / residuals
        if not self.passes or 2 * np.count_nonzero(next_terms > _ACCURACY) < len(columns):
            return
        floors = np.maximum(block.floors[columns], self._problem.tol.least_gap)
        enough = np.maximum(_ACCURACY, self._problem.goal / residuals / 5)
        sizes = np.maximum(block.step_sizes[columns], 1e-30)
        first = op.backend.gather(model.rows, steps)[0][columns] / sizes[:, None]
        inverses = model.inverse_gaps(shifts, floors, frozen)
        with np.errstate(over="ignore", invalid="ignore"):
            series = op.series(steps, columns, shifts, floors, model.rows, sizes)
            for _ in range(self.passes):
                changes = series.extend()
                op.tally.matvecs += len(columns)
                forces = op.coupling_unit * series.times(self._outward).astype(first.dtype)
                series.set_model_rows(first + model.steps(forces, inverses)[0])
                if 2 * np.count_nonzero(changes > enough) < len(columns):
                    break
            converging = changes < 1
            if converging.any():
                series.store(steps, columns, converging)
        if 2 * np.count_nonzero(converging) < len(columns):
            self.passes = 0


def series_for(problem: Problem, model: Model, block: Block) -> StepSeries | None:
    pays = problem.options.method == "auto" and problem.op.prices.passes(len(block)) > 0
    return StepSeries(problem, model, block) if pays else None
