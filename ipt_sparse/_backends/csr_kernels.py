"""Compiled passes over the entries of a CSR matrix.

Index arrays arrive as unsigned views, which spares a test for negative indices on each load.
"""

import numpy as np

from .._types import Long, Small
from .jit import kernel
from .survey import HASHES

CHUNK = 256


@kernel
def times_vector(
    first: int, last: int, starts: Long, columns: Long, data: Long, x: Long, y: Long
) -> None:
    for row in range(first * CHUNK, min(last * CHUNK, len(y))):
        total = y.dtype.type(0)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += data[entry] * x[columns[entry]]
        y[row] = total


@kernel
def times_block(
    first: int,
    last: int,
    starts: Long,
    columns: Long,
    data: Long,
    x: Long,
    active: Small,
    images: Long,
) -> None:
    """`images[active] = (A @ x).T`, for an n x len(active) array `x`."""
    width = len(active)
    tile = np.empty((CHUNK, width), images.dtype)
    for chunk in range(first, last):
        lo, hi = chunk * CHUNK, min((chunk + 1) * CHUNK, images.shape[1])
        tile[:] = 0
        for row in range(lo, hi):
            i = np.uint64(row - lo)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                value, column = data[entry], columns[entry]
                for a in range(width):
                    tile[i, a] += value * x[column, a]
        for a, j in enumerate(active):
            target = images[j, lo:hi]
            for t in range(hi - lo):
                target[t] = tile[t, a]


@kernel
def _hashed(index: int, factor: int) -> float:
    return np.int32(np.uint32(index) * np.uint32(factor) + np.uint32(factor)) * 2.0**-31


@kernel
def survey(
    first: int,
    last: int,
    starts: Long,
    columns: Long,
    data: Long,
    offset: int,
    diagonal: Long,
    radius: Long,
    skews: Small,
) -> None:
    for chunk in range(first, last):
        skew = skews[chunk]
        for row in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(diagonal))):
            own = np.uint64(row + offset)
            centre, size, left, right = skew * 0, 0.0, skew * 0, skew * 0
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                column = columns[entry]
                value = data[entry] if column != own else data[entry] * 0
                centre += data[entry] - value
                size += abs(value)
                left += value * _hashed(column, HASHES[0])
                right += value * _hashed(column, HASHES[1])
            diagonal[row], radius[row] = centre, size
            skew += _hashed(own, HASHES[0]) * right - _hashed(own, HASHES[1]) * left.conjugate()
        skews[chunk] = skew
