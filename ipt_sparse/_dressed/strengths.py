"""How strong the terms are beside the excitations that they act on, and which sites they bind."""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._product.space import Space, States
from .._types import TINY, HostArray

# Terms that are weaker than this leave their sites to perturbation theory.
_WEAK = 0.04
# The most product states of a cluster.
_LARGEST_CLUSTER = 4096
# The search for candidates lets couplings take at most this share off the cost of an excitation.
_MOST_LOWERING = 0.5


class Strengths:
    """The products of an operator's moves, as seen from a `reference` that is low on the diagonal.

    The *cost* of a level is what it adds to the diagonal if no other site changes. A product
    shifts the cheapest levels that it acts on. Its *strength* is twice that shift over the sum of
    their costs: g / ω for a hop between two equal qubits, and less if they are detuned.
    """

    def __init__(self, space: Space, reference: States) -> None:
        self._space, moves = space, space.moves
        changes = space.levels(with_one_change(space, reference)) - space.levels(reference)
        self._costs = np.split(abs(changes), np.cumsum(space.dims)[:-1])
        self._least_costs = [np.sort(own)[:2].max() for own in self._costs]
        move_of = np.repeat(np.arange(moves.size), np.diff(moves.first_product))
        # One number tells the table and the step of a product on a site, and is 0 without either.
        steps = space.steps[move_of]
        arrays = moves.table_starts, moves.factor_sites, moves.first_factor
        tables = sp.csr_array(tuple(a.astype(np.int64) for a in arrays), steps.shape)
        tables.data += 1
        acts = sp.coo_array(tables * max(space.dims) + steps)
        kinds, kind_of = np.unique(np.stack([acts.col, acts.data]), axis=1, return_inverse=True)
        cheapest = np.reshape([self._cheapest(*kind) for kind in kinds.T], (-1, 3))
        entries, costs, changes = cheapest[kind_of.ravel()].T
        self._sites = sp.csr_array((np.ones(acts.nnz), (acts.row, acts.col)), steps.shape)
        self._moving = move_of > 0
        sizes = abs(moves.coefficients) * (self._moving | (np.diff(self._sites.indptr) > 1))
        np.multiply.at(sizes, acts.row, entries)
        costs = np.maximum(np.bincount(acts.row, costs, len(sizes)), sizes + TINY)
        gaps = _least_gaps(acts.row, changes, len(sizes))
        self._shifts = repulsion(gaps, sizes)
        self._strengths, self._if_resonant = 2 * self._shifts / costs, 2 * sizes / costs

    def _cheapest(self, site: int, code: int) -> tuple[float, float, float]:
        """For one site of a product: the entry, the cost, and the change that its step makes."""
        start, step = divmod(code, max(self._space.dims))
        own = self._costs[site]
        table = self._space.moves.tables[start - 1 :][: len(own)] if start else np.ones(len(own))
        levels = np.flatnonzero(table != 0)
        entries, before, after = abs(table[levels]), own[levels], own[(levels + step) % len(own)]
        # A site that stays in its reference level tells states apart only once it is excited.
        costs = np.maximum(np.maximum(before, after), self._least_costs[site])
        best = np.lexsort((-entries, costs))[0]
        return entries[best], costs[best], abs(after[best] - before[best])

    def lowering(self) -> list[HostArray]:
        """For each level of each site, about the most that the couplings take off its cost."""
        shares = self._sites.T @ (self._strengths * self._moving)
        return [min(own, _MOST_LOWERING) * c for own, c in zip(shares, self._costs, strict=True)]

    def clusters(self) -> list[HostArray]:
        """Sets of sites around the strong terms. One that is too large sheds its weakest links.

        Links count as if in resonance, since the strong terms may shift the levels into that.
        """
        from scipy.sparse.csgraph import connected_components

        clusters, least, strong = [], _WEAK, self._moving & (self._strengths > _WEAK)
        left = np.ones(len(self._strengths), bool)
        while (left := left & (self._if_resonant > least)).any():
            links = self._sites[np.flatnonzero(left)]
            names = connected_components(links.T @ links, directed=False)[1]
            for name in np.unique(names[self._sites[np.flatnonzero(left & strong)].indices]):
                sites = np.flatnonzero(names == name)
                if prod(self._space.dims[site] for site in sites) <= _LARGEST_CLUSTER:
                    clusters.append(sites)
                    left &= self._on(sites) == 0
            least *= 2
        return clusters

    def between(self, clusters: list[HostArray]) -> tuple[list[float], bool]:
        """How far the terms that join each cluster to other sites may shift it; and whether all
        that is left outside the clusters is weak enough for the search for candidates."""
        widths, margins = np.diff(self._sites.indptr), []
        left = self._moving.copy()
        crossing = np.zeros(len(left), bool)
        for sites in clusters:
            inside = self._on(sites)
            own = (inside > 0) & (inside < widths)
            margins.append(float(self._shifts[own].sum()))
            left, crossing = left & (inside == 0), crossing | own
        shares = self._sites.T @ (self._strengths * (left | crossing))
        return margins, bool(shares.max() <= _MOST_LOWERING)

    def _on(self, sites: HostArray) -> Any:
        """On how many of these sites each product acts."""
        return self._sites @ np.bincount(sites, minlength=len(self._space.dims))


def repulsion(gaps: HostArray, couplings: HostArray) -> HostArray:
    """How far a coupling pushes each of two levels away from the other."""
    return (np.hypot(gaps, 2 * couplings) - abs(gaps)) / 2


def _least_gaps(products: HostArray, changes: HostArray, count: int) -> HostArray:
    """For each product, what is left of the changes of its sites if they oppose each other."""
    order = np.lexsort((-changes, products))
    products, changes, gaps = products[order], changes[order], np.zeros(count)
    turns = np.arange(len(products)) - np.searchsorted(products, products)
    for turn in range(turns.max(initial=-1) + 1):
        own = turns == turn
        gaps[products[own]] = abs(gaps[products[own]] - changes[own])
    return gaps


def with_one_change(space: Space, state: States) -> States:
    """`state` with each site in turn put in each of its levels."""
    sites = np.repeat(np.arange(len(space.dims)), space.dims)
    occupations = np.tile(state.occupations.T, (len(sites), 1))
    occupations[np.arange(len(sites)), sites] = np.hstack([np.arange(own) for own in space.dims])
    return space.states(occupations)
