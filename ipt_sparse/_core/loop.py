"""The iteration. Every method, target and backend goes through this one loop."""

from typing import Protocol

from .._types import Small
from .monitor import Monitor


class Sweeper(Protocol):
    name: str

    def read(self) -> tuple[Small, Small]:
        """Measure the iterates, and retire the columns that need no more work.

        Returns the eigenvalues and residual norms of the wanted columns.
        """

    @property
    def finished(self) -> bool: ...

    def step(self) -> None:
        """Move the active columns, and apply the operator to them once."""

    def close(self) -> None:
        """Leave the best eigenvectors in the block, without any further product."""


def iterate(sweeper: Sweeper, monitor: Monitor) -> None:
    try:
        while True:
            monitor.record(sweeper.name, *sweeper.read())
            if sweeper.finished or monitor.exhausted:
                return
            sweeper.step()
    finally:
        sweeper.close()
