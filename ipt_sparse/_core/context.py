"""What a sweeper needs to know of the group of columns that it works for."""

from dataclasses import dataclass

import numpy as np

from .._operators.base import Operator
from .._options import Options
from .._types import Small, epsilon
from .block import Block
from .monitor import Monitor
from .targets import Labels, Target

# The error of a single precision product, as a generous multiple of the residual it corrects.
SINGLE_ERROR = 1e-5
# An image counts as true while its accumulated error is under this share of the tolerance.
TRUSTED_DRIFT = 0.05


@dataclass
class Context:
    """`scale` is the size of the numbers that add up to the wanted eigenvalues."""

    op: Operator
    target: Target
    options: Options
    monitor: Monitor
    scale: float = 0.0

    @property
    def rounding(self) -> float:
        """The residual under which rounding errors may stop all progress."""
        return 30 * epsilon(self.op.dtype) * self.scale

    @property
    def least_gap(self) -> float:
        """Levels that are closer than this count as equal."""
        return max(1e-9 * self.scale, 1e-3 * self.rounding, 1e-60)

    @property
    def guarded(self) -> bool:
        """Whether columns beyond those asked for keep watch for eigenvalues out of order."""
        return not (self.options.bare or self.options.follow)

    def contenders(self, block: Block) -> Small:
        """Which columns may yet turn out to be wanted, and so have to converge."""
        if isinstance(self.target, Labels):
            return self.target.rivals(block.weights)
        if self.target.window is not None:
            return self.target.distance(block.values)(block.estimates) <= block.slack
        # The last wanted eigenvalue is itself only known so well.
        key = self.target.order.key
        worst = key(block.estimates) + block.slack
        if self.target.extremal and self.op.hermitian:
            worst = np.minimum(worst, np.maximum(key(block.values), key(block.estimates)))
        edge = np.sort(worst)[min(self.target.count, len(block)) - 1]
        best = key(block.estimates) - block.slack
        if not self.op.stored:
            # A nearby level can pull further than second order shows, and no proof would tell.
            best = np.minimum(best, key(block.values) - block.residuals / 2)
        return best <= min(edge, self.target.ceiling)

    def progress(self, block: Block) -> tuple[Small, Small]:
        """The eigenvalues and residuals to report for a sweep."""
        chosen = self.target.pick(block.values, block.weights)
        chosen = chosen[chosen >= 0]
        if not isinstance(self.target, Labels):
            chosen = chosen[np.argsort(block.values[chosen].real, kind="stable")]
        return block.values[chosen], block.residuals[chosen]
