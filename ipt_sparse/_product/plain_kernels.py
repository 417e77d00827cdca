"""Passes over product states, in NumPy: the twins of the compiled ones in `kernels`.

`occupations` has shape (sites, states), so that one move is evaluated on many states at a time. A
state's key is the sum of its occupations times the sites' `weights`, modulo 2^64.
"""

import numpy as np

from .._types import HostArray, RowArray
from .moves import Moves


def _evaluate(moves: Moves, move: int, occupations: RowArray) -> RowArray:
    """The entries of one move in the rows of these states."""
    products = range(moves.first_product[move], moves.first_product[move + 1])
    return _sum_of(moves, products, occupations)


def _sum_of(moves: Moves, products: range | HostArray, occupations: RowArray) -> RowArray:
    total = np.zeros(occupations.shape[1], moves.tables.dtype)
    for product in products:
        part = moves.coefficients[product]
        for factor in range(moves.first_factor[product], moves.first_factor[product + 1]):
            part = part * moves.table(factor)[occupations[moves.factor_sites[factor]]]
        total += part
    return total


def _moved_levels(moves: Moves, move: int, occupations: RowArray) -> tuple[HostArray, RowArray]:
    """The sites that a move changes, and their new occupations."""
    steps = slice(moves.first_step[move], moves.first_step[move + 1])
    sites, sizes = moves.step_sites[steps], moves.step_sizes[steps].astype(np.uint64)
    return sites, (occupations[sites] + sizes[:, None]) % moves.dims[sites, None]


def _moved_keys(
    moves: Moves, move: int, occupations: RowArray, keys: RowArray, weights: HostArray
) -> RowArray:
    sites, levels = _moved_levels(moves, move, occupations)
    return keys + keys_of(levels - occupations[sites], weights[sites])


def hash_table(keys: RowArray) -> RowArray:
    """What `entries` needs to find positions in `keys`. Here that is their order."""
    return np.argsort(keys)


def keys_of(occupations: RowArray, weights: HostArray) -> RowArray:
    keys = np.zeros(occupations.shape[1], np.uint64)
    for levels, weight in zip(occupations, weights, strict=True):
        keys += levels.astype(np.uint64) * weight
    return keys


def decode(dims: HostArray, first_row: int, occupations: RowArray) -> None:
    """The occupations of consecutive rows."""
    rest = first_row + np.arange(occupations.shape[1])
    for site in reversed(range(len(dims))):
        rest, occupations[site] = np.divmod(rest, int(dims[site]))


def apply_moves(moves: Moves, chosen: RowArray, occupations: RowArray) -> None:
    """Make the move `chosen[i]` in state i."""
    steps = moves.steps()[chosen].tocoo()
    sites, states = steps.col, steps.row
    occupations[sites, states] = (occupations[sites, states] + steps.data) % moves.dims[sites]


def discs(
    moves: Moves, used: int, occupations: RowArray, diagonal: RowArray, radius: RowArray
) -> None:
    """The diagonal entries, and the sums of the magnitudes of the moves from 1 up to `used`."""
    diagonal[:] = _evaluate(moves, 0, occupations)
    radius[:] = sum(abs(_evaluate(moves, move, occupations)) for move in range(1, used))


def multiply(
    moves: Moves,
    occupations: RowArray,
    rows: RowArray,
    strides: HostArray,
    x: RowArray,
    y: RowArray,
) -> None:
    """`y += A[rows] @ x`."""
    for move in range(moves.size):
        values = _evaluate(moves, move, occupations)
        used = np.flatnonzero(values)
        columns = _moved_keys(moves, move, occupations, rows, strides)[used]
        y[used] += values[used, None] * x[columns.astype(np.intp)]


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
    """The entries over `least` in some rows: how many each has, their moves, columns and values.

    A column is a key. With a `hash_table` it is a position in `keys`, and others go.
    """
    rows, every = slice(first, first + count), range(moves.size)
    own = occupations[:, rows]
    values = np.array([_evaluate(moves, move, own) for move in every]).T
    reached = np.array([_moved_keys(moves, move, own, keys[rows], weights) for move in every]).T
    owners, ways = np.nonzero(abs(values) > least[rows, None])
    columns = reached[owners, ways]
    if table is not None:
        places = table[np.minimum(keys.searchsorted(columns, sorter=table), len(keys) - 1)]
        found = keys[places] == columns
        owners, ways, columns = owners[found], ways[found], places[found].astype(np.uint64)
    lengths = np.bincount(owners, minlength=count)
    return lengths, ways.astype(np.int32), columns, values[owners, ways]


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
    """AZ - ZΛ of a Hermitian A, on the rows to which each move takes the states in its range.

    Returns a state and a move that lead to each row, its diagonal entry, and its residuals. The
    rows of the first range, which stay where they are, come first.
    """
    parts = []
    for move, (start, end) in enumerate(zip(starts, ends, strict=True)):
        states = np.arange(start, end, dtype=np.int32)
        if move:
            couplings = _evaluate(moves, move, occupations[:, start:end])
            states, factors = states[couplings != 0], couplings[couplings != 0, None].conj()
        else:
            factors = levels[states, None] - values
        own = occupations[:, states]
        reached = _moved_keys(moves, move, own, keys[states], weights)
        new_levels = levels[states] + _change_of_level(moves, move, own)
        ways = np.full(len(states), move, np.int32)
        parts.append((reached, states, ways, new_levels, factors * vectors[states]))
    reached, sources, ways, new_levels, terms = map(np.concatenate, zip(*parts, strict=True))
    _, firsts, rows = np.unique(reached, return_index=True, return_inverse=True)
    residuals = np.zeros((len(firsts), len(values)), vectors.dtype)
    np.add.at(residuals, rows, terms)
    order = np.argsort(firsts)
    return *(array[firsts[order]] for array in (sources, ways, new_levels)), residuals[order]


def _change_of_level(moves: Moves, move: int, occupations: RowArray) -> RowArray:
    """What a move adds to the diagonal entries of these states."""
    touched = moves.touched[moves.first_touched[move] : moves.first_touched[move + 1]]
    moved, (sites, levels) = occupations.copy(), _moved_levels(moves, move, occupations)
    moved[sites] = levels
    return (_sum_of(moves, touched, moved) - _sum_of(moves, touched, occupations)).real


def second_order(
    levels: RowArray, residuals: RowArray, values: HostArray, cutoffs: HostArray
) -> tuple[HostArray, HostArray, RowArray]:
    """The sums of |r|^2 and of |r|^2 / gap over some rows, and which have a |r|^2 over its cutoff.

    A gap g counts as g + |r|^2 / g, which keeps a row in resonance from adding more than |r| / 2.
    """
    squares, gaps = (residuals * residuals.conj()).real, values - levels[:, None]
    shifts = squares * gaps / (gaps * gaps + squares + 1e-300)
    return squares.sum(axis=0), shifts.sum(axis=0), np.asarray((squares > cutoffs).any(axis=1))
