"""Whether a sum of products is Hermitian, at a cost that does not depend on n.

The entries of each move are summed with random weights that are products over the sites, and
conjugate for an entry and its mirror image. The reverse move must then have the conjugate sum. Such
sums are polynomials in the weights, so a difference cannot hide.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from .._operators.base import asymmetry_limit, not_hermitian
from .._types import HostArray
from .moves import Moves

_TRIALS = 2
# Factors that were turned to a site's own levels hold noise, up to this share of the largest entry,
# where they should hold zeros.
_CANCELLED = 1e-14


def require_hermitian(moves: Moves) -> None:
    steps = moves.steps()
    mirrors = _mirrors(moves, steps)
    owners = np.repeat(np.arange(moves.size), np.diff(moves.first_product))
    noise = _CANCELLED * abs(moves.coefficients).max(initial=0)

    def by_move(parts: HostArray) -> HostArray:
        return np.bincount(owners, parts, moves.size + 1)

    for weights in _weighted_tables(moves, steps, owners):
        parts = moves.coefficients * weights
        sums = by_move(parts.real) + 1j * by_move(parts.imag)
        allowed = by_move(asymmetry_limit(float) * abs(parts) + noise * abs(weights))
        faulty = abs(sums[:-1] - sums[mirrors].conj()) > allowed[:-1] + allowed[mirrors]
        if faulty.any():
            sites = steps[[faulty.argmax()]].indices.tolist()
            if not sites:
                raise not_hermitian("its diagonal is not real")
            raise ValueError(
                f"the operator is not Hermitian (the terms that change sites {sites} lack their "
                "Hermitian conjugates); add those, as in C + C.H for the operator C of such terms"
            )


def _mirrors(moves: Moves, steps: Any) -> HostArray:
    """The reverse of each move, or the number of moves if it has none."""

    def names(sizes: HostArray) -> list[bytes]:
        pairs = np.stack([steps.indices, sizes], axis=1).astype(np.int64)
        return [pairs[lo:hi].tobytes() for lo, hi in pairwise(steps.indptr.tolist())]

    numbers = {name: move for move, name in enumerate(names(steps.data))}
    reverses = names(moves.dims[steps.indices] - steps.data)
    return np.array([numbers.get(name, moves.size) for name in reverses])


def _weighted_tables(moves: Moves, steps: Any, owners: HostArray) -> HostArray:
    """For each trial and product, the weighted sum of its entries without the coefficient."""
    products = np.repeat(np.arange(len(owners)), np.diff(moves.first_factor))
    sizes = steps[owners[products], moves.factor_sites] if len(products) else products
    kinds = np.stack([moves.factor_sites, sizes, moves.table_starts])
    _, examples, places = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
    rng = np.random.default_rng(0)
    draws = [rng.standard_normal((_TRIALS, 2 * size)).view(complex) for size in moves.dims]
    # As unit vectors they keep a product over many sites from dwarfing the other products.
    draws = [draw / np.linalg.norm(draw, axis=1, keepdims=True) for draw in draws]
    sums = np.zeros((len(examples), _TRIALS), complex)

    @lru_cache(maxsize=1)
    def weights(site: int, step: int) -> HostArray:
        own = draws[site] * np.roll(draws[site], -step, axis=1).conj()
        # They are made to sum to one, which is then right for a site that has no table.
        return own + (1 - own.sum(axis=1, keepdims=True)) / own.shape[1]

    for kind, factor in enumerate(examples.tolist()):
        own, table = weights(moves.factor_sites[factor], int(sizes[factor])), moves.table(factor)
        levels = np.flatnonzero(table != 0)
        sums[kind] = own[:, levels] @ table[levels]
    totals = np.ones((len(owners), _TRIALS), complex)
    np.multiply.at(totals, products, sums[places.ravel()])
    return totals.T
