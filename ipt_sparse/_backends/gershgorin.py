"""One pass over a stored matrix: its diagonal, its Gershgorin radii, and a test of symmetry."""

from typing import Any, NamedTuple

import numpy as np

from .._types import RowArray, namespace

HASHES = (0x9E3779B1, 0x85EBCA77)
_DENSE_ROWS = 64


class Gershgorin(NamedTuple):
    """`skew` is u.(B - B^H)v, for the off-diagonal part B and two fixed, scrambled vectors."""

    diagonal: RowArray
    radius: RowArray
    skew: complex


def _scrambled(n: int) -> RowArray:
    numbers = np.arange(1, n + 1, dtype=np.uint32)
    return np.stack([(numbers * np.uint32(h)).view(np.int32) for h in HASHES], axis=1) * 2.0**-31


def _skew(probes: RowArray, products: RowArray) -> complex:
    return complex((probes[:, 0] * products[:, 1] - probes[:, 1] * products[:, 0].conj()).sum())


def gershgorin_csr(matrix: Any, offset: int = 0) -> Gershgorin:
    """Those of the rows that start at row `offset` of the whole matrix."""
    height = matrix.shape[0]
    rows = np.repeat(np.arange(offset, offset + height), np.diff(matrix.indptr))
    off_diagonal = np.where(matrix.indices == rows, 0, matrix.data)
    radius = np.bincount(rows - offset, abs(off_diagonal), height).astype(np.float64, copy=False)
    probes = _scrambled(matrix.shape[1])
    products = type(matrix)((off_diagonal, matrix.indices, matrix.indptr), matrix.shape) @ probes
    diagonal = matrix.diagonal(offset) if height else matrix.data[:0]
    return Gershgorin(diagonal, radius, _skew(probes[offset : offset + height], products))


def gershgorin_dense(matrix: RowArray) -> Gershgorin:
    xp = namespace(matrix)
    probes = xp.asarray(_scrambled(len(matrix)))
    radii, products = [], []
    for start in range(0, len(matrix), _DENSE_ROWS):
        rows = xp.array(matrix[start : start + _DENSE_ROWS])
        np.fill_diagonal(rows[:, start:], 0)
        radii.append(abs(rows).sum(axis=1, dtype=np.float64))
        products.append(rows @ probes)
    return Gershgorin(
        matrix.diagonal().copy(), np.hstack(radii), _skew(probes, np.vstack(products))
    )
