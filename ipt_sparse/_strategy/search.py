"""Searching from a random vector for eigenvalues that the iteration missed."""

import numpy as np
import scipy.sparse as sp

from .._core.pairs import Pairs
from .._core.small import eigenpairs, orthonormalising
from .._core.targets import Order
from .._operators.base import Operator, not_finite
from .._types import Long, double, epsilon

_ARNOLDI_STEPS = 40


class Inconclusive(Exception):
    """The search ran out of steps."""


def _dot(op: Operator, left: Long, right: Long) -> float:
    return float(op.backend.dots(left, right)[0].real)


class HermitianSearch:
    """Looks beside the `found` pairs for an eigenvalue whose key is under `edge`.

    Let S be A - edge for the lowest eigenvalues, or (A - sigma)^2 - edge^2 for the nearest. Away
    from `found`, S is positive definite exactly if nothing was missed. Conjugate gradients on
    S x = b cannot shrink a part of b that lies along a negative direction without meeting a
    direction of negative curvature, so convergence for a random b clears the answer.
    `spread` is the size of the couplings, which softens the diagonal preconditioner.
    """

    def __init__(self, op: Operator, order: Order, found: Pairs, edge: float, spread: float):
        self._op, self._order, self._found, self._edge = op, order, found, edge
        keys = order.key(op.diagonal)
        if order.sigma is None:
            weights = 1 / (abs(keys - edge) + spread)
        else:
            weights = 1 / (keys**2 + (abs(edge) + spread) ** 2)
        self._weights = (weights / op.backend.largest(weights)).astype(np.finfo(op.dtype).dtype)

    def run(self, risk: float, steps: int, seed: int) -> Long:
        """A unit vector that shows such an eigenvalue; or None, wrongly with a chance of `risk`."""
        op = self._op
        if self._order.sigma is not None and self._edge <= 0:
            return None
        residual = self._deflated(op.backend.noise(seed + 1)[None].astype(op.dtype))
        direction, previous = 0 * residual, 1.0
        enough = max(risk, 1e3 * epsilon(op.dtype))
        for _ in range(steps):
            if _dot(op, residual, residual) <= enough**2:
                return None
            smoothed = self._deflated(self._weights * residual)
            product = _dot(op, residual, smoothed)
            direction = smoothed + (product / previous) * direction
            size = _dot(op, direction, direction) ** 0.5
            unit = direction / size
            image = self._shifted(unit)
            curvature = _dot(op, unit, image)
            if not np.isfinite(curvature):
                raise not_finite("the operator's product")
            if curvature <= 0:
                return unit
            residual = self._deflated(residual - (product / size / curvature) * image)
            previous = product
        raise Inconclusive

    def _shifted(self, block: Long) -> Long:
        op, order, edge = self._op, self._order, self._edge
        if order.sigma is None:
            return (1 if order.which == "SA" else -1) * op.images_of(block) - edge * block
        centre = float(np.real(order.sigma))
        once = op.images_of(block) - centre * block
        return op.images_of(once) - centre * once - edge**2 * block

    def _deflated(self, block: Long) -> Long:
        backend, found = self._op.backend, self._found.vectors
        if not sp.issparse(found):
            return block - backend.mix(backend.inner(found, block).T, found)
        (vector,) = backend.to_host(block[0])
        overlaps = backend.host_total((found @ vector.conj()).conj())
        return block - backend.to_device(found.T @ overlaps, block.dtype)


def search_general(op: Operator, order: Order, found: Long, edge: float, seed: int) -> Long:
    """Arnoldi's method, which soon finds eigenvalues that stand out from the rest.

    Unlike the Hermitian search, it clears nothing when it finds nothing.
    """
    backend, known = op.backend, len(found)
    if known:
        gram = backend.inner(found, found)
        found = backend.mix(orthonormalising(gram, 1e3 * epsilon(op.dtype)), found)
        known = len(found)
    steps = min(_ARNOLDI_STEPS, op.n - known)
    basis = backend.xp.concatenate([found, backend.empty(steps, dtype=found.dtype)])
    projected = np.zeros((steps + 1, steps), double(found.dtype))
    vector = backend.noise(seed + 1)[None].astype(found.dtype)
    for step in range(steps + 1):
        before = _dot(op, vector, vector) ** 0.5
        for _ in range(2):
            overlaps = backend.inner(basis[: known + step], vector)
            vector -= backend.mix(overlaps.T, basis[: known + step])
            projected[:step, step - 1] += overlaps[known:, 0]
        size = _dot(op, vector, vector) ** 0.5
        if step == steps or size <= 100 * epsilon(op.dtype) * before:
            break
        projected[step, step - 1] += size if step else 0
        basis[known + step] = vector[0] / size
        vector = op.images_of(basis[known + step : known + step + 1])
    if not step:
        return None
    values, weights = eigenpairs(projected[:step, :step], hermitian=False)
    worst = order.key(values) + 3 * size * abs(weights[:, -1])
    if worst.min() >= edge:
        return None
    best = weights[[worst.argmin()]]
    span = basis[known : known + step]
    return backend.mix(best.real, span) + 1j * backend.mix(best.imag, span)
