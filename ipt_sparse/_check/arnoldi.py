"""Searching from a random vector for eigenvalues of a general operator that were missed.

S and its diagonal preconditioner are those of the Hermitian `search`. GMRES cannot solve S x = b
for a random b until its space holds the directions on which the diagonal has the wrong sign, so
that space shows what the diagonal hid. For an operator that a scaling makes Hermitian, that is
nearly as sure as the Hermitian search. In general it is only evidence.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._core.pairs import Pairs
from .._core.small import eigenpairs, orthonormalising
from .._core.targets import Order
from .._operators.base import Operator, not_finite
from .._types import RowArray, complex_like, double, epsilon
from .search import Finding, diagonal_error

# The steps between restarts, each of which keeps two vectors. A cycle that gains less than
# `_LEAST_GAIN` is followed by a longer one, while its basis has no more than `_BASIS_ENTRIES`.
_CYCLE, _LONGEST_CYCLE = 50, 200
_LEAST_GAIN, _BASIS_ENTRIES = 4, 1 << 24


class Complement:
    """Projects the invariant subspace of some eigenvectors out of a vector of type `dtype`."""

    def __init__(self, op: Operator, known: Pairs, dtype: np.dtype) -> None:
        self._backend, vectors = op.backend, known.vectors
        if dtype.kind == "c":
            vectors = vectors.astype(dtype, copy=False)
        elif vectors.dtype.kind == "c":
            parts = [vectors.real, vectors.imag]
            vectors = (
                sp.vstack(parts, "csr") if sp.issparse(vectors) else op.backend.xp.vstack(parts)
            )
        count = vectors.shape[0]
        self._span = replace(
            known, vectors=vectors, values=np.zeros(count), residuals=np.zeros(count)
        )
        self._duals = self._span.duals(op)
        gram = self._span.gram(op.backend, np.arange(count)) if op.is_standard else op.gram(vectors)
        basis = orthonormalising(gram, 1e3 * epsilon(dtype))
        self.rank, self._inverse_gram = len(basis), basis.T @ basis.conj()

    def __call__(self, block: RowArray) -> RowArray:
        weights = self._inverse_gram @ self._duals.overlaps(self._backend, block)
        return block - self._span.combined(self._backend, weights)


class ArnoldiSearch:
    """Looks beside the `known` pairs, on one `side`, for an eigenvalue with a key under `edge`."""

    def __init__(
        self, op: Operator, order: Order, known: Pairs, edge: float, resolution: float, side: Order
    ) -> None:
        self._op, self._order, self._edge = op, order, edge
        self._direction = side.direction if order.sigma is None else 1
        is_complex = isinstance(order.sigma, complex) or isinstance(self._direction, complex)
        self._dtype = complex_like(op.dtype) if is_complex else op.dtype
        self._beside = Complement(op, known, self._dtype)
        least_gap = max(diagonal_error(op, order, known), resolution)
        gaps: RowArray
        if order.sigma is None:
            gaps = self._direction * op.diagonal - edge
            floor = least_gap
        else:
            gaps, floor = (
                (op.diagonal - order.sigma) ** 2 - edge**2,
                least_gap * (2 * edge + least_gap),
            )
        xp = op.backend.xp
        if order.sigma is not None:
            gaps = xp.where(order.key(op.diagonal) < edge, -gaps, gaps)
        else:
            gaps = gaps + (abs(gaps.real) - gaps.real)
        self._weights = (1 / xp.where(abs(gaps) < floor, floor, gaps)).astype(self._dtype)

    def run(self, risk: float, steps: int, seed: int) -> Finding:
        """GMRES, which has `finished` only if it converges. A lead alone may be spurious."""
        if not self._order.outermost and self._edge <= 0:
            return Finding()
        if not self._order.outermost and self._order.sigma is None:
            return Finding(finished=False)  # no S tells a strip from the rest of the plane
        op, backend = self._op, self._op.backend
        residual = self._beside(backend.noise(seed + 1)[None].astype(self._dtype))
        size, length, lead = self._norm(residual), _CYCLE, None
        longest = max(_CYCLE, min(_LONGEST_CYCLE, _BASIS_ENTRIES // op.n))
        while size > risk and steps > 0 and op.n > self._beside.rank:
            basis = backend.empty(min(length, op.n - self._beside.rank) + 1, dtype=self._dtype)
            images = backend.empty(len(basis) - 1, dtype=self._dtype)
            basis[0] = residual[0] / size
            left = size * self._cycle(basis, images, risk / size)
            count = len(left) - 1
            lead = self._lead(basis[:count], images[:count]) if lead is None else lead
            size, before, steps = float(np.linalg.norm(left)), size, steps - count
            if size > before / _LEAST_GAIN:
                if length >= longest or lead is not None:
                    break
                length = min(2 * length, longest)
            residual = backend.mix(left[None], basis[: count + 1])
        return Finding(lead, finished=size <= risk or op.n == self._beside.rank)

    def _cycle(self, basis: RowArray, images: RowArray, goal: float) -> np.ndarray:
        """Arnoldi's method from `basis[0]`; returns the weights of GMRES's residual."""
        op = self._op
        hessenberg = np.zeros((len(basis), len(images)), double(self._dtype))
        normal = np.ones(1, hessenberg.dtype)
        for step in range(len(images)):
            vector = basis[step : step + 1]
            images[step] = op.images_of(vector)[0]
            new = self._weights * self._beside(self._shifted(vector, images[step : step + 1]))
            hessenberg[: step + 2, step] = self._extend(basis, step + 1, new)
            # GMRES's residual lies along the one direction that is normal to all the columns.
            last = -np.vdot(hessenberg[: step + 1, step], normal)
            normal = np.append(hessenberg[step + 1, step] * normal, last)
            normal /= np.linalg.norm(normal) or 1.0
            if abs(normal[0]) <= goal:
                break
        return normal * normal[0].conj()

    def _extend(self, basis: RowArray, place: int, new: RowArray) -> np.ndarray:
        """Put `new` in `place`, orthonormal to the vectors before. Returns its coefficients."""
        backend, coefficients = self._op.backend, np.zeros(place + 1, double(self._dtype))
        for _ in range(2):
            new = self._beside(new)
            if place:
                overlaps = backend.inner(basis[:place], new)
                new -= backend.mix(overlaps.T, basis[:place])
                coefficients[:-1] += overlaps[:, 0]
        coefficients[-1] = size = self._norm(new)
        basis[place] = new[0] / (size or 1.0)
        return coefficients

    def _shifted(self, vector: RowArray, image: RowArray) -> RowArray:
        order, edge = self._order, self._edge
        if order.sigma is None:
            return self._direction * image - edge * vector
        once = image - order.sigma * vector
        return self._op.images_of(once) - order.sigma * once - edge**2 * vector

    def _lead(self, basis: RowArray, images: RowArray) -> RowArray | None:
        """The vector of this space that lies deepest in the wanted range, if any does."""
        backend, sigma = self._op.backend, self._order.sigma
        if sigma is None:
            values, weights = eigenpairs(backend.inner(basis, images), hermitian=False)
            keys = self._order.key(values)
        else:
            # Inside the spectrum a Ritz value proves nothing, but a small |(A - sigma) v| does.
            # The Gram matrix would square the range of the entries, and lose the small ones.
            triangle = np.zeros((len(basis), len(basis)), double(self._dtype))
            for j in range(len(basis)):
                shifted = images[j : j + 1] - sigma * basis[j : j + 1]
                triangle[: j + 1, j] = self._extend(images, j, shifted)
            _, keys, right = np.linalg.svd(triangle)
            weights = right.conj()
        return self._mixed(weights[keys.argmin()], basis) if keys.min() < self._edge else None

    def _mixed(self, weights: np.ndarray, block: RowArray) -> RowArray:
        mix = self._op.backend.mix
        if block.dtype.kind == "c" or not weights.imag.any():
            return mix(weights[None] if block.dtype.kind == "c" else weights.real[None], block)
        return mix(weights.real[None], block) + 1j * mix(weights.imag[None], block)

    def _norm(self, block: RowArray) -> float:
        square = self._op.backend.dots(block, block)[0].real
        if not np.isfinite(square):
            raise not_finite("the operator's product")
        return float(square) ** 0.5
