"""Compiled passes over blocks. Their twins are the methods of `Backend`.

Each works through chunks of rows small enough that a vector's piece stays in the first-level
cache between the short loops, each of which vectorises.
"""

from typing import Any

import numpy as np

from .._types import HostArray, RowArray
from .ipt_map import CORRECTION, DOTS, GROSS_CORRECTION, NORM, RAYLEIGH, RESIDUAL
from .jit import kernel

CHUNK = 1024
_TILE = 64

# Smaller steps would be subnormal in single precision, where arithmetic is very slow.
_NEGLIGIBLE = 1e-30


@kernel
def _square(x: complex) -> float:
    return (x * x.conjugate()).real


@kernel
def _flushed(x: complex) -> complex:
    return x * 0 if abs(x.real) + abs(x.imag) < _NEGLIGIBLE else x


@kernel
def _add_multiple(y: RowArray, factor: complex, x: RowArray) -> None:
    for i in range(len(y)):
        y[i] += factor * x[i]


@kernel
def _residual(r: RowArray, z: RowArray, w: RowArray, value: complex, sums: HostArray) -> None:
    rr, zz, zr = 0.0, 0.0, sums[RAYLEIGH] * 0
    for i in range(len(r)):
        r[i] = w[i] - value * z[i]
        rr += _square(r[i])
        zz += _square(z[i])
        zr += z[i].conjugate() * r[i]
    sums[RESIDUAL], sums[NORM], sums[RAYLEIGH] = rr, zz, zr


@kernel
def _divide(
    f: RowArray, r: RowArray, diagonal: RowArray, shift: complex, floor: float, sums: HostArray
) -> None:
    gross, second_order = 0.0, sums[CORRECTION] * 0
    for i in range(len(r)):
        gap = shift - diagonal[i]
        if _square(gap) < floor * floor:
            gap = floor if gap.real > 0 else -floor
        inverse = gap.conjugate() * (1.0 / _square(gap))
        f[i] = _flushed(r[i] * inverse)
        gross += _square(r[i]) * abs(inverse)
        second_order += _square(r[i]) * inverse
    sums[GROSS_CORRECTION], sums[CORRECTION] = gross, second_order


@kernel
def _dot(left: RowArray, right: RowArray, one: complex) -> complex:
    """`one` sets the type of the sum: products of small steps underflow in single precision."""
    total = one * 0
    for i in range(len(left)):
        total += (one * left[i].conjugate()) * right[i]
    return total


@kernel
def measure(
    first: int,
    last: int,
    vectors: RowArray,
    images: RowArray,
    rule: tuple[Any, ...],
    history: RowArray,
    slots: HostArray,
    sums: HostArray,
) -> None:
    active, values, shifts, floors, diagonal, (model_rows, model_starts), model_steps = rule
    residual = np.empty(CHUNK, vectors.dtype)
    one = sums.dtype.type(1)
    for chunk in range(first, last):
        lo, hi = chunk * CHUNK, min((chunk + 1) * CHUNK, vectors.shape[1])
        in_model = range(model_starts[chunk], model_starts[chunk + 1])
        r = residual[: hi - lo]
        for a, j in enumerate(active):
            _residual(r, vectors[j, lo:hi], images[j, lo:hi], values[a], sums[chunk, a])
            for p in in_model:
                r[model_rows[p] - lo] = 0
            f = history[slots[-1], j, lo:hi]
            _divide(f, r, diagonal[lo:hi], shifts[a], floors[a], sums[chunk, a])
            for p in in_model:
                f[model_rows[p] - lo] = _flushed(model_steps[a, p])
            for s, slot in enumerate(slots):
                sums[chunk, a, DOTS + s] = _dot(history[slot, j, lo:hi], f, one)


@kernel
def step_dots(
    first: int, last: int, history: RowArray, active: HostArray, slots: HostArray, sums: HostArray
) -> None:
    one = sums.dtype.type(1)
    for a, j in enumerate(active):
        for chunk in range(first, last):
            lo, hi = chunk * CHUNK, (chunk + 1) * CHUNK
            for s, slot in enumerate(slots):
                sums[chunk, a, s] = _dot(history[slot, j, lo:hi], history[slots[-1], j, lo:hi], one)


@kernel
def advance(
    first: int,
    last: int,
    vectors: RowArray,
    active: HostArray,
    weights: HostArray,
    history: RowArray,
    slots: HostArray,
    out: int,
) -> None:
    buffer = np.empty(CHUNK, weights.dtype)
    for a, j in enumerate(active):
        for chunk in range(first, last):
            lo, hi = chunk * CHUNK, min((chunk + 1) * CHUNK, vectors.shape[1])
            move, z, kept = buffer[: hi - lo], vectors[j, lo:hi], history[out, j, lo:hi]
            move[:] = 0
            for s, slot in enumerate(slots):
                _add_multiple(move, weights[a, s], history[slot, j, lo:hi])
            for i in range(hi - lo):
                kept[i] = _flushed(move[i])
            for i in range(hi - lo):
                z[i] += kept[i]


@kernel
def interleave(first: int, last: int, block: RowArray, active: HostArray, out: RowArray) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, len(out)), _TILE):
        tile = out[lo : lo + _TILE]
        for a, j in enumerate(active):
            source = block[j, lo : lo + _TILE]
            for i in range(len(tile)):
                tile[i, a] = source[i]


@kernel
def deinterleave(
    first: int, last: int, product: RowArray, active: HostArray, block: RowArray
) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, len(product)), _TILE):
        tile = product[lo : lo + _TILE]
        for a, j in enumerate(active):
            target = block[j, lo : lo + _TILE]
            for i in range(len(tile)):
                target[i] = tile[i, a]


@kernel
def scatter(
    first: int, last: int, block: RowArray, active: HostArray, rows: RowArray, out: RowArray
) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, len(rows)), _TILE):
        tile = rows[lo : lo + _TILE]
        for a, j in enumerate(active):
            source = block[j, lo : lo + _TILE]
            for i in range(len(tile)):
                out[np.uint64(tile[i]), a] = source[i]


@kernel
def collect(
    first: int, last: int, product: RowArray, rows: RowArray, active: HostArray, block: RowArray
) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, len(rows)), _TILE):
        tile = rows[lo : lo + _TILE]
        for a, j in enumerate(active):
            target = block[j, lo : lo + _TILE]
            for i in range(len(tile)):
                target[i] = product[np.uint64(tile[i]), a]


@kernel
def touched(
    first: int, last: int, product: RowArray, places: RowArray, extent: int, filled: RowArray
) -> None:
    for row in range(first * CHUNK, min(last * CHUNK, len(product))):
        found = False
        for a in range(product.shape[1] * (places[row] >= extent)):
            found |= product[row, a] != 0
        filled[row] = found
