"""Sums of products, whose matrices are built here without `ProductOperator`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

from ..operators import lowering, tensor_sum, tidy
from .calls import Product
from .references import Model, diagonalise
from .synthetic import log_uniform

_SHAPES = ([2] * 7, [2] * 9, [3] * 5, [4] * 4, [3, 8, 3, 4], [2, 2, 30], [5, 5, 5])


def circuit(rng: Generator) -> Model:
    """Anharmonic sites, two of them near a resonance, with hops and some rarer terms."""
    dims = _SHAPES[rng.integers(len(_SHAPES))]
    a, g = [lowering(d) for d in dims], log_uniform(rng, 0.002, 0.1)
    frequencies = rng.uniform(4.5, 6, len(dims))
    frequencies[1] = frequencies[0] + g * rng.choice([0, 1, 10])
    terms: list[tuple[Any, dict[int, Any]]] = []
    for i, m in enumerate(map(np.arange, dims)):
        terms.append((1.0, {i: np.diag(frequencies[i] * m - 0.5 / m.size * m * (m - 1))}))
    phase, counter, cross, drive = rng.choice([0, 0, 1], 4)
    for i in range(len(dims)):
        j, hop = (i + 1) % len(dims), g * np.exp(1j * rng.random()) if phase else g
        terms += [(hop, {i: a[i].T, j: a[j]}), (np.conj(hop), {i: a[i], j: a[j].T})]
        terms += [(g, {i: a[i], j: a[j]}), (g, {i: a[i].T, j: a[j].T})] * counter
        terms += [(rng.normal(), {i: a[i].T @ a[i] / dims[i], j: a[j].T @ a[j]})] * cross
    terms += [(g, {i: a[i] + a[i].T for i in range(3)})] * drive
    matrix, states = tensor_sum(dims, terms), np.indices(dims).reshape(len(dims), -1).T
    return Model(matrix, diagonalise(matrix.toarray()), product=Product(dims, terms, states))


def register(rng: Generator) -> Model:
    """Up to 500 qubits in a narrow band, with weak hops, and a few strong ones near its top.

    The hops conserve the excitations. One costs from 0.7 to 1.35, so two cost more than any one,
    and the matrix needs only the rows with at most one.
    """
    sites = int(rng.uniform(100, 500))
    frequencies = 1 + 0.05 * np.sort(rng.random(sites))
    hops = np.full(sites - 1, log_uniform(rng, 1e-6, 3e-5))
    strong = ((sites - 1) * rng.power(4, rng.integers(4))).astype(int)
    hops[strong] = rng.uniform(0.01, 0.14, strong.size)
    a = lowering(2)
    terms = [(frequency, {i: a.T @ a}) for i, frequency in enumerate(frequencies)]
    for i, hop in enumerate(hops):
        terms += [(hop, {i: a.T, i + 1: a}), (hop, {i: a, i + 1: a.T})]
    matrix = np.pad(np.diag(frequencies) + np.diag(hops, 1) + np.diag(hops, -1), (1, 0))
    product = Product([2] * sites, terms, np.eye(sites + 1, sites, -1, np.int8))
    return Model(tidy(matrix), diagonalise(matrix), product=product)
