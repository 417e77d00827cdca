"""When a product in single precision will do.

An image can be updated by the product with a correction alone. Its rounding error is then a share
of that correction's residual, and adds up as *drift* until an exact product clears it.
"""

import numpy as np

from .._types import HostArray

# The error of a single precision product, as a generous multiple of the residual it corrects.
SINGLE_ERROR = 1e-5
# An image counts as true while its drift is under this share of the goal.
TRUSTED_DRIFT = 0.05
# The drift of about this many last sweeps adds up. Errors a decade apart do not affect each other.
_SWEEPS_LEFT, _DECADE = 5, 10
# From this width on, one wide product is much cheaper than two narrow ones. All columns then get
# their exact product together, once this share of them needs it.
_WIDE, _MOST = 32, 0.7


class Drift:
    """Gives each column one exact product, so late that the errors after it are negligible."""

    def __init__(self, count: int) -> None:
        self._drift = np.zeros(count)
        self._previous = np.zeros(count)

    def untrusted(self, goal: float) -> HostArray:
        return np.asarray(self._drift > TRUSTED_DRIFT * goal)

    def choose_single(
        self, columns: HostArray, residuals: HostArray, error_scales: HostArray, goal: float
    ) -> HostArray:
        """Which of `columns` get a single precision product next.

        `error_scales` are their steps times the couplings. Across a narrow gap these cancel to a
        far smaller residual, but their rounding errors do not.
        """
        previous, self._previous[columns] = self._previous[columns], residuals
        expected = residuals**2 / np.maximum(previous, residuals + 1e-300)
        drift = self._drift[columns] + SINGLE_ERROR * np.maximum(residuals, error_scales / _DECADE)
        # It is time once the rest can be done within the trusted drift, or the drift is in the way.
        due = expected <= np.maximum(
            TRUSTED_DRIFT * goal / SINGLE_ERROR / _SWEEPS_LEFT, drift / _DECADE
        )
        if len(columns) >= _WIDE:
            due[:] = due.mean() > _MOST
        single = ~due | (drift <= TRUSTED_DRIFT * goal)
        self._drift[columns] = np.where(single, drift, 0)
        return np.asarray(single)

    def clear_idle(self, moving: HostArray, goal: float) -> HostArray:
        """The other columns that get an exact product, once the `moving` ones are past theirs.

        Or else the Rayleigh-Ritz step would pass their errors on.
        """
        untrusted = self.untrusted(goal)
        idle = np.flatnonzero(untrusted & ~untrusted[moving].any())
        self._drift[idle] = 0
        return idle

    def mix(self, weights: HostArray, columns: HostArray) -> None:
        """Follow the images when `columns` are replaced by combinations of all."""
        self._drift[columns] = np.sqrt(abs(weights) ** 2 @ self._drift**2)
