"""What a residual does not tell: whether it is only noise, and how far off an eigenvalue is."""

from collections import deque

import numpy as np

from .._operators.base import Operator
from .._types import HostArray, RowArray

# The sweeps that an eigenvalue is compared over.
_REMEMBERED = 6
# A row that a vector hardly reaches can still move its eigenvalue. The first sweep puts an
# amplitude there, and the second brings back its effect.
_CONFIRMING = 2


def is_skew(op: Operator, vector: RowArray, image: RowArray, value: float) -> bool:
    """Whether the residual r of a vector z is the product's own error. It costs one product.

    <r, Az> and <Ar, z> are equal for a Hermitian operator. Asymmetry or rounding that keeps the
    residual from falling makes them differ by about as much as <r, r>.
    """
    residual = image - value * op.duals(vector)
    unit = residual / float(np.sqrt(op.backend.dots(residual, residual)[0].real))
    pushed = op.images_of(unit) - value * op.duals(unit)
    there, back = op.backend.dots([unit[0], pushed[0]], [residual[0], vector[0]])
    return bool(abs(there - back) > abs(there) / 10)


def nonlinearity(op: Operator, vector: RowArray, image: RowArray) -> float:
    """The noise in the product of an operator that has no symmetry to test. It costs one more."""
    error = 3 * op.images_of(vector / 3) - image
    return float(op.backend.dots(error, error)[0].real) ** 0.5


class EigenvalueErrors:
    """Estimates the errors of a general matrix's eigenvalues, from how they have been moving.

    The sensitivity of an eigenvalue is how far it moved for the residual that it had. Its error is
    that times the residual it has now. Unlike a condition number, this is not inflated by a mere
    scaling of the basis, such as a rate matrix has.
    """

    def __init__(self) -> None:
        self._past: deque[tuple[HostArray, float]] = deque(maxlen=_REMEMBERED + 1)

    def note(self, values: HostArray, residual: float) -> None:
        self._past.append((values.copy(), max(residual, 1e-300)))

    @property
    def confirmed(self) -> bool:
        return len(self._past) > _CONFIRMING

    def of(self, values: HostArray) -> HostArray:
        errors, now = np.zeros(len(values)), self._past[-1][1]
        for earlier, residual in list(self._past)[:-1]:
            moves = abs(values[:, None] - earlier).min(axis=1)
            errors = np.maximum(errors, moves * min(1, now / residual))
        return errors
