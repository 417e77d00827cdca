"""Searching from a random vector for eigenvalues of a general operator that were missed.

S and its diagonal preconditioner are those of the Hermitian `search`. GMRES cannot solve S x = b
for a random b until its space holds the directions on which the diagonal has the wrong sign, so the
operator's Ritz values in that space show what the diagonal hid. For an operator that a scaling
makes Hermitian, that is nearly as sure as the Hermitian search. In general it is only evidence.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._core.pairs import Pairs
from .._core.small import eigenpairs, orthonormalising
from .._core.targets import Order
from .._operators.base import Operator, not_finite
from .._types import RowArray, complex_like, double, epsilon
from .search import Finding, diagonal_blur

# The steps between restarts, each of which keeps two vectors.
_CYCLE = 50
# A start that keeps near the edge falls off as this power of the distance from it.
_FOCUS = 4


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
        basis = orthonormalising(
            self._span.gram(op.backend, np.arange(count)), 1e3 * epsilon(dtype)
        )
        self.rank, self._inverse_gram = len(basis), basis.T @ basis.conj()

    def __call__(self, block: RowArray) -> RowArray:
        weights = self._inverse_gram @ self._span.overlaps(self._backend, block)
        return block - self._span.combined(self._backend, weights)


class ArnoldiSearch:
    """Looks beside the `known` pairs for an eigenvalue whose key is under `edge`."""

    def __init__(
        self, op: Operator, order: Order, known: Pairs, edge: float, resolution: float
    ) -> None:
        self._op, self._order, self._edge = op, order, edge
        self._dtype = complex_like(op.dtype) if isinstance(order.sigma, complex) else op.dtype
        self._beside = Complement(op, known, self._dtype)
        blur = max(diagonal_blur(op, order, known), resolution)
        gaps: RowArray
        if order.sigma is None:
            gaps = op.diagonal - edge if order.which == "SA" else -op.diagonal - edge
            floor = blur
        else:
            gaps, floor = (op.diagonal - order.sigma) ** 2 - edge**2, blur * (2 * edge + blur)
        xp = op.backend.xp
        if order.sigma is not None:
            gaps = xp.where(order.key(op.diagonal) < edge, -gaps, gaps)
        else:
            gaps = gaps + (abs(gaps.real) - gaps.real)
        self._floor = floor
        self._weights = (1 / xp.where(abs(gaps) < floor, floor, gaps)).astype(self._dtype)

    def run(self, risk: float, steps: int, seed: int) -> Finding:
        """Search all rows alike and, if that stagnates, the rows near the edge on the diagonal.

        A rate matrix passes a residual on from one far row to the next without shrinking it.
        """
        if self._order.sigma is not None and self._edge <= 0:
            return Finding()
        noise = self._op.backend.noise(seed + 1)[None].astype(self._dtype)
        finding = self._solve(noise, risk, steps)
        if finding.finished:
            return finding
        return self._solve(noise * abs(self._floor * self._weights) ** _FOCUS, risk, steps)

    def _solve(self, start: RowArray, risk: float, steps: int) -> Finding:
        op, backend = self._op, self._op.backend
        length = min(_CYCLE, op.n - self._beside.rank)
        basis = backend.empty(length + 1, dtype=self._dtype)
        images = backend.empty(length, dtype=self._dtype)
        residual = self._beside(start)
        size = self._norm(residual)
        for _ in range(max(1, steps // _CYCLE)):
            if size <= risk or not length:
                return Finding()
            basis[0] = residual[0] / size
            left = size * self._cycle(basis, images, risk / size)
            count = len(left) - 1
            if (lead := self._lead(basis[:count], images[:count])) is not None:
                return Finding(lead)
            size, before = float(np.linalg.norm(left)), size
            if size > max(risk, before / 4):
                break  # restarted GMRES has stagnated
            residual = backend.mix(left[None], basis[: count + 1])
        return Finding(finished=size <= risk)

    def _cycle(self, basis: RowArray, images: RowArray, goal: float) -> np.ndarray:
        """Arnoldi's method from `basis[0]`; returns the weights of GMRES's residual."""
        op, backend = self._op, self._op.backend
        hessenberg = np.zeros((len(basis), len(images)), double(self._dtype))
        for step in range(len(images)):
            vector, known = basis[step : step + 1], basis[: step + 1]
            images[step] = op.images_of(vector)[0]
            new = self._weights * self._beside(self._shifted(vector, images[step : step + 1]))
            for _ in range(2):
                new = self._beside(new)
                overlaps = backend.inner(known, new)
                new -= backend.mix(overlaps.T, known)
                hessenberg[: step + 1, step] += overlaps[:, 0]
            hessenberg[step + 1, step] = size = self._norm(new)
            basis[step + 1] = new[0] / (size or 1.0)
            normal = np.linalg.qr(hessenberg[: step + 2, : step + 1], mode="complete")[0][:, -1]
            if abs(normal[0]) <= goal:
                break
        return normal * normal[0].conj()

    def _shifted(self, vector: RowArray, image: RowArray) -> RowArray:
        order, edge = self._order, self._edge
        if order.sigma is None:
            return (image if order.which == "SA" else -image) - edge * vector
        once = image - order.sigma * vector
        return self._op.images_of(once) - order.sigma * once - edge**2 * vector

    def _lead(self, basis: RowArray, images: RowArray) -> RowArray | None:
        """The Ritz vector that lies deepest in the wanted range, if any does."""
        backend = self._op.backend
        values, weights = eigenpairs(backend.inner(basis, images), hermitian=False)
        keys = self._order.key(values)
        if self._order.sigma is not None:
            # Inside the spectrum a Ritz value proves nothing without a small residual.
            for j in np.flatnonzero(keys < self._edge):
                vector, image = (self._mixed(weights[j], block) for block in (basis, images))
                keys[j] = self._norm(self._beside_complex(image - self._order.sigma * vector))
        return self._mixed(weights[keys.argmin()], basis) if keys.min() < self._edge else None

    def _mixed(self, weights: np.ndarray, block: RowArray) -> RowArray:
        mix = self._op.backend.mix
        if block.dtype.kind == "c" or not weights.imag.any():
            return mix(weights[None] if block.dtype.kind == "c" else weights.real[None], block)
        return mix(weights.real[None], block) + 1j * mix(weights.imag[None], block)

    def _beside_complex(self, block: RowArray) -> RowArray:
        if block.dtype == self._dtype:
            return self._beside(block)
        return self._beside(block.real.copy()) + 1j * self._beside(block.imag.copy())

    def _norm(self, block: RowArray) -> float:
        square = self._op.backend.dots(block, block)[0].real
        if not np.isfinite(square):
            raise not_finite("the operator's product")
        return float(square) ** 0.5
