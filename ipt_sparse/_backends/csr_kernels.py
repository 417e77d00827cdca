"""Compiled passes over the entries of a CSR matrix.

Index arrays arrive as unsigned views, which spares a test for negative indices on each load.
"""

import numpy as np

from .._types import HostArray, RowArray
from .jit import kernel
from .lanes import row_times
from .survey import HASHES

CHUNK = 256


@kernel
def times_block(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    x: RowArray,
    active: HostArray,
    images: RowArray,
) -> None:
    """`images[active] = (A @ x).T`, for a C-ordered `x`, which may have spare columns."""
    width, height = x.shape[1], images.shape[1]
    tile = np.empty((CHUNK, width), images.dtype)
    for chunk in range(first, last):
        top, bottom = chunk * CHUNK, min((chunk + 1) * CHUNK, height)
        for row in range(top, bottom):
            lo, hi, place = np.int64(starts[row]), np.int64(starts[row + 1]), (row - top) * width
            done = 0
            while width - done >= 16:
                row_times(16, data, columns, lo, hi, x, width, done, tile, place + done)
                done += 16
            if width & 8:
                row_times(8, data, columns, lo, hi, x, width, done, tile, place + done)
                done += 8
            if width & 4:
                row_times(4, data, columns, lo, hi, x, width, done, tile, place + done)
                done += 4
            if width & 2:
                row_times(2, data, columns, lo, hi, x, width, done, tile, place + done)
                done += 2
            if width & 1:
                row_times(1, data, columns, lo, hi, x, width, done, tile, place + done)
        for a, j in enumerate(active):
            target = images[j, top:bottom]
            for t in range(bottom - top):
                target[t] = tile[t, a]


@kernel
def _hashed(index: int, factor: int) -> float:
    return np.int32(np.uint32(index) * np.uint32(factor) + np.uint32(factor)) * 2.0**-31


@kernel
def survey(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    offset: int,
    diagonal: RowArray,
    radius: RowArray,
    skews: HostArray,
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


@kernel
def off_diagonal(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    scale: float,
    out: RowArray,
) -> None:
    for row in range(first * CHUNK, min(last * CHUNK, len(starts) - 1)):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[entry] = data[entry] * (0.0 if columns[entry] == np.uint64(row) else scale)


@kernel
def residual_squares(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    vectors: tuple[HostArray, HostArray, HostArray],
    values: HostArray,
    squares: HostArray,
) -> None:
    """|Az - value z|^2 for each CSR row z of `vectors`, from the CSR arrays of A^H."""
    edges, rows, amplitudes = vectors
    residual = np.zeros(len(starts) - 1, amplitudes.dtype)
    for j in range(first, last):
        for held in range(edges[j], edges[j + 1]):
            row, amplitude = rows[held], amplitudes[held]
            residual[row] -= values[j] * amplitude
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                residual[columns[entry]] += data[entry].conjugate() * amplitude
        # Clearing each entry as it is counted makes it count once, and readies the next vector.
        total = 0.0
        for row in rows[edges[j] : edges[j + 1]]:
            total += _take_square(residual, row)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total += _take_square(residual, columns[entry])
        squares[j] = total


@kernel
def _take_square(vector: RowArray, row: int) -> float:
    value, vector[row] = vector[row], 0
    return (value * value.conjugate()).real


@kernel
def count_selected(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    rows: RowArray,
    places: RowArray,
    counts: RowArray,
) -> None:
    for i in range(first * CHUNK, min(last * CHUNK, len(rows))):
        count = 0
        for entry in range(np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1])):
            count += places[columns[entry]] >= 0
        counts[i] = count


@kernel
def copy_selected(
    first: int,
    last: int,
    starts: RowArray,
    columns: RowArray,
    data: RowArray,
    rows: RowArray,
    places: RowArray,
    out: RowArray,
) -> None:
    edges, kept_columns, kept_data = out
    for i in range(first * CHUNK, min(last * CHUNK, len(rows))):
        entry = np.int64(starts[rows[i]])
        for place in range(edges[i], edges[i + 1]):
            while places[columns[entry]] < 0:
                entry += 1
            kept_columns[place], kept_data[place] = places[columns[entry]], data[entry]
            entry += 1
