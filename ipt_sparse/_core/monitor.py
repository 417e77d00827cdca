"""What all parts of one solve share: the tolerance, the budget and the record of sweeps."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from .._operators.base import Operator
from .._options import DEFAULT_MAXITER, Options
from .._result import Sweep
from .._types import Small, is_single

logger = logging.getLogger("ipt_sparse")


class Monitor:
    """Numbers are in the operator's own unit; only a `Sweep` is in the user's.

    Attributes
    ----------
    sweeps
        The sweeps that the present group of columns has used.
    interruption
        The exception that ended the solve. It is raised again once the pairs are gathered.
    """

    def __init__(
        self, op: Operator, options: Options, listeners: Sequence[Callable[[Sweep], object]] = ()
    ) -> None:
        self._tally, self._unit, self._listeners = op.tally, op.unit, listeners
        self.tol = 0.0 if options.tol is None else float(np.real(options.tol)) / op.unit
        self.digits = 0.0 if options.tol is not None else 1e-5 if is_single(op.dtype) else 1e-10
        self.maxiter = options.maxiter or DEFAULT_MAXITER
        self.share = 1.0
        self.group = -1
        self.sweeps = 0
        self.most_sweeps = 0
        self.history: list[Sweep] = []
        self.methods: list[str] = []
        self.interruption: BaseException | None = None
        self._recorded_matvecs = -1

    @property
    def goal(self) -> float:
        """The residual to iterate to: the `share` of the tolerance that is left for it."""
        return self.share * self.tol

    @property
    def exhausted(self) -> bool:
        return self.sweeps >= self.maxiter or self.interruption is not None

    def note_scale(self, scale: float) -> None:
        """The default tolerance follows the largest scale met among the wanted states."""
        self.tol = max(self.tol, self.digits * scale)

    def tighten(self, factor: float) -> None:
        """Ask for more digits than usual by default, if none have been asked for yet."""
        self.digits *= factor if not self.tol else 1

    def next_group(self) -> None:
        self.group, self.sweeps = self.group + 1, 0

    def note_method(self, method: str) -> None:
        if method not in self.methods:
            self.methods.append(method)

    def record(self, method: str, values: Small, residuals: Small) -> None:
        """Count a sweep, unless nothing was multiplied since the last one."""
        self.note_method(method)
        if self._tally.matvecs == self._recorded_matvecs:
            return
        self._recorded_matvecs = self._tally.matvecs
        self.sweeps += 1
        self.most_sweeps = max(self.most_sweeps, self.sweeps)
        converged = residuals <= self.tol
        values, residuals = values * self._unit, residuals * self._unit
        counts = len(self.history) + 1, self._tally.matvecs
        self.announce(Sweep(*counts, values, residuals, converged, method, max(self.group, 0)))

    def announce(self, sweep: Sweep) -> None:
        self.history.append(sweep)
        if logger.isEnabledFor(logging.DEBUG):
            worst = sweep.residual_norms.max(initial=0)
            logger.debug("sweep %d, %s: worst residual %.1e", sweep.iteration, sweep.method, worst)
        for listener in self._listeners:
            listener(sweep)


class Patience:
    """Notices residuals that have not fallen by `factor` within `window` sweeps."""

    def __init__(self, count: int, factor: float, window: int) -> None:
        self._factor, self._window = factor, window
        self._marks = np.full(count, np.inf)
        self._ages = np.zeros(count, int)

    def forgive(self) -> None:
        self._marks[:] = np.inf

    def stalled(self, columns: Small, residuals: Small, rounding: float) -> Small:
        """Residuals under `rounding` get little time, since they are unlikely to fall further."""
        improved = residuals < self._factor * self._marks[columns]
        self._marks[columns[improved]] = residuals[improved]
        self._ages[columns] = np.where(improved, 0, self._ages[columns] + 1)
        window = np.where(residuals < rounding, min(self._window, 10), self._window)
        return self._ages[columns] >= window
