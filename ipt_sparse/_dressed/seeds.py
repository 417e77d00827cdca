"""Guessing which product states the lowest eigenstates grow from, without listing all n.

A model ranks some candidates: they mix exactly, and all other states shift them. That fails where
couplings are as large as the excitations. So clusters of strongly coupled sites are also solved
each by itself, and their eigenstates are combined with those of a model of the other sites.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._options import Options
from .._problem.labels import MAJORITY
from .._product.space import PIECE, Space, States
from .._run import attempt
from .._types import TINY, HostArray, RowArray
from .diagonal import lowest_on_diagonal
from .groups import side_by_side
from .strengths import Strengths, repulsion, with_one_change

# The candidates for each state of a model, and beyond those.
_CANDIDATES, _SPARE_CANDIDATES = 8, 256


class Seeds(NamedTuple):
    """States to grow from; some states with rough eigenvectors on them; and whether all the strong
    couplings were taken into account."""

    states: States
    start: tuple[States, RowArray]
    ranked: bool


class _Part(NamedTuple):
    """The lowest pairs on some states, which differ only on `sites`."""

    sites: HostArray
    states: States
    values: HostArray
    vectors: RowArray
    converged: bool


def lowest_seeds(space: Space, count: int) -> Seeds:
    """For about the `count` lowest eigenstates."""
    size, sites = _CANDIDATES * count + _SPARE_CANDIDATES, np.arange(len(space.dims))
    bare = lowest_on_diagonal(space, size)
    reference = bare[np.arange(1)]
    strengths = Strengths(space, reference)
    lowering, clusters = strengths.lowering(), strengths.clusters()
    margins, ranked = strengths.between(clusters)
    candidates = States.joined([bare, _candidates(space, reference, lowering, size)]).distinct()
    whole = _model(space, sites, candidates, count)
    heaviest = np.argsort(-(abs(whole.vectors) ** 2).sum(axis=1), kind="stable")[:count]
    # The lowest on the diagonal stay, in case the shifts have misled.
    seeds, start = (
        [candidates[heaviest], bare[np.arange(len(bare))[:count]]],
        (candidates, whole.vectors),
    )
    if clusters:
        parts = [_cluster(space, own, reference, count) for own in clusters]
        # The other sites see each cluster in the heaviest state of its lowest eigenvector.
        occupations = reference.occupations.copy()
        for part in parts:
            heaviest = part.states.occupations[:, abs(part.vectors[:, 0]).argmax()]
            occupations[part.sites, 0] = heaviest[part.sites]
            for site in part.sites:
                lowering[site] = np.where(np.arange(space.dims[site]) == heaviest[site], 0, -np.inf)
        candidates = _candidates(space, space.states(occupations.T), lowering, size)
        parts.append(_model(space, np.setdiff1d(sites, np.hstack(clusters)), candidates, count))
        states, vectors = _lowest_products(space, parts, [*margins, 0.0], count, size)
        seeds.insert(0, states[abs(vectors).argmax(axis=0)])
        start = _with_news(start, (states, vectors))
        ranked &= all(part.converged for part in parts)
    return Seeds(States.joined(seeds).distinct(), start, ranked)


def _with_news(
    known: tuple[States, RowArray], others: tuple[States, RowArray]
) -> tuple[States, RowArray]:
    """Orthonormal vectors, after those of the `others` that lie mostly outside their span."""
    states, vectors = side_by_side(others, known)
    new, old = np.hsplit(vectors, [others[1].shape[1]])
    vectors = np.hstack([new[:, np.linalg.norm(old.conj().T @ new, axis=0) ** 2 < MAJORITY], old])
    used = np.flatnonzero(vectors.any(axis=1))
    return states[used], vectors[used]


def _candidates(space: Space, reference: States, lowering: list[HostArray], size: int) -> States:
    """Those that the couplings could bring lowest, and those that differ from `reference` on one
    site, of which many weak couplings can bring down a combination."""
    singles = with_one_change(space, reference)
    singles = singles[np.flatnonzero(np.isfinite(np.hstack(lowering)))].distinct()
    lowest = np.argsort(space.levels(singles), kind="stable")[: size + 2 * len(space.dims)]
    return States.joined([lowest_on_diagonal(space, size, lowering), singles[lowest]]).distinct()


def _model(space: Space, sites: HostArray, states: States, count: int) -> _Part:
    shifts = sp.diags_array(_shifts_from_outside(space, states), format="csr")
    return _solved(sites, states, space.restricted_to(states) + shifts, count)


def _cluster(space: Space, sites: HostArray, reference: States, count: int) -> _Part:
    """With all other sites as in `reference`."""
    own = np.indices([space.dims[site] for site in sites]).reshape(len(sites), -1)
    occupations = np.repeat(reference.occupations, own.shape[1], axis=1)
    occupations[sites] = own
    states = space.states(occupations.T)
    return _solved(sites, states, space.restricted_to(states), count)


def _solved(sites: HostArray, states: States, matrix: sp.csr_array, count: int) -> _Part:
    result = attempt(matrix, Options(k=min(count, len(states)))).result
    return _Part(
        sites, states, result.eigenvalues, result.eigenvectors, bool(result.converged.all())
    )


def _lowest_products(
    space: Space, parts: list[_Part], margins: list[float], count: int, size: int
) -> tuple[States, RowArray]:
    """Products of an eigenvector of each part, cut to their `size` largest entries.

    They are the `count` lowest, and those that would be if the couplings between the parts brought
    their excitations down by the `margins`.
    """
    gaps = [part.values - part.values[0] for part in parts]
    least = [np.maximum(own - margin, 0) for own, margin in zip(gaps, margins, strict=True)]
    choices = np.vstack([_least_sums(gaps, count), _least_sums(least, count)])
    products = None
    for choice in choices[np.sort(np.unique(choices, axis=0, return_index=True)[1])][::-1]:
        vectors = [part.vectors[:, column] for part, column in zip(parts, choice, strict=True)]
        rows = _least_sums([-np.log(abs(vector) + TINY) for vector in vectors], size)
        occupations = np.empty((len(space.dims), len(rows)), space.level_type)
        amplitudes = np.ones((len(rows), 1), space.dtype)
        for part, vector, own in zip(parts, vectors, rows.T, strict=True):
            occupations[part.sites] = part.states.occupations[np.ix_(part.sites, own)]
            amplitudes[:, 0] *= vector[own]
        amplitudes /= abs(amplitudes).max()
        products = side_by_side((space.states(occupations.T), amplitudes), products)
    assert products is not None
    return products[0], products[1] / np.linalg.norm(products[1], axis=0)


def _least_sums(lists: list[HostArray], count: int) -> HostArray:
    """The `count` ways to pick a number from each list that give the least sums, as positions."""
    picks, sums = np.zeros((1, len(lists)), np.int64), np.zeros(1)
    for place, numbers in enumerate(lists):
        lowest = np.argsort(numbers, kind="stable")[:count]
        extended = np.add.outer(sums, numbers[lowest]).ravel()
        best = np.argsort(extended, kind="stable")[:count]
        picks, sums = picks[best // len(lowest)], extended[best]
        picks[:, place] = lowest[best % len(lowest)]
    return picks


def _shifts_from_outside(space: Space, states: States) -> HostArray:
    """Each coupling to another state shifts a level as it would in a two-level system."""
    levels, shifts = space.levels(states), []
    pieces = min(len(states) * space.moves.size // PIECE + 1, len(states))
    for chosen in np.array_split(np.arange(len(states)), pieces):
        own = states[chosen]
        entries = space.entries(own, np.zeros(len(own)))
        away = np.flatnonzero(~np.isin(entries.columns, states.keys))
        owners = entries.owners[away]
        gaps = space.levels_reached(own)[owners, entries.moves[away]] - levels[chosen][owners]
        pushes = np.where(gaps < 0, 1, -1) * repulsion(gaps, abs(entries.values[away]))
        shifts.append(np.bincount(owners, pushes, len(own)))
    return np.hstack(shifts).astype(float)
