"""`which="BE"`: a solve at each end of the spectrum."""

from copy import copy
from dataclasses import replace

import numpy as np

from .._iteration.context import Context
from .._iteration.extraction import ritz_pairs
from .._iteration.pairs import Failure, Pairs
from .._iteration.targets import Order, Span
from .._result import Checked
from .certify import polished
from .driver import Driver
from .job import Job

_WEAKEST_FIRST: tuple[Checked, ...] = ("unchecked", "searched", "proved")
# Eigenvalues within the first number of tolerances may be one. Within the second, the vectors of
# two solves are far from orthogonal.
_TIED, _NEAR = 2, 1e3


class BothEnds:
    """It stands in for a `Driver`."""

    def __init__(self, context: Context) -> None:
        self._context, self.check_matvecs = context, 0
        self._first_tolerance = copy(context.tol)
        self._checks: list[Checked] = []
        self.obstacle: str | None = None
        self.pairs = Pairs.none(context.op.backend, context.op.dtype, Failure.STALLED)

    def solve(self, job: Job) -> Checked:
        context, count = self._context, job.target.count
        high = self._end("LA", count - count // 2, job)
        parts = [high]
        if count > 1 and context.monitor.interruption is None:
            low = self._end("SA", count // 2, job)
            # Where the two tie, only one solve can keep the vectors of a level distinct.
            level = low.values.max(initial=-np.inf) + _TIED * context.tol.value
            if (apart := high.values > level).sum() < len(high):
                high = high.taken(context.op.backend, np.flatnonzero(apart))
                low = self._end("SA", count - len(high), job)
            parts = [low, high]
        self.pairs = Pairs.joined(context.op.backend, parts)
        if len(parts) > 1 and self.pairs.failure is None:
            gap = parts[1].values.min(initial=np.inf) - parts[0].values.max()
            if gap < _NEAR * context.tol.value:
                self._orthogonalise()
        return min(self._checks, key=_WEAKEST_FIRST.index)

    def _orthogonalise(self) -> None:
        context, method = self._context, self._context.monitor.methods[-1]
        vectors = context.op.backend.to_device(self.pairs.dense())
        self.pairs = polished(context, ritz_pairs(context, vectors, method))

    def _end(self, which: str, count: int, job: Job) -> Pairs:
        target, backend = Span(Order(which), count), self._context.op.backend
        self._context.monitor.next_group()
        # The ends of a wide spectrum need default tolerances of their own.
        monitor, overall = self._context.monitor, self._context.tol
        monitor.tol = copy(self._first_tolerance)
        driver = Driver(replace(self._context, target=target))
        self._checks.append(driver.solve(replace(job, target=target)))
        monitor.tol.merge(overall)
        self.check_matvecs += driver.check_matvecs
        if driver.pairs.failure is Failure.STALLED:
            self.obstacle = driver.obstacle
        return driver.pairs.taken(backend, target.pick(driver.pairs.values, np.empty(0)))
