"""Sorting the entries of a sum of products by the way in which they change the occupations.

Each factor is split into its cyclic diagonals. A *move* adds a fixed step to the occupations of
some sites, modulo their numbers of levels. Each row has one entry for each move: a sum of products
of tables, each of which is read at the occupation of one site. Move 0 is the diagonal.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._operators.base import not_finite
from .._types import HostArray
from .tables import Tables
from .terms import Term, cyclic_steps, distinct_factors

# Sorting more entries than this for each row takes minutes, and no solve could afford them.
_MOST_ENTRIES = 2_000_000

_Steps = tuple[tuple[int, int], ...]
_Factors = tuple[tuple[int, int], ...]
_Products = list[tuple[_Factors, complex]]


class Moves(NamedTuple):
    """Flat arrays for the kernels. Each `first_x` delimits the x of its owners, as in CSR.

    Tables may overlap. `touched` lists for each move the products of the diagonal that it changes.
    """

    dims: HostArray
    first_step: HostArray
    step_sites: HostArray
    step_sizes: HostArray
    first_product: HostArray
    coefficients: HostArray
    first_factor: HostArray
    factor_sites: HostArray
    table_starts: HostArray
    tables: HostArray
    first_touched: HostArray
    touched: HostArray

    @property
    def size(self) -> int:
        return len(self.first_step) - 1

    def steps(self) -> Any:
        """A CSR array with the step of each move on each site."""
        arrays = (a.astype(np.int64) for a in (self.step_sizes, self.step_sites, self.first_step))
        return sp.csr_array(tuple(arrays), (self.size, len(self.dims)))

    def table(self, factor: int) -> HostArray:
        start = int(self.table_starts[factor])
        return self.tables[start : start + self.dims[self.factor_sites[factor]]]


def entries_in_a_row(terms: Sequence[Term]) -> int:
    """The most that there can be, which is the work of sorting them. Raises past the limit."""
    distinct = distinct_factors(terms)
    if not all(np.isfinite(factor.data).all() for factor in distinct.values()):
        raise not_finite("a product of the factors")
    counts = {key: len(set(cyclic_steps(factor)[1].tolist())) for key, factor in distinct.items()}
    return allowed_entries(sum(prod(counts[id(f)] for f in own.values()) or 1 for _, own in terms))


def allowed_entries(count: int) -> int:
    if count > _MOST_ENTRIES:
        raise ValueError(
            f"the terms of the operator make over {_MOST_ENTRIES:,} entries in a row; use fewer "
            "terms, sparser factors, or fewer factors in a term"
        )
    return count


def sort_into_moves(dims: tuple[int, ...], terms: Sequence[Term]) -> Moves:
    tables = Tables()
    moves: dict[_Steps, dict[_Factors, complex]] = defaultdict(lambda: defaultdict(complex))
    moves[()][()] = 0
    for coefficient, factors in terms:
        sites = sorted(factors)
        for choice in itertools.product(*(tables.diagonals(factors[site]) for site in sites)):
            parts = list(zip(sites, choice, strict=True))
            steps = tuple((site, step) for site, (step, _, _) in parts if step)
            used = tuple((site, table) for site, (_, _, table) in parts if table is not None)
            moves[steps][used] += coefficient * prod(scale for _, scale, _ in choice)
    products = _split(tables, {steps: _merged(tables, own) for steps, own in moves.items()})
    return _flattened(dims, {s: own for s, own in products.items() if own or not s}, tables)


def _merged(tables: Tables, products: dict[_Factors, complex]) -> _Products:
    """Products that differ only in their last table are one, with the sum of those tables."""
    families = defaultdict(list)
    for factors, coefficient in products.items():
        if not np.isfinite(coefficient):
            raise not_finite("a product of the factors")
        if coefficient:
            last_site = factors[-1][0] if factors else -1
            families[factors[:-1], last_site].append((factors, coefficient))
    merged = []
    for (shared, site), family in families.items():
        if len(family) == 1:
            merged += family
            continue
        total = tables.sum([(c, factors[-1][1]) for factors, c in family])
        merged += [((*shared, (site, number)), scale) for scale, number in total]
    return merged


def _split(tables: Tables, moves: dict[_Steps, _Products]) -> dict[_Steps, _Products]:
    """With a product for each entry of the tables that are nearly all zeros."""
    products = [factors for own in moves.values() for factors, _ in own]
    sums = tables.split({number for factors in products for _, number in factors})
    if not sums:
        return moves

    def choices(factors: _Factors) -> list[list[tuple[complex, tuple[int, int]]]]:
        return [[(c, (site, t)) for c, t in sums.get(old, [(1, old)])] for site, old in factors]

    allowed_entries(sum(prod(map(len, choices(factors))) for factors in products))
    return {
        steps: [
            (tuple(factor for _, factor in choice), coefficient * prod(c for c, _ in choice))
            for factors, coefficient in own
            for choice in itertools.product(*choices(factors))
        ]
        for steps, own in moves.items()
    }


def _flattened(dims: tuple[int, ...], moves: dict[_Steps, _Products], tables: Tables) -> Moves:
    products = [product for own in moves.values() for product in own]
    first_step, step_sites, step_sizes = _ragged(moves)
    first_factor, factor_sites, numbers = _ragged([factors for factors, _ in products])
    used, numbers = np.unique(numbers, return_inverse=True)
    table_starts, values = tables.written_out(used)
    coefficients = np.array([coefficient for _, coefficient in products], complex)
    if not (coefficients.imag.any() or values.dtype.kind == "c"):
        coefficients = coefficients.real.copy()
    on_site = defaultdict(set)
    for number, (factors, _) in enumerate(moves[()]):
        for site, _ in factors:
            on_site[site].add(number)
    touched = [sorted(set().union(*(on_site[site] for site, _ in steps))) for steps in moves]
    return Moves(
        np.array(dims, np.uint32),
        first_step,
        step_sites,
        step_sizes,
        _starts(moves.values()),
        coefficients,
        first_factor,
        factor_sites,
        table_starts[numbers],
        values.astype(coefficients.dtype, copy=False),
        _starts(touched),
        np.fromiter(itertools.chain(*touched), np.uint32),
    )


def _starts(groups: Iterable[Any]) -> HostArray:
    return np.cumsum([0, *map(len, groups)]).astype(np.uint32)


def _ragged(groups: Iterable[tuple[tuple[int, int], ...]]) -> tuple[HostArray, ...]:
    pairs = np.array(list(itertools.chain(*groups)), np.uint32).reshape(-1, 2)
    return _starts(groups), pairs[:, 0].copy(), pairs[:, 1].copy()
