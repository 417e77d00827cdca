"""Finding product states that are low on the diagonal, without listing all n."""

import numpy as np

from .._product.space import Space, States
from .._types import HostArray, RowArray

# The least width of a beam search.
_BEAM = 2048
# A descent goes on from this many states at a time, among one in this many of the lowest.
_DESCENDING, _TOP_FRACTION = 16, 8


def lowest_on_diagonal(space: Space, size: int, lowering: list[HostArray] | None = None) -> States:
    """Ascending. They are exactly the lowest if each term of the diagonal is on one site.

    `lowering` is first taken off, for each level of each site. Minus infinity rules a level out.
    """
    lowering = lowering or [np.zeros(levels) for levels in space.dims]
    moves, sites = space.moves, np.arange(len(space.dims))
    orders = [sites]
    separable = np.diff(moves.first_factor[: moves.first_product[1] + 1]).max(initial=0) <= 1
    if not separable:
        # A beam sees a term only at its last site, so the order of the sites matters.
        on_diagonal = moves.factor_sites[: moves.first_factor[moves.first_product[1]]]
        busiest_first = np.argsort(-np.bincount(on_diagonal, minlength=len(sites)), kind="stable")
        orders += [sites[::-1], busiest_first]
    width = size if separable else max(size, _BEAM)
    beams = [space.states(_beam(space, order, width, lowering)[:size]) for order in orders]
    pool, tried = _lowest_of(space, beams, size, lowering), np.empty(0, np.uint64)
    while not separable:
        fresh = np.flatnonzero(~np.isin(pool.keys[: size // _TOP_FRACTION], tried))[:_DESCENDING]
        if not len(fresh):
            break
        tried = np.hstack([tried, pool.keys[fresh]])
        pool = _lowest_of(space, [pool, *_neighbours(space, pool[fresh])], size, lowering)
    return pool


def _lowest_of(space: Space, parts: list[States], size: int, lowering: list[HostArray]) -> States:
    """Of states that tie, those of the earlier parts come first."""
    states = States.joined(parts).distinct()
    levels = space.levels(states)
    for own, occupations in zip(lowering, states.occupations, strict=True):
        levels -= own[occupations]
    lowest = np.argsort(levels, kind="stable")[:size]
    return states[lowest[np.isfinite(levels[lowest])]]


def _neighbours(space: Space, states: States) -> list[States]:
    """Those that the operator leads to, and those with one site a level up or down."""
    entries = space.entries(states, np.zeros(len(states)))
    unit = np.eye(len(space.dims), dtype=np.int64)
    stepped = (states.occupations.T[:, None] + np.vstack([unit, -unit])) % space.dims
    moved = space.moved(states, entries.owners, entries.moves)
    return [moved, space.states(stepped.reshape(-1, len(unit)))]


def _beam(space: Space, order: HostArray, width: int, lowering: list[HostArray]) -> RowArray:
    """Choose the levels site by site, and keep the `width` lowest choices so far."""
    moves, turns = space.moves, np.argsort(order)
    ending_at: list[list[tuple[complex, list[int]]]] = [[] for _ in order]
    for product in range(moves.first_product[1]):
        own = range(*moves.first_factor[product : product + 2])
        if factors := sorted(own, key=lambda factor: turns[moves.factor_sites[factor]]):
            ending_at[moves.factor_sites[factors[-1]]].append(
                (moves.coefficients[product], factors)
            )
    beam, energies = np.zeros((1, len(order)), space.level_type), np.zeros(1)
    for site in order.tolist():
        levels = space.dims[site]
        extended = energies[:, None] - lowering[site]
        for coefficient, factors in ending_at[site]:
            earlier = np.full(len(beam), coefficient)
            for factor in factors[:-1]:
                earlier = earlier * moves.table(factor)[beam[:, moves.factor_sites[factor]]]
            extended += np.outer(earlier, moves.table(factors[-1])).real
        best = np.argsort(extended.ravel(), kind="stable")[:width]
        beam, energies = beam[best // levels], extended.ravel()[best]
        beam[:, site] = best % levels
    return beam
