"""Predicting the eigenvectors at the next operator of a sequence."""

from typing import Any

import numpy as np

from .._types import RowArray
from .identity import unit_rows

_DEGREE = 6
_LARGEST_TERM = 0.3


class Extrapolator:
    """Newton's polynomial through the last few blocks of vectors.

    The parameter of the sequence is unknown, so the distance that the operator has travelled
    stands in for it, as seen in its products with one fixed vector. If the operator is linear in
    the parameter the two are proportional, however uneven the steps.
    """

    def __init__(self) -> None:
        self._product: Any = None
        self._direction: Any = None
        self._unit = 0.0
        # How far back each earlier point lies, and the divided differences; newest first.
        self._distances: list[float] = []
        self._differences: list[RowArray] = []

    def move_to(self, product: RowArray) -> None:
        """Go on to the operator that has this product with the fixed vector."""
        previous, self._product = self._product, product
        if previous is None:
            return
        chord = product - previous
        length = float(np.linalg.norm(chord))
        self._unit = self._unit or length
        step = length / (self._unit or 1.0)
        turned = self._direction is not None and np.vdot(self._direction, chord).real <= 0
        kept = 1 if turned else _DEGREE + 1
        self._direction = chord if length else None
        self._distances = [distance + step for distance in self._distances[:kept]]
        self._differences = self._differences[:kept]

    def predict(self) -> RowArray:
        """Each vector's series is cut where its terms stop shrinking."""
        guess = self._differences[0].astype(np.result_type(*self._differences))
        factor, limits = 1.0, np.full(len(guess), _LARGEST_TERM)
        for distance, difference in zip(self._distances, self._differences[1:], strict=False):
            factor *= distance
            sizes = factor * np.linalg.norm(difference, axis=1)
            limits = np.where(sizes < limits, sizes, 0)
            guess += (factor * (limits > 0))[:, None] * difference
        return unit_rows(guess)

    def record(self, block: RowArray) -> None:
        """Take in the eigenvectors of the present operator."""
        differences = [block]
        for distance, earlier in zip(self._distances[:_DEGREE], self._differences, strict=False):
            if not distance:
                break
            differences.append((differences[-1] - earlier) / distance)
        self._distances = [0.0, *self._distances[: len(differences) - 1]]
        self._differences = differences
