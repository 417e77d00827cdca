"""Hamiltonians as sums of products, at sizes that could not be built."""

from __future__ import annotations

from collections import Counter
from math import factorial, prod
from typing import Any

import numpy as np

from .operators import lowering
from .vibrations import acetonitrile_force_field

Terms = list[tuple[float, dict[int, Any]]]


def neighbours(rows: int, columns: int) -> list[tuple[int, int]]:
    """The pairs of adjacent sites of a grid, whose site r * columns + c is in row r."""
    sites = range(rows * columns)
    across = [(i, i + 1) for i in sites if (i + 1) % columns]
    return sorted(across + [(i, i + columns) for i in sites[:-columns]])


def transmon_array(rows: int, columns: int, g: float = 0.004) -> tuple[list[int], Terms]:
    """The dims and terms, in GHz, of a grid of four-level transmons with five frequencies."""
    m, x = np.arange(4), lowering(4) + lowering(4).T
    terms: Terms = []
    for i in range(rows * columns):
        row, column = divmod(i, columns)
        frequency = 5 + 0.11 * ((2 * row + column) % 5) + 0.013 * np.sin(7 * i + 1)
        terms.append((1.0, {i: np.diag(frequency * m - 0.14 * m * (m - 1))}))
    terms += [(g, {i: x, j: x}) for i, j in neighbours(rows, columns)]
    return [4] * (rows * columns), terms


def zz_labels(sites: int, pairs: list[tuple[int, int]]) -> np.ndarray:
    """The ground state, then each site of `pairs` excited in ascending order, then each pair."""
    one = np.eye(sites, dtype=int)
    return np.vstack([0 * one[0], one[np.unique(pairs)], one[np.array(pairs)].sum(axis=1)])


def zz_shifts(energies: np.ndarray, pairs: list[tuple[int, int]]) -> np.ndarray:
    """E(11) - E(10) - E(01) + E(00) of each pair, from the energies of `zz_labels`."""
    singles = 1 + np.searchsorted(np.unique(pairs), pairs)
    return energies[-len(pairs) :] - energies[singles].sum(axis=1) + energies[0]


def acetonitrile_terms(levels: int = 14) -> tuple[list[int], Terms]:
    """The dims and terms of CH₃CN, in 1/cm. Powers of q are taken before the levels are cut off."""
    frequencies, constants = acetonitrile_force_field()
    q = (lowering(levels + 4) + lowering(levels + 4).T) / np.sqrt(2)
    powers = [np.linalg.matrix_power(q, power)[:levels, :levels] for power in range(5)]
    quanta = np.diag(np.arange(levels) + 0.5)
    terms: Terms = [(frequency, {mode: quanta}) for mode, frequency in enumerate(frequencies)]
    for modes, constant in constants.items():
        counts = Counter(modes)
        factors = {mode: powers[count] for mode, count in counts.items()}
        terms.append((constant / prod(map(factorial, counts.values())), factors))
    return [levels] * len(frequencies), terms
