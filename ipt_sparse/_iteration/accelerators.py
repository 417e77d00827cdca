"""Ways to move z, given the recent steps f = F(z) - z of the map and the recent moves.

An accelerator sees only the scalar products of the steps, one small matrix for each column and
oldest first, and which of the steps are still valid. It returns the weights of those steps,
followed by any for the moves made between them.
"""

import numpy as np

from .._native import kernels
from .._types import HostArray


class Picard:
    """z <- F(z)."""

    name = "picard"
    depth = 1
    remembers_moves = False

    def weights(self, gram: HostArray, valid: HostArray) -> HostArray:
        steps = np.zeros(gram.shape[:2])
        steps[:, -1] = 1
        return steps


class ACX(Picard):
    """Alternating cyclic extrapolation (Lepage-Saucier), of orders 3, 2, 3, 2, ...

    After p plain steps from z0, with d_i the i-th differences of the iterates,
    z <- z0 + sum_i binomial(p, i) s^i d_i, where s = |<d_p, d_(p-1)>| / |d_p|^2 for each column.
    """

    name = "acx"
    depth = 3
    _DIFFERENCES = np.array([[1, 0, 0], [-1, 1, 0], [1, -2, 1]])
    _BINOMIALS = {2: np.array([2, 1]), 3: np.array([3, 3, 1])}

    def __init__(self) -> None:
        self._order, self._taken = 3, 0

    def weights(self, gram: HostArray, valid: HostArray) -> HostArray:
        steps = super().weights(gram, valid)
        self._taken += 1
        if self._taken < self._order:
            return steps
        order = self._order
        self._order, self._taken = 5 - order, 0
        differences = self._DIFFERENCES[:order, :order]
        products = differences @ gram[:, -order:, -order:] @ differences.T
        square = products[:, -1, -1].real
        length = np.divide(abs(products[:, -1, -2]), square, np.ones(len(gram)), where=square > 0)
        powers = self._BINOMIALS[order] * length[:, None] ** np.arange(1, order + 1)
        whole = valid[:, -order]
        steps[whole, -order:] = (powers @ differences)[whole]
        steps[whole, -order:-1] -= 1  # z has already moved from z0 by these steps
        return steps


class Anderson(Picard):
    """z <- sum_i a_i F(z_i), with the a_i that sum to one and minimise |sum_i a_i f_i|.

    The normal equations are scaled to a unit diagonal, then damped a little, so that a history
    that has become linearly dependent does no harm.
    """

    name = "anderson"
    remembers_moves = True

    def __init__(self, depth: int, damping: float, compiled: bool) -> None:
        self.depth, self._damping, self._compiled = depth, damping, compiled

    def weights(self, gram: HostArray, valid: HostArray) -> HostArray:
        if self._compiled:
            weights = np.empty((len(gram), 2 * gram.shape[1] - 1), gram.dtype)
            kernels.anderson_weights(np.ascontiguousarray(gram), valid, self._damping, weights)
            return weights
        sizes = np.where(valid, np.sqrt(gram.diagonal(0, 1, 2).real) + 1e-150, np.inf)
        inverse = sizes.min(axis=1, keepdims=True) / sizes
        scaled = gram / sizes[:, :, None] / sizes[:, None, :]
        scaled += self._damping * np.eye(gram.shape[1])
        steps = np.linalg.solve(scaled, inverse[:, :, None])[:, :, 0] * inverse
        steps /= steps.sum(axis=1, keepdims=True)
        return np.concatenate([steps, -steps[:, :-1].cumsum(axis=1)], axis=1)
