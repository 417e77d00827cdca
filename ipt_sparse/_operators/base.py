"""What the solver needs of an operator, whatever form the user gave it in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._types import Long, Small, is_single


@dataclass
class Tally:
    """Counts products. An operator shares it with those cut out of it."""

    matvecs: int = 0


def not_hermitian(evidence: str) -> ValueError:
    return ValueError(
        f"the operator is not Hermitian ({evidence}); use eigs_near for a general operator, "
        "or pass (A + A^H) / 2 if the difference is only noise"
    )


def not_finite(where: str) -> ValueError:
    return ValueError(f"{where} holds NaN or infinity; every number must be finite")


def asymmetry_limit(dtype: Any) -> float:
    """The relative departure from symmetry that is put down to rounding."""
    return 1e-4 if is_single(dtype) else 1e-9


class Operator:
    """A square operator on the vectors of a backend.

    Attributes
    ----------
    diagonal
        The best knowledge of the diagonal. It decides where to look for the wanted states.
    partition
        The D of M = D + Delta. It differs from `diagonal` only if the user gave one.
    radius
        For each row, how far its couplings can move an eigenvalue; None if unknown.
    stored
        Whether `diagonal` and `radius` are exact Gershgorin discs, and `couplings` works.
    free_entries
        Whether `block` costs no products.
    cost
        The rough price of a product, in multiply-adds of a sparse matrix.
    n_whole
        The size of the user's operator, which exceeds `n` if this one was cut out of it.
    unit
        The user's operator is this one times `unit`, a power of two.
    """

    diagonal: Long
    partition: Long
    radius: Long = None
    stored = False
    free_entries = False
    has_single = False
    cost = 0.0
    unit = 1.0

    def __init__(self, backend: Backend, dtype: np.dtype[Any], hermitian: bool) -> None:
        self.backend = backend
        self.n = self.n_whole = backend.n
        self.dtype = dtype
        self.hermitian = hermitian
        self.tally = Tally()

    def apply(self, block: Long, active: Small, images: Long) -> None:
        """Set `images[active]` to the products with `block[active]`."""
        self._apply_by_parts(self._multiply, block, active, images)

    def add_single(self, block: Long, active: Small, images: Long) -> None:
        """Add the products to `images[active]`, in single precision. Needs `has_single`."""
        self._apply_by_parts(self._add_single, block, active, images, adds=True)

    def _apply_by_parts(
        self,
        product: Callable[[Long, Small, Long], None],
        block: Long,
        active: Small,
        images: Long,
        adds: bool = False,
    ) -> None:
        if not len(active):
            return
        if block.dtype.kind == self.dtype.kind:
            self.tally.matvecs += len(active)
            product(block, active, images)
            return
        # A real operator need not accept complex vectors.
        xp, count, chosen = self.backend.xp, len(active), self.backend.to_device(active)
        parts = xp.concatenate([block.real[chosen], block.imag[chosen]])
        products = xp.zeros(parts.shape, self.dtype)
        self._apply_by_parts(product, parts, np.arange(2 * count), products)
        images[chosen] = products[:count] + 1j * products[count:] + (images[chosen] if adds else 0)

    def images_of(self, block: Long) -> Long:
        images = self.backend.xp.empty_like(block)
        self.apply(block, np.arange(len(block)), images)
        return images

    def images_of_start(self, block: Long, rows: Small, values: Small) -> Long:
        """The products with a `block` that is known to be `values` on `rows`, else zero."""
        return self.images_of(block)

    def block(self, rows: Small) -> Small:
        """The exact entries on the sorted `rows` and the same columns, in double precision."""
        raise NotImplementedError

    def couplings(self, rows: Small) -> "Couplings":
        """The entries of `rows` outside their own block. Needs `stored`."""
        raise NotImplementedError

    def unchecked_coupling(self, rows: Small) -> float:
        """The size of the couplings of these model rows; 0 if a proof or search will follow."""
        return 0.0

    def revise_diagonal(self, distance: Callable[[Long], Long], probe: bool = False) -> bool:
        """Check an untrusted diagonal; say if it changed. `distance` is from the wanted range."""
        return False

    def release(self) -> None:
        """Drop whatever was kept to make `images_of_start` cheap."""

    def _multiply(self, block: Long, active: Small, images: Long) -> None:
        raise NotImplementedError

    def _add_single(self, block: Long, active: Small, images: Long) -> None:
        raise NotImplementedError

    def _as_diagonal(self, values: Long) -> Long:
        values = values.real if self.hermitian or self.dtype.kind != "c" else values
        return self.backend.xp.ascontiguousarray(
            values, dtype=np.complex128 if values.dtype.kind == "c" else np.float64
        )

    def _unit_for(self, magnitude: float) -> float:
        """A power of two that keeps squares of entries of this size from over- or underflowing."""
        exponent = int(np.frexp(magnitude)[1])
        safe = 24 if is_single(self.dtype) else 100
        return 2.0 ** (exponent - 1) if abs(exponent) > safe else 1.0


class Couplings:
    """The block B of a stored Hermitian [[P, B], [B^H, Q]], as the completeness proof uses it."""

    def column_sums(self) -> Long:
        """For each row of the matrix, the sum of |B| over the matching column (zero on P)."""
        raise NotImplementedError

    def weighted_square(self, weights: Long) -> Small:
        """B diag(weights) B^H, where `weights` has an entry for each row of the matrix."""
        raise NotImplementedError
