"""Searching from a random vector for eigenvalues of a Hermitian operator that were missed.

Let S be A - edge for the lowest eigenvalues, or (A - sigma)^2 - edge^2 for those nearest sigma,
with the eigenvalues of the known vectors moved up. S is positive definite exactly if nothing was
missed. Conjugate gradients on S x = b cannot shrink the part of b that lies along a negative
direction without meeting a direction of negative curvature. A random b has such a part, so a small
residual clears the answer, and negative curvature gives a lead to the missed eigenvector.

In numbers: for a negative eigenvector u, every residual has |u.r_j| >= |u.b|. The r_j are
orthogonal, so |u.b|^2 <= 1 / sum |r_j|^-2, and a random b has |u.b| < t with a chance of at most
2 t `_DENSITY`. The seeds are fixed, so that results repeat.

For Av = λBv, S is A - edge B, or (A - sigma B) B^-1 (A - sigma B) - edge^2 B.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._operators.base import Operator, not_finite
from .._problem.order import Order
from .._problem.pairs import Pairs
from .._types import TINY, RowArray, epsilon, single

# The chance that a missed eigenvalue escapes, by default and with `verify=True`.
ROUTINE_RISK = 1e-4
STRICT_RISK = 1e-6
# No projection of the random vector has a probability density above this (K. Ball, 1986).
_DENSITY = 2**-0.5
# `_Dressing` pays once a state's spread in energy is this many times what the search resolves. It
# takes the states within this many spreads of sigma for near.
_DRESSING_PAYS, _NEAR_SPREADS = 4, 3
_STEPS_BETWEEN_ASKING = 200


@dataclass(eq=False, repr=False)
class Finding:
    """A `lead` is a block of unit vectors, whose Rayleigh quotients are in the wanted range.

    With no lead, nothing was missed if the search has `finished`. A lead that has `converged` spans
    eigenvectors together with the known ones. Any other is only a direction. A check may also
    find that a known eigenvalue is off by an `error`.
    """

    lead: RowArray | None = None
    finished: bool = True
    converged: bool = False
    error: float = 0.0


class Search:
    """Looks beside the `known` pairs for an eigenvalue whose key is under `edge`.

    Eigenvalues within `resolution` of the edge may be taken for either side of it.
    """

    def __init__(
        self, op: Operator, order: Order, known: Pairs, edge: float, resolution: float
    ) -> None:
        self._op, self._order, self._known, self._edge = op, order, known, edge
        self._duals = known.duals(op)
        least_gap = max(diagonal_error(op, order, known), resolution)
        floor = least_gap if order.sigma is None else least_gap * (2 * abs(edge) + least_gap)
        sizes = op.backend.xp.maximum(abs(self._of_eigenvalue(op.diagonal)), floor)
        self._sign = -1 if order.sigma is None and order.which == "LA" else 1
        self._weights = (floor / sizes).astype(np.finfo(op.dtype).dtype)
        self._dressing = None
        if order.sigma is not None and len(known):
            self._dressing = _Dressing.if_needed(op, order, known, floor)
        own = self._of_eigenvalue(known.values)
        self._lifts = self._sign * (np.maximum(abs(own), floor) - own)

    def _of_eigenvalue(self, values: RowArray) -> RowArray:
        """What S makes of an eigenvalue of A."""
        keys = self._order.key(values)
        return keys - self._edge if self._order.sigma is None else keys**2 - self._edge**2

    def run(
        self,
        risk: float,
        steps: int,
        seed: int,
        in_single: bool = False,
        gives_way: Callable[[int], bool] = lambda steps: False,
    ) -> Finding:
        """Conjugate gradients, preconditioned by the diagonal of S.

        Now and then it asks whether it `gives_way` to something cheaper than its steps so far.
        """
        op = self._op
        if self._order.sigma is not None and self._edge <= 0:
            return Finding()
        backend, weights = op.backend, self._weights
        residual = backend.noise(seed + 1)[None].astype(op.dtype, copy=False)
        square, previous, evidence = _dot(op, residual, residual), 1.0, 0.0
        residual /= backend.xp.sqrt(weights)
        direction = backend.xp.zeros_like(residual)
        for step in range(steps):
            if step and not step % _STEPS_BETWEEN_ASKING and gives_way(step):
                break
            # The residuals are orthogonal, so together they bound that part better than the last.
            evidence += 1 / max(square, TINY)
            if risk * evidence**0.5 >= 2 * _DENSITY:
                return Finding()
            backend.next_direction(direction, square / previous, weights, residual)
            image = self._times(direction, in_single)
            curvature = _dot(op, direction, image)
            if not np.isfinite(curvature):
                raise not_finite("the operator's product")
            if self._sign * curvature <= 0:
                if (
                    in_single
                    and self._sign * _dot(op, direction, self._times(direction, False)) > 0
                ):
                    return self.run(risk, steps, seed)
                return Finding(self._lead(direction))
            previous = square
            square = backend.next_residual(residual, square / curvature, image, weights)
        return Finding(finished=False)

    def _times(self, block: RowArray, in_single: bool) -> RowArray:
        """S times a block of one vector; for the highest eigenvalues, -S."""
        backend, order, dressing = self._op.backend, self._order, self._dressing
        block = block if dressing is None else dressing.apply(block)
        if order.sigma is None:
            image = self._less(block, self._sign * self._edge, in_single)
        else:
            centre = float(np.real(order.sigma))
            once = self._op.without_metric(self._less(block, centre, in_single))
            image = self._less(once, centre, in_single)
            backend.add_multiple(image, -(self._edge**2), self._op.duals(block))
        if len(self._known):
            lifts = self._lifts * self._duals.overlaps(backend, block)
            backend.add_multiple(image, 1.0, self._duals.combined(backend, lifts))
        return image if dressing is None else dressing.apply_adjoint(image)

    def _less(self, block: RowArray, shift: float, in_single: bool) -> RowArray:
        """(A - shift) times a block of one vector."""
        op = self._op
        if in_single:
            rounded = block.astype(single(block.dtype))
            image = rounded.astype(block.dtype)
            image *= -shift
            op.add_single(rounded, np.zeros(1, np.int64), image)
        else:
            image = op.images_of(block)
            op.backend.add_multiple(image, -shift, op.duals(block))
        return image

    def _lead(self, direction: RowArray) -> RowArray:
        backend, known = self._op.backend, self._known
        direction = direction if self._dressing is None else self._dressing.apply(direction)
        if len(known):
            direction = direction - known.combined(
                backend, self._duals.overlaps(backend, direction)
            )
        return direction / max(_dot(self._op, direction, direction) ** 0.5, epsilon(float) ** 8)


class _Dressing:
    """A change of basis U that adds to the states near sigma their first-order tails far from it.

    Squaring A - sigma magnifies those tails until the diagonal no longer preconditions it. U^H S U
    has the inertia of S, and is near diagonal again. It doubles the products of a step.
    """

    def __init__(self, op: Operator, sigma: float, width: float) -> None:
        self._op, self._sigma, self._gaps = op, sigma, op.diagonal - sigma
        squares, real = self._gaps**2 + width**2, np.finfo(op.dtype).dtype
        self._near, self._far = (
            (width**2 / squares).astype(real),
            (self._gaps / squares).astype(real),
        )

    @classmethod
    def if_needed(
        cls, op: Operator, order: Order, known: Pairs, floor: float
    ) -> "_Dressing | None":
        spread = diagonal_error(op, order, known, power=2)
        needed = spread > _DRESSING_PAYS**2 * floor
        return (
            cls(op, complex(order.sigma or 0).real, _NEAR_SPREADS * spread**0.5) if needed else None
        )

    def apply(self, block: RowArray) -> RowArray:
        return block - self._far * self._couplings(self._near * block)

    def apply_adjoint(self, block: RowArray) -> RowArray:
        return block - self._near * self._couplings(self._far * block)

    def _couplings(self, block: RowArray) -> RowArray:
        image = self._op.images_of(block) - self._sigma * self._op.duals(block)
        image -= self._gaps * block
        return image


def diagonal_error(op: Operator, order: Order, known: Pairs, power: int = 1) -> float:
    """The mean of |diagonal - eigenvalue| to a `power`, over the last known vector."""
    backend = op.backend
    if not len(known):
        column = op.couplings_of(backend.smallest(order.key(op.diagonal), 1))
        return _dot(op, column, column) ** 0.5 / 4
    last = known.taken(backend, np.argsort(order.key(known.values))[-1:])
    vector = backend.to_device(last.dense())
    return _dot(op, vector, abs(op.diagonal - last.values[0].item()) ** power * vector)


def _dot(op: Operator, left: RowArray, right: RowArray) -> float:
    return float(op.backend.dots(left, right)[0].real)
