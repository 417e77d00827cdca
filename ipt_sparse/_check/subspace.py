"""The spaces of a search: the complement of what is known, and a growing subspace of that."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._algebra import orthonormalising
from .._operators.base import Operator, not_finite
from .._problem.pairs import Pairs
from .._types import HostArray, RowArray, epsilon, in_precision

# A vector is dropped if the first, second or third pass of Gram-Schmidt leaves under this share of
# it, which is then only rounding. A pass that leaves over the last share needs no other.
_LEFT_BY_FIRST, _LEFT_BY_SECOND, _LEFT_BY_LAST = 1e-15, 1e-3, 0.7
# A direction is new if this much of it lies outside the basis.
_NEW_DIRECTION = 1e-10
_FIRST_CAPACITY = 32


class Complement:
    """Projects the invariant subspace of some eigenvectors out of vectors of type `dtype`."""

    def __init__(self, op: Operator, known: Pairs, dtype: np.dtype) -> None:
        self._backend, vectors = op.backend, known.vectors
        if dtype.kind != "c" and vectors.dtype.kind == "c":
            parts = [vectors.real, vectors.imag]
            vectors = (
                sp.vstack(parts, "csr") if sp.issparse(vectors) else op.backend.xp.vstack(parts)
            )
        vectors, count = vectors.astype(dtype, copy=False), vectors.shape[0]
        self._span = replace(
            known, vectors=vectors, values=np.zeros(count), residuals=np.zeros(count)
        )
        self._duals = self._span.duals(op)
        gram = self._span.gram(op.backend, np.arange(count)) if op.is_standard else op.gram(vectors)
        basis = orthonormalising(gram, 1e3 * max(epsilon(dtype), epsilon(op.dtype) ** 2))
        self.rank, self._inverse_gram = len(basis), basis.T @ basis.conj()

    def __call__(self, block: RowArray) -> RowArray:
        """In place."""
        for j in range(len(block)):
            weights = self._inverse_gram @ self._duals.overlaps(self._backend, block[j : j + 1])
            block[j] -= self._span.combined(self._backend, weights)[0]
        return block


class Subspace:
    """An orthonormal `basis` in a complement, and its `images` under A - `centre`.

    Both are held as coordinates in one orthonormal frame. Any residual is then a short vector,
    which is as accurate as the long one would be. Scalar products alone would lose half the digits.

    Attributes
    ----------
    gram
        The scalar products of the frame's vectors, after these are multiplied by `weights`.
    """

    def __init__(
        self, op: Operator, beside: Complement, centre: complex, weights: RowArray, dtype: np.dtype
    ) -> None:
        self._op, self._beside, self._centre, self._squares = op, beside, centre, weights**2
        self._frame = op.backend.empty(_FIRST_CAPACITY, dtype=dtype)
        self.basis = self.images = self.gram = np.zeros((0, 0), dtype)

    def __len__(self) -> int:
        return len(self.basis)

    def vectors(self, coordinates: HostArray) -> RowArray:
        mix, frame = self._op.backend.mix, self._frame[: coordinates.shape[1]]
        if frame.dtype.kind == "c":
            return mix(coordinates, frame)
        real = mix(coordinates.real, frame)
        return real + 1j * mix(coordinates.imag, frame) if coordinates.imag.any() else real

    def product(self, block: RowArray) -> RowArray:
        """(A - centre) times a block. Only the operator's own part is in its precision."""
        rounded = in_precision(block, self._op.dtype)
        images = self._op.images_of(rounded).astype(block.dtype, copy=False)
        images -= self._centre * rounded.astype(block.dtype, copy=False)
        return images

    def extend(self, directions: RowArray, most: int) -> int:
        """Add what is new in them, up to `most` vectors, at a product each. Returns how many."""
        if directions.dtype.kind != self._frame.dtype.kind == "f":
            parts = [part for vector in directions for part in (vector.real, vector.imag)]
            directions = self._op.backend.xp.stack(parts)
        first = len(self)
        for row in self.coordinates(directions.astype(self._frame.dtype, copy=False)):
            size = np.linalg.norm(row)
            for _ in range(2):
                row = row - (self.basis.conj() @ row) @ self.basis
            if (left := np.linalg.norm(row)) > _NEW_DIRECTION * size and len(self) < first + most:
                self.basis = np.vstack([self.basis, row / left])
        if len(self) > first:
            images = self.coordinates(self.product(self.vectors(self.basis[first:])))
            self.images = np.vstack([self.images, images])
        return len(self) - first

    def coordinates(self, block: RowArray) -> HostArray:
        """Those of a block's part in the complement. The frame grows, and the block is used up."""
        backend, size = self._op.backend, len(self.gram)
        frame, old = self._frame[:size], np.zeros((len(block), size), block.dtype)
        new = np.eye(len(block), dtype=block.dtype)
        for share in (_LEFT_BY_FIRST, _LEFT_BY_SECOND, _LEFT_BY_LAST):
            sizes = np.sqrt(backend.dots(block, block).real)
            if not np.isfinite(sizes).all():
                raise not_finite("the operator's product")
            if size:
                overlaps = backend.inner(frame, block).T
                block -= backend.mix(overlaps, frame)
                old += new @ overlaps
            triangle = self._orthonormalise(self._beside(block), share * sizes)
            new = new @ triangle
            left = triangle.diagonal().real
            if ((left == 0) | (left > _LEFT_BY_LAST * sizes)).all():
                break
        kept = np.flatnonzero(triangle.diagonal())
        if len(kept):
            self._append(block[backend.index(kept)])
        return np.hstack([old, new[:, kept]])

    def _orthonormalise(self, block: RowArray, least: HostArray) -> HostArray:
        """In place, by Gram-Schmidt. Returns the weights of the old vectors in the new ones."""
        backend, triangle = self._op.backend, np.zeros((len(block), len(block)), block.dtype)
        for j in range(len(block)):
            vector = block[j : j + 1]
            if j:
                triangle[j, :j] = backend.inner(block[:j], vector)[:, 0]
                vector -= backend.mix(triangle[j : j + 1, :j], block[:j])
            size = float(backend.dots(vector, vector)[0].real) ** 0.5
            triangle[j, j] = size if size > least[j] else 0
            vector *= 1 / size if size > least[j] else 0
        return triangle

    def _append(self, block: RowArray) -> None:
        backend, size, count = self._op.backend, len(self.gram), len(block)
        if size + count > len(self._frame):
            frame = backend.empty(3 * (size + count) // 2, dtype=block.dtype)
            frame[:size], self._frame = self._frame[:size], frame
        self._frame[size : size + count] = block
        products = backend.inner(self._frame[: size + count], block * self._squares)
        self.gram = np.pad(self.gram, (0, count))
        self.gram[size:], self.gram[:, size:] = products.conj().T, products
        self.basis, self.images = (self.padded(rows) for rows in (self.basis, self.images))

    def padded(self, coordinates: HostArray) -> HostArray:
        """Earlier coordinates, in the frame as it is now."""
        return np.pad(coordinates, ((0, 0), (0, len(self.gram) - coordinates.shape[1])))
