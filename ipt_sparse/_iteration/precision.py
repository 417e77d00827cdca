"""When a product in single precision will do.

An image can be updated by the product with a correction alone. Its rounding error is then a share
of that correction's residual, and adds up as *drift* until an exact product clears it. A residual
counts only while the drift is far under the goal.
"""

import numpy as np

from .._types import TINY, HostArray

# The error of a single precision product, as a generous multiple of the residual it corrects.
_SINGLE_ERROR = 1e-5
# An image counts as true while its drift is under this share of the goal.
TRUSTED_DRIFT = 0.05
# The drift of about this many last sweeps adds up. Errors a decade apart do not affect each other.
_SWEEPS_LEFT, _DECADE = 5, 10
# From this width on, one wide product is much cheaper than two narrow ones. All columns then get
# their exact product together, once this share of them needs it.
_WIDE, _MOST_DUE = 32, 0.7


def is_trusted(drift: HostArray, goal: float) -> HostArray:
    return np.asarray(drift <= TRUSTED_DRIFT * goal)


def added_drift(residuals: HostArray, contributions: HostArray | float = 0.0) -> HostArray:
    """That of a single precision product with the moves that answer these residuals.

    `contributions` are the moves times the couplings. Across a narrow gap these cancel to a far
    smaller residual, but their rounding errors do not.
    """
    return np.asarray(_SINGLE_ERROR * np.maximum(residuals, contributions / _DECADE))


def mixed_drift(weights: HostArray, drift: HostArray) -> HostArray:
    """That of combinations of images."""
    return np.asarray(np.sqrt(abs(weights) ** 2 @ drift**2))


def least_residual(drift: HostArray) -> HostArray:
    """Under this, the drift is in the way of progress."""
    return drift / _DECADE


def stays_single(
    drift: HostArray, residuals: HostArray, previous: HostArray, goal: float
) -> HostArray:
    """Which columns go on to this drift. The others get their exact product now.

    It is time for that once the rest can be done within the trusted drift, or the drift is in the
    way.
    """
    expected = residuals**2 / np.maximum(previous, residuals + TINY)
    due = is_trusted(_SWEEPS_LEFT * added_drift(expected), goal) | (
        expected <= least_residual(drift)
    )
    if len(drift) >= _WIDE:
        due[:] = due.mean() > _MOST_DUE
    return np.asarray(~due | is_trusted(drift, goal))
