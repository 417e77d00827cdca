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
from .terms import Term

# Sorting more entries than this for each row takes minutes, and no solve could afford them.
_MOST_ENTRIES = 2_000_000

_Steps = tuple[tuple[int, int], ...]
_Factors = tuple[tuple[int, int], ...]


class Moves(NamedTuple):
    """Flat arrays for the kernels. Each `first_x` delimits the x of its owners, as in CSR.

    `touched` lists for each move the products of the diagonal that it changes.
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


class _Tables:
    """Numbers the distinct tables, which have their size and phase divided out."""

    def __init__(self) -> None:
        self.tables: list[HostArray] = []
        self._numbers: dict[bytes, int] = {}
        self._diagonals: dict[int, list[tuple[int, complex, int | None]]] = {}

    def diagonals(self, factor: Any) -> list[tuple[int, complex, int | None]]:
        """The step, scale and table of each cyclic diagonal. The identity needs no table."""
        if id(factor) not in self._diagonals:
            size = factor.shape[0]
            rows = np.repeat(np.arange(size), np.diff(factor.indptr))
            steps, parts = (factor.indices - rows) % size, []
            for step in sorted(set(steps.tolist())):
                table = np.zeros(size, complex)
                table[rows[steps == step]] = factor.data[steps == step]
                scale, number = self.add(table)
                parts.append((step, scale, None if (table == scale).all() else number))
            self._diagonals[id(factor)] = parts
        return self._diagonals[id(factor)]

    def add(self, table: HostArray) -> tuple[complex, int]:
        """A scale that is exact to divide by, and leaves a real table where it can."""
        lead = table[abs(table).argmax()]
        phase = (1 if lead.real >= 0 else -1) if lead.real else (1j if lead.imag > 0 else -1j)
        scale = phase * 2.0 ** (np.frexp(abs(lead))[1] - 1)
        table = table / scale + 0.0  # without negative zeros
        number = self._numbers.setdefault(table.tobytes(), len(self.tables))
        if number == len(self.tables):
            self.tables.append(table)
        return complex(scale), number


def sort_into_moves(dims: tuple[int, ...], terms: Sequence[Term]) -> Moves:
    tables, entries = _Tables(), 0
    moves: dict[_Steps, dict[_Factors, complex]] = defaultdict(lambda: defaultdict(complex))
    moves[()][()] = 0
    for number, (coefficient, factors) in enumerate(terms):
        sites = sorted(factors)
        choices = [tables.diagonals(factors[site]) for site in sites]
        entries += prod(map(len, choices))
        if entries > _MOST_ENTRIES:
            raise ValueError(
                f"up to term {number} the operator has over {_MOST_ENTRIES:,} entries in a row; "
                "use sparser factors, or fewer of them in a term"
            )
        for choice in itertools.product(*choices):
            parts = list(zip(sites, choice, strict=True))
            steps = tuple((site, step) for site, (step, _, _) in parts if step)
            used = tuple((site, table) for site, (_, _, table) in parts if table is not None)
            moves[steps][used] += coefficient * prod(scale for _, scale, _ in choice)
    products = {steps: _merged(tables, own) for steps, own in moves.items()}
    return _flattened(dims, {s: own for s, own in products.items() if own or not s}, tables.tables)


def _merged(tables: _Tables, products: dict[_Factors, complex]) -> list[tuple[_Factors, complex]]:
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
        total = np.sum([c * tables.tables[factors[-1][1]] for factors, c in family], axis=0)
        if total.any():
            scale, number = tables.add(total)
            merged.append(((*shared, (site, number)), scale))
    return merged


def _flattened(
    dims: tuple[int, ...],
    moves: dict[_Steps, list[tuple[_Factors, complex]]],
    tables: list[HostArray],
) -> Moves:
    products = [product for own in moves.values() for product in own]
    first_step, step_sites, step_sizes = _ragged(moves)
    first_factor, factor_sites, numbers = _ragged([factors for factors, _ in products])
    used, numbers = np.unique(numbers, return_inverse=True)
    tables = [tables[number] for number in used]
    coefficients = np.array([coefficient for _, coefficient in products], complex)
    values = np.concatenate([np.empty(0, complex), *tables])
    if not (coefficients.imag.any() or values.imag.any()):
        coefficients, values = coefficients.real.copy(), values.real.copy()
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
        _starts(tables)[numbers],
        values,
        _starts(touched),
        np.fromiter(itertools.chain(*touched), np.uint32),
    )


def _starts(groups: Iterable[Any]) -> HostArray:
    return np.cumsum([0, *map(len, groups)]).astype(np.uint32)


def _ragged(groups: Iterable[tuple[tuple[int, int], ...]]) -> tuple[HostArray, ...]:
    pairs = np.array(list(itertools.chain(*groups)), np.uint32).reshape(-1, 2)
    return _starts(groups), pairs[:, 0].copy(), pairs[:, 1].copy()
