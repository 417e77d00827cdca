"""Compiled passes over product states.

`occupations` has shape (sites, states), so that one move is evaluated on many states at a time. A
state's key is the sum of its occupations times the sites' `weights`, modulo 2^64.
"""

from typing import Any

import numpy as np

from .._backends.jit import kernel
from .._types import HostArray, RowArray
from .moves import Moves

CHUNK = 512


@kernel
def _evaluate(
    moves: Moves, move: int, occupations: RowArray, lo: int, count: int, out: Any, part: Any
) -> None:
    """The entries of one move in the rows of `count` states from `lo` on."""
    tables, first = moves.tables, np.uint64(lo)
    for i in range(count):
        out[i] = 0
    for product in range(moves.first_product[move], moves.first_product[move + 1]):
        coefficient = moves.coefficients[product]
        for i in range(count):
            part[i] = coefficient
        for factor in range(moves.first_factor[product], moves.first_factor[product + 1]):
            site, start = moves.factor_sites[factor], moves.table_starts[factor]
            for i in range(count):
                part[i] *= tables[start + occupations[site, first + np.uint64(i)]]
        for i in range(count):
            out[i] += part[i]


@kernel
def _moved_keys(
    moves: Moves,
    move: int,
    occupations: RowArray,
    keys: RowArray,
    weights: HostArray,
    lo: int,
    count: int,
    out: Any,
) -> None:
    first = np.uint64(lo)
    for i in range(count):
        out[i] = keys[first + np.uint64(i)]
    for step in range(moves.first_step[move], moves.first_step[move + 1]):
        site, size = moves.step_sites[step], np.uint64(moves.step_sizes[step])
        levels = np.uint64(moves.dims[site])
        up, around = size * weights[site], (size - levels) * weights[site]
        for i in range(count):
            out[i] += up if occupations[site, first + np.uint64(i)] < levels - size else around


@kernel
def _slot(slots: RowArray, keys: RowArray, key: Any) -> Any:
    """Where `key` is, or would go, in an open hash table of positions in `keys`."""
    mask = np.uint64(len(slots) - 1)
    slot = (key >> np.uint64(32)) & mask
    while slots[slot] >= 0 and keys[np.uint32(slots[slot])] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _empty_table(count: int) -> RowArray:
    size = 16
    while size < 2 * count:
        size *= 2
    return np.full(size, -1, np.int32)


@kernel
def hash_table(keys: RowArray) -> RowArray:
    """A sparse one, since most of the keys that are looked up are not in it."""
    slots = _empty_table(3 * len(keys))
    for place in range(len(keys)):
        slots[_slot(slots, keys, keys[place])] = place
    return slots


@kernel
def keys_of(occupations: RowArray, weights: HostArray) -> RowArray:
    keys = np.zeros(occupations.shape[1], np.uint64)
    for site, weight in enumerate(weights):
        for i in range(len(keys)):
            keys[i] += occupations[site, i] * weight
    return keys


@kernel
def decode(dims: HostArray, first_row: int, occupations: RowArray) -> None:
    """The occupations of consecutive rows."""
    run = 1
    for site in range(len(dims) - 1, -1, -1):
        levels = int(dims[site])
        level, left = first_row // run % levels, run - first_row % run
        for i in range(occupations.shape[1]):
            occupations[site, i] = level
            left -= 1
            if not left:
                level, left = (level + 1 if level + 1 < levels else 0), run
        run *= levels


@kernel
def discs(
    moves: Moves, used: int, occupations: RowArray, diagonal: RowArray, radius: RowArray
) -> None:
    """The diagonal entries, and the sums of the magnitudes of the moves from 1 up to `used`."""
    values, part = np.empty((2, CHUNK), moves.tables.dtype)
    for lo in range(0, len(diagonal), CHUNK):
        count = min(CHUNK, len(diagonal) - lo)
        _evaluate(moves, 0, occupations, lo, count, values, part)
        sums = radius[lo : lo + count]
        for i in range(count):
            diagonal[lo + i], sums[i] = values[i], 0
        for move in range(1, used):
            _evaluate(moves, move, occupations, lo, count, values, part)
            for i in range(count):
                sums[i] += abs(values[i])


@kernel
def multiply(
    moves: Moves, occupations: RowArray, rows: RowArray, strides: HostArray, x: Any, y: Any
) -> None:
    """`y += A[rows] @ x`."""
    values, part = np.empty((2, CHUNK), moves.tables.dtype)
    columns = np.empty(CHUNK, np.uint64)
    for lo in range(0, len(rows), CHUNK):
        count = min(CHUNK, len(rows) - lo)
        for move in range(len(moves.first_step) - 1):
            _evaluate(moves, move, occupations, lo, count, values, part)
            _moved_keys(moves, move, occupations, rows, strides, lo, count, columns)
            for i in range(count):
                if values[i] != 0:
                    for j in range(x.shape[1]):
                        y[np.uint64(lo + i), j] += values[i] * x[columns[i], j]


@kernel
def entries(
    moves: Moves,
    occupations: RowArray,
    keys: RowArray,
    weights: HostArray,
    slots: RowArray,
    least: RowArray,
    lo: int,
    count: int,
) -> tuple[RowArray, RowArray, RowArray, RowArray]:
    """The entries over `least` in some rows: how many each has, their moves, columns and values.

    A column is a key. With a hash table in `slots` it is a position in `keys`, and others go.
    """
    width = len(moves.first_step) - 1
    values, part = np.empty((2, count), moves.tables.dtype)
    reached, lengths = np.empty(count, np.uint64), np.zeros(count, np.int64)
    kept_moves, columns = np.empty(count * width, np.int32), np.empty(count * width, np.uint64)
    kept, owners, size = np.empty(count * width, values.dtype), np.empty(len(columns), np.int32), 0
    for move in range(width):
        _evaluate(moves, move, occupations, lo, count, values, part)
        _moved_keys(moves, move, occupations, keys, weights, lo, count, reached)
        for i in range(count):
            if abs(values[i]) > least[np.uint64(lo + i)]:
                column = reached[i]
                if len(slots):
                    place = slots[_slot(slots, keys, column)]
                    if place < 0:
                        continue
                    column = np.uint64(place)
                owners[size], kept_moves[size], columns[size] = i, move, column
                kept[size] = values[i]
                lengths[i] += 1
                size += 1
    places = np.zeros(count, np.int64)
    for i in range(1, count):
        places[i] = places[i - 1] + lengths[i - 1]
    by_row = np.empty(size, np.int32), np.empty(size, np.uint64), np.empty(size, kept.dtype)
    for entry in range(size):
        place = places[owners[entry]]
        by_row[0][place], by_row[1][place] = kept_moves[entry], columns[entry]
        by_row[2][place], places[owners[entry]] = kept[entry], place + 1
    return lengths, by_row[0], by_row[1], by_row[2]


@kernel
def apply_moves(moves: Moves, chosen: RowArray, occupations: RowArray) -> None:
    """Make the move `chosen[i]` in state i."""
    for i, move in enumerate(chosen):
        for step in range(moves.first_step[move], moves.first_step[move + 1]):
            site = moves.step_sites[step]
            level = occupations[site, i] + moves.step_sizes[step]
            occupations[site, i] = level % moves.dims[site]


@kernel
def _change_of_level(moves: Moves, move: int, steps: Any, occupations: Any, state: int) -> float:
    """What a move, with these `steps` on all the sites, adds to a state's diagonal entry."""
    change = 0.0
    for touched in range(moves.first_touched[move], moves.first_touched[move + 1]):
        product = moves.touched[touched]
        before = after = moves.coefficients[product]
        for factor in range(moves.first_factor[product], moves.first_factor[product + 1]):
            site, start = moves.factor_sites[factor], moves.table_starts[factor]
            level = np.uint64(occupations[site, state])
            moved, levels = level + steps[site], np.uint64(moves.dims[site])
            before *= moves.tables[start + level]
            after *= moves.tables[start + (moved if moved < levels else moved - levels)]
        change += (after - before).real
    return change


@kernel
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
) -> tuple[RowArray, RowArray, RowArray, RowArray]:
    """AZ - ZΛ of a Hermitian A, on the rows to which each move takes the states in its range.

    Returns a state and a move that lead to each row, its diagonal entry, and its residuals. The
    rows of the first range, which stay where they are, come first.
    """
    room = longest = 0
    for move, lo in enumerate(starts):
        room, longest = room + ends[move] - lo, max(longest, ends[move] - lo)
    slots, found = _empty_table(room), np.empty(room, np.uint64)
    sources, ways = np.empty(room, np.int32), np.empty(room, np.int32)
    found_levels, residuals = np.empty(room), np.empty((room, len(values)), vectors.dtype)
    couplings, part = np.empty((2, longest), moves.tables.dtype)
    reached, steps, size = np.empty(longest, np.uint64), np.zeros(len(moves.dims), np.uint64), 0
    for move, lo in enumerate(starts):
        count = ends[move] - lo
        _evaluate(moves, move, occupations, lo, count, couplings, part)
        _moved_keys(moves, move, occupations, keys, weights, lo, count, reached)
        for step in range(moves.first_step[move], moves.first_step[move + 1]):
            steps[moves.step_sites[step]] = moves.step_sizes[step]
        for i in range(count):
            if move and couplings[i] == 0:
                continue
            state, slot = np.uint64(lo + i), _slot(slots, found, reached[i])
            if slots[slot] < 0:
                slots[slot], found[size], sources[size], ways[size] = size, reached[i], state, move
                change = _change_of_level(moves, move, steps, occupations, state)
                found_levels[size] = levels[state] + change
                for j in range(len(values)):
                    residuals[size, j] = 0
                size += 1
            row, coupling = np.uint32(slots[slot]), couplings[i].conjugate()
            if move:
                for j in range(len(values)):
                    residuals[row, j] += coupling * vectors[state, j]
            else:
                for j in range(len(values)):
                    residuals[row, j] = (levels[state] - values[j]) * vectors[state, j]
        for step in range(moves.first_step[move], moves.first_step[move + 1]):
            steps[moves.step_sites[step]] = 0
    return sources[:size], ways[:size], found_levels[:size], residuals[:size]


@kernel
def second_order(
    levels: RowArray, residuals: RowArray, values: HostArray, cutoffs: HostArray
) -> tuple[HostArray, HostArray, RowArray]:
    """The sums of |r|^2 and of |r|^2 / gap over some rows, and which have a |r|^2 over its cutoff.

    A gap g counts as g + |r|^2 / g, which keeps a row in resonance from adding more than |r| / 2.
    """
    squares, shifts = np.zeros(len(values)), np.zeros(len(values))
    strong = np.empty(len(levels), np.bool_)
    for row, level in enumerate(levels):
        over = 0
        for j in range(len(values)):
            square, gap = (
                (residuals[row, j] * residuals[row, j].conjugate()).real,
                values[j] - level,
            )
            squares[j] += square
            shifts[j] += square * gap / (gap * gap + square + 1e-300)
            over += square > cutoffs[j]
        strong[row] = over > 0
    return squares, shifts, strong
