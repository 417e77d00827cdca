"""The inverse of A - sigma that a user gives as SciPy's `OPinv`."""

from typing import Any

import numpy as np

from .._operators.base import Operator
from .._operators.factors import Solver

# A solve may leave this share of a vector as its residual.
_ROUGHEST = 1e-3


def checked_inverse(op: Operator, inverse: Any, sigma: complex) -> Solver:
    """That of another shift would lead to true eigenpairs, but not to the wanted ones."""

    def solve(vector: np.ndarray) -> np.ndarray:
        return np.asarray(op.unit * (inverse @ vector.copy())).reshape(-1)

    # A first solve brings out the nearest states, which feel an error in the shift most.
    near = solve(op.backend.noise(0).astype(op.dtype))
    solved = solve(near).astype(op.dtype)
    error = np.linalg.norm(op.images_of(solved[None])[0] - sigma * solved - near)
    if not error < _ROUGHEST * np.linalg.norm(near):
        raise ValueError("OPinv is not the inverse of A - sigma; correct it, or leave it out")
    return solve
