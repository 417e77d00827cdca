"""Index tables of the compiled product. They depend on the strings, not on the integrals.

A *term* is a pair (row within a block of the CI matrix, code of an integral). The code of
integral t is 2t, or 2t + 1 for its negative, so that no kernel multiplies by a sign. Code 0 of
an output stands for zero and pads a list of outputs to a whole number of tiles.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .strings import Strings, irrep_count, strings_for

TILE_ROWS = 4
LANES = 16  # rows of every work array are padded to a multiple of this
PANEL = 64  # columns that are skipped together when spin-flip symmetry makes them redundant


def round_up(size: np.ndarray, unit: int) -> np.ndarray:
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


class Pairs(NamedTuple):
    """The orbital pairs p ≥ q, sorted by irrep: the rows of the intermediate of one α string."""

    terms: np.ndarray
    starts: np.ndarray  # of each irrep in `terms`
    place: np.ndarray  # in `terms`, of each packed pair


@lru_cache(maxsize=4)
def pairs(orbsym: tuple[int, ...]) -> Pairs:
    labels = np.array(orbsym)
    irreps = (labels[:, None] ^ labels)[np.tril_indices(len(labels))]
    starts, places = _padded_places(np.bincount(irreps, minlength=irrep_count(orbsym)))
    place = np.empty_like(places)
    place[np.argsort(irreps, kind="stable")] = places
    numbers = np.arange(starts[-1])
    rows = numbers - np.repeat(starts[:-1], np.diff(starts))
    return Pairs(np.column_stack([rows, numbers]).astype(np.int32), starts, place)


class Links(NamedTuple):
    """The single excitations of each α string, sorted by their irrep."""

    terms: np.ndarray
    starts: np.ndarray  # of each (string, irrep) in `terms`
    moves: np.ndarray  # norb times the orbital that is emptied, plus the one that is filled


@lru_cache(maxsize=4)
def links(strings: Strings) -> Links:
    filled, emptied, result, sign = strings.excitations
    n_irreps = len(strings.sizes)
    irreps = strings.irreps[:, None] ^ strings.irreps[result]
    keys = (np.arange(len(strings))[:, None] * n_irreps + irreps).ravel()
    order = np.argsort(keys, kind="stable")
    codes = 2 * pairs(strings.orbsym).place[pair_index(filled, emptied)] + (sign < 0)
    terms = np.column_stack([strings.rank[result].ravel(), codes.ravel()])[order]
    starts = _offsets(np.bincount(keys, minlength=len(strings) * n_irreps))
    moves = (emptied * strings.norb + filled).ravel()[order]
    return Links(terms.astype(np.int32), starts, moves.astype(np.uint16))


class Gathers(NamedTuple):
    """Where each β string finds its single excitations in the intermediate."""

    places: np.ndarray  # (group of LANES strings, excitation, lane)
    signs: np.ndarray  # of each place
    groups: np.ndarray  # the first group of each irrep
    offsets: np.ndarray  # in the intermediate, by (irrep of the string, irrep of the pair)
    first_reader: np.ndarray  # the lowest rank to read each (irrep, panel, tile of pairs)
    occupied: np.ndarray  # (orbital, string)


@lru_cache(maxsize=4)
def gathers(strings: Strings) -> Gathers:
    filled, emptied, result, sign = strings.excitations
    pair = pairs(strings.orbsym)
    irreps = np.arange(len(strings.sizes))
    strides = round_up(strings.sizes, LANES)
    areas = np.diff(pair.starts) * strides[irreps[:, None] ^ irreps]
    offsets = np.array([_offsets(row) for row in areas])

    place = pair.place[pair_index(filled, emptied)]
    own, other, column = strings.irreps[:, None], strings.irreps[result], strings.rank[result]
    position = offsets[own, own ^ other] + pair.terms[place, 0] * strides[other] + column
    groups = _offsets(strides // LANES)
    places = np.zeros((groups[-1], result.shape[1], LANES), dtype=np.int32)
    group, lane = np.divmod(strings.rank, LANES)
    places[groups[strings.irreps] + group, :, lane] = position
    signs = np.zeros(places.shape, np.int8)
    signs[groups[strings.irreps] + group, :, lane] = sign

    shape = (len(irreps), strides.max() // PANEL + 1, len(pair.terms) // TILE_ROWS)
    first_reader = np.full(shape, len(strings))
    tiles = np.ravel_multi_index((own, column // PANEL, place // TILE_ROWS), shape)
    np.minimum.at(first_reader.ravel(), tiles.ravel(), np.repeat(strings.rank, result.shape[1]))
    occupied = np.ascontiguousarray(strings.occupied.T, dtype=np.float32)
    return Gathers(places, signs, groups, offsets, first_reader, occupied)


class Additions(NamedTuple):
    """What each string with one electron less becomes when an orbital is filled."""

    ranks: np.ndarray  # (orbital, shorter string)
    signs: np.ndarray  # zero where the orbital is full
    irreps: np.ndarray  # of each shorter string
    starts: np.ndarray  # of each irrep among them


@lru_cache(maxsize=4)
def additions(strings: Strings) -> Additions:
    shorter = strings_for(strings.orbsym, strings.nelec - 1)
    empty, order = 1 - shorter.occupied.T, np.argsort(strings.bits)
    filled = shorter.bits | 1 << np.arange(strings.norb)[:, None]
    places = np.searchsorted(strings.bits[order], filled * (empty > 0))
    ranks = strings.rank[order[places]] * empty
    signs = empty * (1 - 2 * (np.cumsum(shorter.occupied.T, axis=0) % 2))
    tables = (np.ascontiguousarray(ranks, np.uint32), np.ascontiguousarray(signs))
    return Additions(*tables, shorter.irreps, shorter.starts)
