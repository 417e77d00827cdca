"""What all parts of one solve share: the tolerance, and the count and record of sweeps."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from .._operators.base import Operator
from .._options import DEFAULT_MAXITER, Options
from .._result import Sweep
from .._types import HostArray
from .tolerance import Tolerance

logger = logging.getLogger("ipt_sparse")


class Monitor:
    """Numbers are in the operator's own unit; only a `Sweep` is in the user's.

    Attributes
    ----------
    sweeps
        The sweeps that the present group of columns has used.
    spent
        The price of the work of all finished groups.
    interruption
        The exception that ended the solve. It is raised again once the pairs are gathered.
    """

    def __init__(
        self, op: Operator, options: Options, listeners: Sequence[Callable[[Sweep], object]] = ()
    ) -> None:
        self._tally, self._listeners = op.tally, listeners
        self._units = op.unit, op.residual_unit
        requested = None if options.tol is None else float(np.real(options.tol)) / op.residual_unit
        self.tol = Tolerance(requested, op.dtype)
        self.maxiter = options.maxiter or DEFAULT_MAXITER
        self.group = -1
        self.sweeps = 0
        self.most_sweeps = 0
        self.spent = 0.0
        self.history: list[Sweep] = []
        self.methods: list[str] = []
        self.interruption: BaseException | None = None
        self._recorded_matvecs = -1

    @property
    def exhausted(self) -> bool:
        return self.sweeps >= self.maxiter or self.interruption is not None

    def next_group(self) -> None:
        self.group, self.sweeps = self.group + 1, 0

    def note_method(self, method: str) -> None:
        if method not in self.methods:
            self.methods.append(method)

    def record(self, method: str, values: HostArray, residuals: HostArray) -> None:
        """Count a sweep, unless nothing was multiplied since the last one."""
        if self._tally.matvecs == self._recorded_matvecs:
            return
        self.note_method(method)
        self._recorded_matvecs = self._tally.matvecs
        self.sweeps += 1
        self.most_sweeps = max(self.most_sweeps, self.sweeps)
        converged = residuals <= self.tol.value
        values, residuals = values * self._units[0], residuals * self._units[1]
        counts = len(self.history) + 1, self._tally.matvecs
        self.announce(Sweep(*counts, values, residuals, converged, method, max(self.group, 0)))

    def announce(self, sweep: Sweep) -> None:
        self.history.append(sweep)
        if logger.isEnabledFor(logging.DEBUG):
            worst = sweep.residual_norms.max(initial=0)
            logger.debug("sweep %d, %s: worst residual %.1e", sweep.iteration, sweep.method, worst)
        for listener in self._listeners:
            listener(sweep)


def joined_methods(methods: Sequence[str]) -> str:
    """What ran, in order of first use. The model's own states are named only if they sufficed."""
    return "+".join(dict.fromkeys(name for name in methods if name != "model")) or "model"
