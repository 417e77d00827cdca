"""Everything that a solve is given, in one record."""

from dataclasses import dataclass, field

import numpy as np

from .._operators.base import Operator
from .._options import Options, Settings
from .._types import HostArray, RowArray, in_precision
from .monitor import Monitor
from .policy import Rival
from .targets import Target
from .tolerance import Tolerance


@dataclass
class Context:
    """The operator, what is wanted of it, and what the strategy has decided so far.

    Attributes
    ----------
    rival
        The solver that the work can be handed over to.
    patient
        Whether the other groups are still solved once one has stalled.
    """

    op: Operator
    target: Target
    options: Options
    settings: Settings
    monitor: Monitor
    rival: Rival = field(default_factory=Rival)
    far_from_diagonal: bool = False
    patient: bool = True

    @property
    def tol(self) -> Tolerance:
        return self.monitor.tol

    def note_scale(self, couplings: float, size: float) -> None:
        """Let the default tolerance follow these couplings, and eigenvalues of this size."""
        self.tol.note(self.op.effective(couplings), size)
        self.tol.note(0.0, self.op.effective(self.op.least_size(self.tol.value)))

    def note_rounding(self, block: RowArray, values: HostArray, residual: float) -> bool:
        """Whether rounding one of these vectors leaves such a residual; `tol` then allows for it.

        Rounding follows every row that a vector reaches, and only the heaviest are known before.
        Random factors keep the terms of its product from cancelling. It costs that product.
        """
        op, backend = self.op, self.op.backend
        scrambled = in_precision(block * (3**0.5 * backend.noise(0)), op.dtype)
        images, duals = op.images_of(scrambled), op.duals(scrambled)
        sizes = np.sqrt([backend.dots(a, a).real.max() for a in (images, duals)])
        return self.tol.explains(residual, max(sizes[0], abs(values).max() * sizes[1]))

    @property
    def variational(self) -> bool:
        """Whether a larger subspace can only bring the Ritz values nearer the wanted ones."""
        return self.op.hermitian and self.target.extremal

    @property
    def goal(self) -> float:
        """The residual for each column. Those of Schur vectors add up in an eigenvector."""
        return self.tol.goal / (1 if self.op.hermitian else 1 + self.target.count**0.5)
