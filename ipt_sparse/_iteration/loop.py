"""The iteration. Every method, target and backend goes through this one loop."""

from collections.abc import Callable
from typing import Protocol

from .._types import HostArray


class Sweeper(Protocol):
    """A way to improve the columns of a block, in place.

    Attributes
    ----------
    stuck
        Whether it can make no further step.
    least_residual
        The residual under which its products are too inexact to go on with.
    """

    name: str
    stuck: bool
    least_residual: float

    def step(self, columns: HostArray) -> None:
        """Move these columns, and apply the operator to them once."""

    def read(self) -> None:
        """Find the eigenvalues, residuals and next steps of the columns as they are now."""

    def close(self) -> None:
        """Leave unit vectors in the block, without any further product."""


def iterate(sweeper: Sweeper, columns: HostArray, review: Callable[[HostArray], HostArray]) -> None:
    """`review` is told which columns have moved, and says which move next: none to stop."""
    try:
        while len(columns):
            sweeper.step(columns)
            sweeper.read()
            columns = review(columns)
    finally:
        sweeper.close()
