"""How small a residual has to be, and how small it can be."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from .._types import HostArray, epsilon, is_single

# In units of eps times the size: the least default tolerance; the part of any tolerance that is
# left to whoever recomputes a residual; and the most that rounding explains.
_LEAST, _HEADROOM, _EXPLAINED = 16, 8, 128
# The iteration aims at no more than this share. The rest is for any rows that it leaves out.
_GOAL_SHARE = 0.9
# Vectors from two solves are far from orthogonal if their eigenvalues are within this many
# tolerances.
_NEAR = 1e3
# An eigenvalue of a general matrix is to be within this many tolerances of the true one.
_ACCURACY = 10
# A default that has met the noise in the products is raised to this many times that noise.
_NOISE_MARGIN = 4
# `tol=0` asks for this many eps of the couplings, where the products are accurate enough.
_FINEST = 64
# Eigenvalues have few digits if the least spacing is over this share of them.
_LEAST_DIGITS = 0.1


class _Digits(NamedTuple):
    """The default's share of the couplings, and the least share of anything that resolves it."""

    usual: float
    fewest: float


_DOUBLE, _SINGLE = _Digits(1e-10, 1e-6), _Digits(1e-5, 1e-3)


class Tolerance:
    """The judge of residuals. Its default resolves the wanted levels, as far as rounding allows.

    With c their couplings, g the spread of the levels, s the size of the numbers that are rounded
    in a product, and figures for double precision:

    ==============  ==================================  =====================================
    value           max(min(1e-10 c, 1e-6 g), 16 eps s) the bound on residuals, by default
    goal            min(0.9 value, value - 8 eps s)     what the iteration aims at
    rounding        128 eps s                           residuals that rounding may explain
    most_noise      max(1e-6 c, rounding)               the most that the default gives way
    accuracy        10 value, before noise              the aim for a general eigenvalue
    least_gap       max(min(1e-9 c, accuracy), eps s)   levels that count as equal
    ==============  ==================================  =====================================

    All three scales change with the units alone. They are learned on the way: c and s by `note`,
    and g by `resolve`, once there are eigenvalues.

    Attributes
    ----------
    value
        The bound on the residual norms.
    couplings, size, spread
        c, s and g.
    levels
        The largest wanted eigenvalue, once it is known to be more than an error.
    """

    def __init__(self, requested: float | None, dtype: Any) -> None:
        self.is_default = not requested
        self.value = self._before_noise = requested or 0.0
        self.couplings = self._noise = 0.0
        self.spread = self.levels = inf
        self._epsilon = epsilon(dtype)
        # The square of a smaller residual would underflow.
        self.least_measurable = float(np.finfo(dtype).tiny) ** 0.5
        self.size = self.least_measurable / (_LEAST * self._epsilon)
        self._digits = _SINGLE if is_single(dtype) else _DOUBLE
        if requested == 0:
            self._digits = self._digits._replace(usual=_FINEST * self._epsilon)
        self._update()

    def met(self, residuals: Any) -> Any:
        """Whether pairs with these residual norms have converged."""
        return residuals <= self.value

    def note(self, couplings: float, size: float) -> None:
        self.couplings = max(self.couplings, float(couplings))
        self.size = max(self.size, float(size), self.couplings)
        self._update()

    def resolve(self, spread: float) -> None:
        self.spread = min(self.spread, spread)
        self._update()

    def _update(self) -> None:
        self.least_rounding, self.rounding = self._epsilon * self.size, self.rounding_of(self.size)
        if self.is_default:
            self._before_noise = max(self._digits.usual * self.scale, _LEAST * self.least_rounding)
            self.value = max(self._before_noise, self._noise)
        value = self.value
        self.goal = min(
            _GOAL_SHARE * value, max(value - _HEADROOM * self.least_rounding, value / 2)
        )
        self.accuracy = max(_ACCURACY * self._before_noise, value)
        self.least_gap = max(min(1e-9 * self.couplings, self.accuracy), self.least_rounding, 1e-60)

    def merge(self, other: "Tolerance") -> None:
        """Become loose enough for the pairs that were held to `other`."""
        self.spread, self.levels = max(self.spread, other.spread), max(self.levels, other.levels)
        self._noise = max(self._noise, other._noise)
        self.note(other.couplings, other.size)

    def rounding_of(self, size: Any) -> Any:
        return _EXPLAINED * self._epsilon * size

    def most_error_of(self, size: float) -> float:
        return self._digits.fewest * size

    def explains(self, residual: float, size: float) -> bool:
        """Whether a residual is the rounding of numbers of this size. If so, that is noted."""
        if explained := residual <= self.rounding_of(size):
            self.note(0.0, size)
        return explained

    def try_loosening(self, noise: float) -> bool:
        """Raise the default to the `noise` of the operator's products, if that is small enough."""
        if not self.is_default or noise > self.most_noise:
            return False
        if noise > self.goal:
            # Noise varies from sweep to sweep, but that of rounding has a known bound.
            bound = self.rounding + 2 * _HEADROOM * self.least_rounding
            raised = min(_NOISE_MARGIN * noise, bound if noise <= self.rounding else inf)
            self._noise = max(self._noise, raised)
            self._update()
        return True

    def blurs(self, values: HostArray) -> bool:
        """Whether it is as low as can be, and yet leaves these eigenvalues few digits."""
        lowest = not self.least_spread if self.is_default else self.value < self.least_measurable
        return lowest and self.least_spacing > _LEAST_DIGITS * abs(values).max()

    @property
    def least_spacing(self) -> float:
        """Levels that are this far apart are told apart."""
        return _ACCURACY * max(self.value, self.least_measurable)

    @property
    def scale(self) -> float:
        """The couplings, as far as they do not dwarf the spread."""
        return min(self.couplings, self.spread * self._digits.fewest / self._digits.usual)

    @property
    def least_spread(self) -> float:
        """Levels that lie within less than this would halve the tolerance. Zero if none can."""
        lowers = self.is_default and self.value > max(_LEAST * self.least_rounding, self._noise)
        return self.value / self._digits.fewest / 2 if lowers else 0.0

    @property
    def near(self) -> float:
        """Pairs whose eigenvalues are closer than this have to be solved together."""
        return _NEAR * self.value

    @property
    def most_noise(self) -> float:
        return max(self._digits.fewest * self.couplings, self.rounding)

    @property
    def most_error(self) -> float:
        """An eigenvalue of a general matrix that may be further off gets a warning."""
        scale = min(self.couplings, _ACCURACY * self.levels)
        return max(self._digits.fewest * scale, self.rounding, self.accuracy)
