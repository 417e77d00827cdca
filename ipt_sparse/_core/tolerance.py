"""How small a residual has to be, and how small it can be."""

from math import inf
from typing import Any

from .._types import epsilon, is_single

# In units of eps times the size of the eigenvalues: the least default tolerance; the part of any
# tolerance that is left to whoever recomputes a residual; and the most that rounding explains.
_LEAST, _HEADROOM, _ROUNDING = 16, 8, 128
# An eigenvalue of a general matrix is to be within this many tolerances of the true one.
_ACCURACY = 10
# A default that has met the noise in the products is raised to this many times that noise.
_NOISE_MARGIN = 4
# `tol=0` asks for this many eps of the couplings, where the products are accurate enough.
_FINEST = 64


class Tolerance:
    """The default follows the couplings of the wanted states, which no shift A + cI changes.

    It only ever grows: by `note`, as larger couplings are met, and by `try_loosening`, if products
    prove too noisy for it. With c the couplings, s the size, and figures for double precision:

    ==============  =========================  ==============================================
    value           max(1e-10 c, 16 eps s)     the bound on residuals, unless one is requested
    goal            value - 8 eps s            what the iteration aims at
    rounding        128 eps s                  residuals that rounding may explain
    negligible      max(1e-6 c, rounding)      the most noise that the default gives way to
    accuracy        10 value, before noise     the error allowed in a general eigenvalue
    least_gap       max(1e-9 c, eps s)         levels that count as equal
    ==============  =========================  ==============================================

    Attributes
    ----------
    value
        The bound on the residual norms.
    couplings, size
        The largest couplings, and eigenvalue or couplings, met among the wanted states.
    share
        The part of `value` that the iteration may use up.
    """

    def __init__(self, requested: float | None, dtype: Any) -> None:
        self.is_default = not requested
        self.value = self._before_noise = requested or 0.0
        self.couplings = self.size = 0.0
        self.share = 1.0
        self._epsilon = epsilon(dtype)
        self._digits, self._fewest_digits = (1e-5, 1e-3) if is_single(dtype) else (1e-10, 1e-6)
        if requested == 0:
            self._digits = _FINEST * self._epsilon

    def note(self, couplings: float, size: float) -> None:
        self.couplings = max(self.couplings, float(couplings))
        self.size = max(self.size, float(size), self.couplings)
        if self.is_default:
            least = _LEAST * self._epsilon * self.size
            self._before_noise = max(self._digits * self.couplings, least)
            self.value = max(self.value, self._before_noise)

    def merge(self, other: "Tolerance") -> None:
        self.note(other.couplings, other.size)
        self.value = max(self.value, other.value)

    def try_loosening(self, noise: float) -> bool:
        """Raise the default to the `noise` of the operator's products, if that is small enough."""
        if not self.is_default or noise > self.negligible:
            return False
        # Noise varies from sweep to sweep, but that of rounding has a known bound.
        bound = self.rounding + 2 * _HEADROOM * self.least_rounding
        raised = min(_NOISE_MARGIN * noise, bound if noise <= self.rounding else inf)
        self.value = max(self.value, raised / self.share)
        return True

    def accepts(self, error: float) -> bool:
        """Whether an eigenvalue of a general matrix that may be this far off needs no warning."""
        return error <= max(self.accuracy, self.negligible)

    @property
    def goal(self) -> float:
        """The residual to iterate to."""
        headroom = _HEADROOM * self._epsilon * self.size
        return self.share * max(self.value - headroom, self.value / 2)

    @property
    def rounding(self) -> float:
        """The residual under which rounding errors may stop all progress."""
        return _ROUNDING * self._epsilon * self.size

    @property
    def least_rounding(self) -> float:
        return self._epsilon * self.size

    @property
    def negligible(self) -> float:
        """An error that still resolves the levels, or that rounding leaves no choice about."""
        return max(self._fewest_digits * self.couplings, self.rounding)

    @property
    def accuracy(self) -> float:
        return max(_ACCURACY * self._before_noise, self.value)

    @property
    def least_gap(self) -> float:
        """Levels that are closer than this count as equal, and nothing is divided by less."""
        return max(1e-9 * self.couplings, self.least_rounding, 1e-60)
