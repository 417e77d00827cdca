"""A first look at an operator that may be Hermitian or general."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.gpu import on_gpu
from .._operators.adapt import as_operator, square_size, unwrapped
from .._operators.base import Operator, not_finite
from .._types import HostArray, RowArray, able_to_hold, double, epsilon


def _is_stored(op: Any) -> bool:
    return sp.issparse(op) or isinstance(op, np.ndarray)


@dataclass
class Probe:
    """`source` as an `operator` that is good for products. Numbers are in the user's unit."""

    source: Any
    operator: Operator
    hermitian: bool

    @classmethod
    def of(cls, op: Any, hermitian: bool | None) -> "Probe":
        op = unwrapped(op)
        n = square_size(op)
        if on_gpu(op):
            raise TypeError("refine, follow and diagnose run on the CPU; move the operator there")
        stored = _is_stored(op)
        # Given a diagonal, an opaque operator spends no products on finding its own.
        diagonal = None if stored else np.zeros(n)
        if hermitian is not None:
            # The solve tests an opaque operator's symmetry. Here it would see only the given
            # vectors, and the image of a null vector is all rounding.
            return cls(op, as_operator(op, hermitian and stored, diagonal, 1), hermitian)
        if stored:
            # Any fault other than asymmetry is raised again below.
            with suppress(ValueError):
                return cls.of(op, hermitian=True)
        probe = cls.of(op, hermitian=False)
        probe.hermitian = not stored and probe._acts_hermitian()
        return probe

    @property
    def stored(self) -> bool:
        return _is_stored(self.source)

    @property
    def matvecs(self) -> int:
        return self.operator.tally.matvecs

    def diagonal(self, given: Any = None) -> RowArray:
        """That of an opaque operator is the `given` one, or else is estimated from products."""
        op = self.operator
        if not self.stored:
            op = as_operator(self.source, False, given, 1)
            self.operator.tally.matvecs += op.tally.matvecs
        return op.diagonal * op.unit

    def times(self, block: RowArray) -> RowArray:
        """The products with the rows of `block`, in double precision."""
        op = self.operator
        images = op.images_of(np.ascontiguousarray(block, able_to_hold(op.dtype, block)))
        if not np.isfinite(images).all():
            raise not_finite("the operator's product")
        images = images.astype(double(images.dtype), copy=False)
        return images if op.unit == 1 else images * op.unit

    def measure(self, block: RowArray) -> tuple[HostArray, HostArray]:
        """The Rayleigh quotients and true residual norms of unit vectors."""
        images, backend = self.times(block), self.operator.backend
        values = backend.dots(block, images)
        values = values.real if self.hermitian else values
        return values, backend.residual_norms(block, images, values)

    def _acts_hermitian(self) -> bool:
        op = self.operator
        pair = np.stack([op.backend.noise(seed) for seed in (1, 2)]).astype(op.dtype)
        images = self.times(pair)
        skew = abs(np.vdot(pair[0], images[1]) - np.vdot(images[0], pair[1]))
        return bool(skew <= 30 * epsilon(op.dtype) * np.linalg.norm(images))
