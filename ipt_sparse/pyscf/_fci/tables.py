"""Index tables of the compiled product. They depend on the strings, not on the integrals.

A *term* is a pair (rank of a string within its irrep, code of an integral). The code of
integral t is 2t, or 2t + 1 for its negative, so that no kernel multiplies by a sign. Code 0 of
an output stands for zero and pads a list of outputs to a whole number of tiles.
"""

from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .strings import Strings, strings_for

# The kernels have the same three numbers, in fci.hpp.
TILE_ROWS = 4
LANES = 8  # panels and work matrices are padded to multiples of this
OUTPUTS = 64  # rows of a panel that are computed and added to the matrix while they are in cache


def round_up(size: Any, unit: int) -> Any:
    return -(-size // unit) * unit


def _offsets(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _padded_places(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each group starts and each member lands, once groups are padded to whole tiles."""
    starts = _offsets(round_up(sizes, TILE_ROWS))
    return starts, np.arange(sizes.sum()) + np.repeat((starts - _offsets(sizes))[:-1], sizes)


def pair_index(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The place of the unordered pair in PySCF's packed integrals."""
    high = np.maximum(p, q)
    return high * (high + 1) // 2 + np.minimum(p, q)


class Families(NamedTuple):
    """Strings of one irrep that are the same but for two electrons: H couples all of a family."""

    terms: np.ndarray
    starts: np.ndarray  # of each family in `terms`
    sizes: np.ndarray  # without the padding
    of_block: np.ndarray  # the first family of each irrep


@lru_cache(maxsize=4)
def families(strings: Strings) -> Families:
    """Integral 1 + t belongs to the t-th pair p > q, or to orbital t for a lone electron."""
    orbitals = np.nonzero(strings.occupied)[1].reshape(len(strings), strings.nelec)
    chosen = np.array(list(combinations(range(strings.nelec), min(2, strings.nelec))), dtype=int)
    removed = orbitals[:, chosen]
    if strings.nelec >= 2:
        integral = pair_index(removed[..., 1] - 1, removed[..., 0])
    else:
        integral = removed.sum(axis=2)
    codes = (2 * (1 + integral) + chosen.sum(axis=1) % 2).ravel()
    rest = (strings.bits[:, None] - (1 << removed).sum(axis=2)).ravel()
    owner = np.repeat(np.arange(len(strings)), len(chosen))
    order = np.lexsort((rest, strings.irreps[owner]))
    owner, rest, codes = owner[order], rest[order], codes[order]
    irreps = strings.irreps[owner]
    first = np.flatnonzero(np.diff(rest, prepend=-1) | np.diff(irreps, prepend=-1))
    sizes = np.diff(first, append=len(owner))
    starts, places = _padded_places(sizes)
    terms = np.zeros((starts[-1], 2), dtype=np.int32)
    terms[places] = np.column_stack([strings.rank[owner], codes])
    of_block = np.searchsorted(irreps[first], np.arange(len(strings.sizes) + 1))
    return Families(terms, starts, sizes, of_block)


class Sums(NamedTuple):
    """An operator on the strings of one spin, as sums of terms."""

    sums: np.ndarray  # (rank that it is for, first term, end of the terms, row of the integrals)
    terms: np.ndarray
    starts: np.ndarray  # of each group of sums


@lru_cache(maxsize=4)
def family_sums(strings: Strings) -> Sums:
    """One sum for each member of each family, grouped by irrep."""
    terms, starts, sizes, of_block = families(strings)
    members, first = terms[_padded_places(sizes)[1]], np.repeat(starts[:-1], sizes)
    sums = np.column_stack([members[:, 0], first, first + np.repeat(sizes, sizes), members[:, 1]])
    return Sums(sums.astype(np.int32), terms, _offsets(sizes)[of_block])


@lru_cache(maxsize=4)
def single_sums(strings: Strings) -> Sums:
    """The single excitations of each string, grouped by their irrep and then by the string's.

    The excitations that change nothing make one term, whose code follows those of the pairs, and
    counts within each stretch of OUTPUTS strings.
    """
    filled, emptied, result, sign = strings.excitations
    count, own = len(strings), np.arange(len(strings))
    moved = np.nonzero(filled != emptied)
    codes = 2 * pair_index(filled, emptied)[moved] + (sign[moved] < 0)
    codes = np.append(codes, strings.norb * (strings.norb + 1) + strings.rank % OUTPUTS)
    owner, result = np.append(moved[0], own), np.append(result[moved], own)
    keys = (strings.irreps[owner] ^ strings.irreps[result]) * count + owner
    terms = np.column_stack([strings.rank[result], codes])[np.argsort(keys, kind="stable")]
    n_irreps = len(strings.sizes)
    ends = _offsets(np.bincount(keys, minlength=n_irreps * count))
    sums = np.column_stack([np.tile(strings.rank, n_irreps), ends[:-1], ends[1:], 0 * ends[1:]])
    starts = _offsets(np.tile(strings.sizes, n_irreps))
    return Sums(sums.astype(np.int32), terms.astype(np.int32), starts)


class Links(NamedTuple):
    """Single excitations, sorted by their pair of orbitals and then by string."""

    string: np.ndarray
    result: np.ndarray
    sign: np.ndarray
    upward: np.ndarray  # whether the higher orbital is the one that is filled
    starts: np.ndarray  # of each (pair, irrep of the string)
    irreps: np.ndarray  # of each pair


def links_of(strings: Strings, chosen: np.ndarray) -> Links:
    filled, emptied, result, sign = (table[chosen] for table in strings.excitations)
    labels, n_irreps = np.array(strings.orbsym), len(strings.sizes)
    irreps = (labels[:, None] ^ labels)[np.tril_indices(strings.norb)]
    keys = (pair_index(filled, emptied) * n_irreps + strings.irreps[chosen, None]).ravel()
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    return Links(
        np.repeat(chosen.astype(np.int32), result.shape[1])[order],
        result.astype(np.int32).ravel()[order],
        sign.astype(np.int8).ravel()[order],
        (filled > emptied).ravel()[order],
        _offsets(np.bincount(keys, minlength=len(irreps) * n_irreps)),
        irreps,
    )


@lru_cache(maxsize=4)
def links(strings: Strings) -> Links:
    return links_of(strings, np.arange(len(strings)))


class Additions(NamedTuple):
    """What each string with one electron less becomes when an orbital is filled."""

    strings: np.ndarray  # (orbital, shorter string)
    ranks: np.ndarray  # of those
    signs: np.ndarray  # zero where the orbital is full
    irreps: np.ndarray  # of each shorter string
    starts: np.ndarray  # of each irrep among them
    addresses: np.ndarray  # PySCF's, of each


@lru_cache(maxsize=4)
def additions(strings: Strings) -> Additions:
    shorter = strings_for(strings.orbsym, strings.nelec - 1)
    empty, order = 1 - shorter.occupied.T, np.argsort(strings.bits)
    filled = shorter.bits | 1 << np.arange(strings.norb)[:, None]
    places = np.searchsorted(strings.bits[order], filled * (empty > 0))
    ranks = strings.rank[order[places]] * empty
    signs = empty * (1 - 2 * (np.cumsum(shorter.occupied.T, axis=0) % 2))
    tables = (np.ascontiguousarray(ranks, np.uint32), np.ascontiguousarray(signs))
    return Additions(order[places], *tables, shorter.irreps, shorter.starts, shorter.address)
