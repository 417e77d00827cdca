"""Guessing which product states the lowest eigenstates grow from, without listing all n."""

import numpy as np

from .._product.space import PIECE, Space, States
from .._types import HostArray, RowArray

# The candidates for each wanted state, and beyond those; and the least width of the search.
_CANDIDATES, _SPARE_CANDIDATES, _BEAM = 8, 256, 4096


def lowest_seeds(space: Space, count: int) -> States:
    """The `count` lowest states to second order, in that order, and any lower on the diagonal."""
    size = _CANDIDATES * count + _SPARE_CANDIDATES
    candidates = space.states(_lowest_on_diagonal(space, max(size, _BEAM))[:size])
    ranking = np.argsort(_to_second_order(space, candidates), kind="stable")[:count]
    others = np.setdiff1d(np.arange(len(ranking)), ranking)
    return candidates[np.hstack([ranking, others])]


def _lowest_on_diagonal(space: Space, width: int) -> RowArray:
    """A beam search, site by site. It is exact if each term of the diagonal is on one site."""
    moves = space.moves
    ending_at: list[list[tuple[complex, range]]] = [[] for _ in space.dims]
    for product in range(moves.first_product[1]):
        factors = range(*moves.first_factor[product : product + 2])
        if factors:
            ending_at[moves.factor_sites[factors[-1]]].append(
                (moves.coefficients[product], factors)
            )
    beam, energies = np.zeros((1, len(space.dims)), space.level_type), np.zeros(1)
    for site, levels in enumerate(space.dims):
        extended = np.repeat(energies[:, None], levels, axis=1)
        for coefficient, factors in ending_at[site]:
            earlier = np.full(len(beam), coefficient)
            for factor in factors[:-1]:
                earlier = earlier * moves.table(factor)[beam[:, moves.factor_sites[factor]]]
            extended += np.outer(earlier, moves.table(factors[-1])).real
        best = np.argsort(extended.ravel(), kind="stable")[:width]
        beam, energies = beam[best // levels], extended.ravel()[best]
        beam[:, site] = best % levels
    return beam


def _to_second_order(space: Space, states: States) -> HostArray:
    """Each coupling shifts a level as it would in a two-level system."""
    estimates = space.levels(states)
    for chosen in np.array_split(
        np.arange(len(states)), len(states) * space.moves.size // PIECE + 1
    ):
        own = states[chosen]
        entries = space.entries(own, np.zeros(len(own)))
        away = np.flatnonzero(entries.moves)
        owners = entries.owners[away]
        gaps = (
            space.levels(space.moved(own, owners, entries.moves[away])) - estimates[chosen][owners]
        )
        repulsion = (np.hypot(gaps, 2 * abs(entries.values[away])) - abs(gaps)) / 2
        estimates[chosen] -= np.bincount(owners, np.where(gaps < 0, -1, 1) * repulsion, len(own))
    return estimates
