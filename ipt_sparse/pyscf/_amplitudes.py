"""PySCF's product, on the amplitudes that stand for states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

_COLUMNS_AT_ONCE = 64  # columns that PySCF's product gets at once, when the whole matrix is read


class Amplitudes:
    """An operator for the eigensolver. `product` maps PySCF's vectors, in rows, to their images.

    Parameters
    ----------
    name
        What the log calls it.
    basis
        Sparse columns that span the states, if some of PySCF's vectors are none.
    metric
        The scalar product in which `basis` is orthonormal, if that is not the plain one.
    """

    order = "F"
    products = 0
    submatrix: Any = None

    def __init__(
        self,
        name: str,
        product: Callable[[np.ndarray], Any],
        diagonal: np.ndarray,
        dtype: Any,
        basis: Any = None,
        metric: Any = None,
    ) -> None:
        self._name, self._product, self._basis = name, product, basis
        self._dual = basis if metric is None else metric @ basis
        self.pyscf_diagonal, self._length = diagonal, len(diagonal)
        self._diagonal = diagonal if basis is None else basis.multiply(self._dual).T @ diagonal
        self.dtype, self.shape = np.result_type(dtype, diagonal), (len(self._diagonal),) * 2

    def __str__(self) -> str:
        return self._name

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def matmat(self, block: np.ndarray) -> np.ndarray:
        self.products += block.shape[1]
        return self._columns(self._product(self.embed(block)))

    def matrix(self) -> np.ndarray:
        """The whole of it, at a product a column."""
        n = self.shape[0]
        units = (
            np.eye(n, min(_COLUMNS_AT_ONCE, n - j), -j, self.dtype)
            for j in range(0, n, _COLUMNS_AT_ONCE)
        )
        return np.hstack([self.matmat(block) for block in units])

    def embed(self, x: np.ndarray) -> np.ndarray:
        """A vector as PySCF's, or columns as rows; contiguous, as its C code takes for granted."""
        return np.array((x if self._basis is None else self._basis @ x).T, order="C")

    def project(self, vector: np.ndarray) -> np.ndarray:
        return self._columns(vector)[:, 0]

    def _columns(self, vectors: Any) -> np.ndarray:
        block = np.reshape(vectors, (-1, self._length)).T
        return block if self._basis is None else self._dual.T @ block

    def start(self, vectors: Any, name: str) -> np.ndarray | None:
        """The vectors that the user gave as the argument `name`, checked."""
        if vectors is None:
            return None
        one = isinstance(vectors, np.ndarray) and vectors.ndim == 1
        sizes = {np.size(vector) for vector in ([vectors] if one else vectors)}
        if sizes != {self._length}:
            raise ValueError(
                f"each vector of {name} must have {self._length} elements, but their sizes are "
                f"{sorted(sizes)}; pass {name}=None to start afresh"
            )
        block = self._columns(vectors)
        if not np.isfinite(block).all():
            raise ValueError(f"{name} contains NaN or infinity; pass {name}=None to start afresh")
        block = block[:, block.any(axis=0)]
        return block if block.size else None


def selection(kept: np.ndarray) -> Any:
    """The basis of the amplitudes in this mask."""
    rows = np.flatnonzero(kept)
    return mirrored_basis(len(kept), rows, rows)


def mirrored_basis(size: int, rows: np.ndarray, mirrors: np.ndarray, sign: int = 1) -> Any:
    """Unit columns, each with a row plus `sign` times its mirror image, which may be itself."""
    weights = np.where(rows == mirrors, 0.5, 0.5**0.5)
    places = (np.append(rows, mirrors), np.tile(np.arange(len(rows)), 2))
    return sparse.csr_array((np.append(weights, sign * weights), places), shape=(size, len(rows)))
