"""The compiled passes over product states, with room for their results.

Each function does what its twin in `plain_kernels` does.
"""

import numpy as np

from .._native import kernels
from .._types import HostArray, RowArray
from .moves import Moves


def _slots(count: int) -> RowArray:
    """Room for a hash table that `count` keys leave half empty."""
    return np.empty(max(16, 1 << (2 * count - 1).bit_length()), np.int32)


def hash_table(keys: RowArray) -> RowArray:
    # A sparse one, since most of the keys that are looked up are not in it.
    slots = _slots(3 * len(keys))
    kernels.state_table(keys, slots)
    return slots


def keys_of(occupations: RowArray, weights: HostArray) -> RowArray:
    keys = np.empty(occupations.shape[1], np.uint64)
    kernels.state_keys(occupations, weights, keys)
    return keys


def decode(dims: HostArray, first_row: int, occupations: RowArray) -> None:
    kernels.state_decode(dims, first_row, occupations)


def apply_moves(moves: Moves, chosen: RowArray, occupations: RowArray) -> None:
    kernels.state_move(moves, np.ascontiguousarray(chosen, np.int32), occupations)


def discs(
    moves: Moves, used: int, occupations: RowArray, diagonal: RowArray, radius: RowArray
) -> None:
    kernels.state_discs(moves, used, occupations, diagonal, radius)


def multiply(
    moves: Moves,
    occupations: RowArray,
    rows: RowArray,
    strides: HostArray,
    x: RowArray,
    y: RowArray,
) -> None:
    kernels.state_multiply(moves, occupations, rows, strides, x, y)


def entries(
    moves: Moves,
    occupations: RowArray,
    keys: RowArray,
    weights: HostArray,
    table: RowArray | None,
    least: RowArray,
    first: int,
    count: int,
) -> tuple[RowArray, ...]:
    slots = np.empty(0, np.int32) if table is None else table
    lengths = np.empty(count, np.int64)
    room = [np.empty(count * moves.size, t) for t in (np.int32, np.uint64, moves.tables.dtype)]
    states = occupations, keys, weights
    size = kernels.state_entries(moves, *states, slots, least, first, (lengths, *room))
    return lengths, *(array[:size] for array in room)


def bucket_residuals(
    moves: Moves,
    occupations: RowArray,
    keys: RowArray,
    weights: HostArray,
    levels: RowArray,
    vectors: RowArray,
    values: HostArray,
    starts: HostArray,
    ends: HostArray,
) -> tuple[RowArray, ...]:
    room = int((ends - starts).sum())
    sources, ways = np.empty((2, room), np.int32)
    found_levels, residuals = np.empty(room), np.empty((room, len(values)), vectors.dtype)
    out = sources, ways, np.empty(room, np.uint64), found_levels, residuals
    basis = occupations, keys, weights, levels, vectors, np.ascontiguousarray(values, float)
    size = kernels.state_residuals(moves, *basis, starts, ends, _slots(room), out)
    return sources[:size], ways[:size], found_levels[:size], residuals[:size]


def second_order(
    levels: RowArray, residuals: RowArray, values: HostArray, cutoffs: HostArray
) -> tuple[HostArray, HostArray, RowArray]:
    (squares, shifts), strong = np.empty((2, len(values))), np.empty(len(levels), bool)
    values, cutoffs = np.ascontiguousarray(values, float), np.ascontiguousarray(cutoffs, float)
    kernels.state_second_order(levels, residuals, values, cutoffs, squares, shifts, strong)
    return squares, shifts, strong
