"""Ranking eigenvalues, and the shape of the region that holds the most wanted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import HostArray, RowArray, namespace

# At an end of the spectrum, the key of an eigenvalue is the real part of its product with this.
_DIRECTIONS = {"SA": 1, "LA": -1, "LI": 1j, "SI": -1j}


@dataclass(frozen=True, eq=False, repr=False)
class Order:
    """Ranks eigenvalues by a key, the most wanted lowest: by `sigma` if given, else by `which`.

    "SA" and "LA" go by the real part, "SI" and "LI" by the imaginary part, and "LM" by magnitude.
    Conjugates rank alike if the matrix is `real`, as they do in ARPACK.
    """

    which: str = "SA"
    sigma: complex | None = None
    real: bool = False

    def key(self, values: RowArray) -> RowArray:
        if self.sigma is not None:
            return abs(values - self.sigma)
        if self.which == "LM":
            return -abs(values)
        if self.which in ("SI", "LI"):
            heights = abs(values.imag) if self.real else values.imag
            return heights if self.which == "SI" else -heights
        return values.real if self.which == "SA" else -values.real

    @property
    def outermost(self) -> bool:
        """Whether the wanted eigenvalues are on the rim of the spectrum."""
        return self.sigma is None and not (self.real and self.which == "SI")

    @property
    def direction(self) -> complex:
        return _DIRECTIONS[self.which]

    @property
    def sides(self) -> list["Order"]:
        """The ends of a real spectrum at which wanted eigenvalues may lie."""
        return [Order("SA"), Order("LA")] if self.sigma is None and self.which == "LM" else [self]

    @property
    def pairs_conjugates(self) -> bool:
        """Whether the conjugate of a wanted eigenvalue is a wanted eigenvalue too."""
        return self.real and not isinstance(self.sigma, complex)

    @property
    def largest_key(self) -> float:
        """It is zero if zero is as unwanted as an eigenvalue can be."""
        by_size = self.which == "LM" or (self.which == "LI" and self.real)
        return 0.0 if by_size and self.sigma is None else np.inf

    def outward(self, values: RowArray) -> RowArray:
        """The unit directions in the complex plane in which the keys of these values rise."""
        xp = namespace(values)
        if self.is_round:
            offsets = -values if self.sigma is None else values - self.sigma
            offsets = xp.where(offsets == 0, 1, offsets)
            return offsets / abs(offsets)
        mirrored = (values.imag < 0) & (self.real and self.which in ("SI", "LI"))
        return xp.where(mirrored, -1, 1) * self.direction.conjugate()

    def boundary(self, edge: float, places: HostArray) -> HostArray:
        """The points with the key `edge`, at these lengths along the line or circle."""
        if self.is_round:
            turns = np.exp(1j * places / abs(edge))
            turns.imag[abs(turns.imag) < 1e-15] = 0
            return np.asarray((self.sigma or 0) + abs(edge) * turns)
        outward = self.direction.conjugate()
        return np.asarray(edge * outward + places * (1 if outward.imag else 1j))

    def places(self, values: Any) -> Any:
        """Where these lie along a boundary that is a line."""
        return values.real if self.which in ("SI", "LI") else values.imag

    def boundary_range(self, edge: float, near: complex, reach: float) -> tuple[float, float]:
        """The places of the whole circle, or of the line within `reach` of a point.

        Those of mere conjugates are left out.
        """
        middle, reach = (0.0, np.pi * abs(edge)) if self.is_round else (self.places(near), reach)
        halved = self.pairs_conjugates and (self.is_round or self.which in ("SA", "LA"))
        return middle - reach * (not halved), middle + reach

    @property
    def is_round(self) -> bool:
        return self.sigma is not None or self.which == "LM"
