"""Everything that a solve is given, in one record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._operators.base import Operator
from .._options import Options, Settings
from .._types import HostArray
from .monitor import Monitor
from .targets import Target
from .tolerance import Tolerance


def no_hand_over(values: HostArray) -> float:
    return np.inf


@dataclass
class Context:
    """The operator, what is wanted of it, and what the strategy has decided so far.

    Attributes
    ----------
    hand_over_price
        Estimates that of a solve by ARPACK, from rough eigenvalues.
    patient
        Whether the other groups are still solved once one has stalled.
    """

    op: Operator
    target: Target
    options: Options
    settings: Settings
    monitor: Monitor
    hand_over_price: Callable[[HostArray], float] = no_hand_over
    far_from_diagonal: bool = False
    patient: bool = True

    @property
    def tol(self) -> Tolerance:
        return self.monitor.tol

    def note_scale(self, couplings: float, size: float) -> None:
        """Let the default tolerance follow these couplings, and eigenvalues of this size."""
        self.tol.note(self.op.effective(couplings), size)

    @property
    def variational(self) -> bool:
        """Whether a larger subspace can only bring the Ritz values nearer the wanted ones."""
        return self.op.hermitian and self.target.extremal

    @property
    def goal(self) -> float:
        """The residual for each column. Those of Schur vectors add up in an eigenvector."""
        return self.tol.goal / (1 if self.op.hermitian else 1 + self.target.count**0.5)
