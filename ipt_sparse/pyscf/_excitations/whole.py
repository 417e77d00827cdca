"""The last resort for a small operator: its whole matrix, at a product a column, and LAPACK."""

from typing import NamedTuple

import numpy as np

from .amplitudes import Amplitudes

WHOLE_COPIES = 10  # of the matrix, at the peak: it has complex eigenvectors, and they have images
_BATCH = 64  # columns that PySCF's product gets at once


class Spectrum(NamedTuple):
    """Eigenpairs, with unit columns for `vectors`."""

    values: np.ndarray
    residuals: np.ndarray
    vectors: np.ndarray

    def lowest(self, count: int) -> "Spectrum":
        chosen = np.argsort(self.values.real, kind="stable")[:count]
        return Spectrum(*(array[..., chosen] for array in self))


def whole_spectrum(operator: Amplitudes, hermitian: bool) -> Spectrum:
    size = operator.shape[0]
    units = (np.eye(size, min(_BATCH, size - first), -first) for first in range(0, size, _BATCH))
    matrix = np.hstack([operator.matmat(block.astype(operator.dtype)) for block in units])
    values, vectors = (np.linalg.eigh if hermitian else np.linalg.eig)(matrix)
    return Spectrum(values, np.linalg.norm(matrix @ vectors - values * vectors, axis=0), vectors)
