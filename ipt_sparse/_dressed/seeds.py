"""Guessing which product states the lowest eigenstates grow from, without listing all n."""

import numpy as np
import scipy.sparse as sp

from .._options import Options
from .._product.space import PIECE, Space, States
from .._run import run
from .._types import HostArray, RowArray

# The candidates for each wanted state, and beyond those; and the least width of a beam search.
_CANDIDATES, _SPARE_CANDIDATES, _BEAM = 8, 256, 2048
# A descent goes on from this many of the lowest states at a time.
_DESCENDING = 16


def lowest_seeds(space: Space, count: int) -> tuple[States, tuple[States, RowArray]]:
    """About `count` states to grow from; and the candidates, with rough eigenvectors on them.

    The candidates are low on the diagonal. They mix exactly, and all else shifts them.
    """
    candidates = _lowest_on_diagonal(space, _CANDIDATES * count + _SPARE_CANDIDATES)
    shifts = sp.diags_array(_shifts_from_outside(space, candidates), format="csr")
    options = Options(k=min(count, len(candidates)))
    vectors = run(space.restricted_to(candidates) + shifts, options).eigenvectors
    heaviest = np.argsort(-(abs(vectors) ** 2).sum(axis=1), kind="stable")[:count]
    others = np.setdiff1d(np.arange(len(heaviest)), heaviest)
    return candidates[np.hstack([heaviest, others])], (candidates, vectors)


def _lowest_on_diagonal(space: Space, size: int) -> States:
    """Ascending. They are exactly the lowest if each term of the diagonal is on one site."""
    moves, sites = space.moves, np.arange(len(space.dims))
    orders = [sites]
    separable = np.diff(moves.first_factor[: moves.first_product[1] + 1]).max(initial=0) <= 1
    if not separable:
        # A beam sees a term only at its last site, so the order of the sites matters.
        on_diagonal = moves.factor_sites[: moves.first_factor[moves.first_product[1]]]
        busiest_first = np.argsort(-np.bincount(on_diagonal, minlength=len(sites)), kind="stable")
        orders += [sites[::-1], busiest_first]
    beams = [space.states(_beam(space, order, max(size, _BEAM))[:size]) for order in orders]
    pool, tried = _lowest_of(space, beams, size), np.empty(0, np.uint64)
    while not separable:
        fresh = np.flatnonzero(~np.isin(pool.keys[: size // _CANDIDATES], tried))[:_DESCENDING]
        if not len(fresh):
            break
        tried = np.hstack([tried, pool.keys[fresh]])
        pool = _lowest_of(space, [pool, *_neighbours(space, pool[fresh])], size)
    return pool


def _lowest_of(space: Space, parts: list[States], size: int) -> States:
    """Of states that tie, those of the earlier parts come first."""
    states = States.joined(parts)
    states = states[np.sort(np.unique(states.keys, return_index=True)[1])]
    return states[np.argsort(space.levels(states), kind="stable")[:size]]


def _neighbours(space: Space, states: States) -> list[States]:
    """Those that the operator leads to, and those with one site a level up or down."""
    entries = space.entries(states, np.zeros(len(states)))
    unit = np.eye(len(space.dims), dtype=np.int64)
    stepped = (states.occupations.T[:, None] + np.vstack([unit, -unit])) % space.dims
    moved = space.moved(states, entries.owners, entries.moves)
    return [moved, space.states(stepped.reshape(-1, len(unit)))]


def _beam(space: Space, order: HostArray, width: int) -> RowArray:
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


def _shifts_from_outside(space: Space, states: States) -> HostArray:
    """Each coupling to another state shifts a level as it would in a two-level system."""
    levels, shifts = space.levels(states), []
    pieces = min(len(states) * space.moves.size // PIECE + 1, len(states))
    for chosen in np.array_split(np.arange(len(states)), pieces):
        own = states[chosen]
        entries = space.entries(own, np.zeros(len(own)))
        away = np.flatnonzero(~np.isin(entries.columns, states.keys))
        owners = entries.owners[away]
        gaps = space.levels(space.moved(own, owners, entries.moves[away])) - levels[chosen][owners]
        repulsion = (np.hypot(gaps, 2 * abs(entries.values[away])) - abs(gaps)) / 2
        shifts.append(np.bincount(owners, np.where(gaps < 0, 1, -1) * repulsion, len(own)))
    return np.hstack(shifts).astype(float)
