"""Matrices whose entries span many decades, of which the wanted levels are not the largest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import tidy
from .general import conjugate_pairs, nonsymmetric
from .references import Model, diagonalise_walled, general_pairs
from .synthetic import log_uniform, near_diagonal


def penalty(rng: Generator, n: int | None = None) -> sp.csr_array:
    """Some or all unknowns are tied in pairs, by a penalty of 1e6 to 1e13."""
    n = n or 2 * int(log_uniform(rng, 50, 200))
    pairs = (np.arange(n) if rng.random() < 0.7 else rng.permutation(n)).reshape(-1, 2)
    pairs = rng.permutation(pairs)[: rng.choice([3, n // 8, n // 2, n // 2])]
    identity = sp.eye_array(n, format="csr")
    ties = identity[pairs[:, 0]] - identity[pairs[:, 1]]
    return tidy(near_diagonal(rng, n) + log_uniform(rng, 1e6, 1e13) * (ties.T @ ties))


def walls(rng: Generator) -> Model:
    """Some states are shut out by diagonal entries of 1e6 to 1e20, as boundary conditions are."""
    n = int(log_uniform(rng, 100, 400))
    matrix, shut = near_diagonal(rng, n), rng.random(n) < rng.choice([0.03, 0.3, 0.7])
    height = float(abs(matrix).sum(axis=1).max())
    matrix = tidy(matrix + sp.diags_array(log_uniform(rng, 1e6, 1e20) * shut))
    return Model(matrix, diagonalise_walled(matrix.toarray(), height))


def scaled_unknowns(rng: Generator) -> Model:
    """A benign matrix whose unknowns are in units that differ by up to 1e6."""
    builders = nonsymmetric, conjugate_pairs, lambda rng: near_diagonal(rng, 200)
    matrix = builders[rng.integers(3)](rng)
    units = choose_units(rng, matrix.shape[0])
    return Model(in_units(matrix, units), general_pairs(matrix.toarray(), units)[0])


def choose_units(rng: Generator, n: int) -> np.ndarray:
    """Every second unknown is scaled, or each at random, or more and more along the diagonal."""
    powers = np.arange(n) % 2, rng.random(n), np.linspace(0, 1, n)
    return log_uniform(rng, 1e2, 1e6) ** powers[rng.integers(3)]


def in_units(matrix: sp.csr_array, units: np.ndarray) -> sp.csr_array:
    """The similar matrix whose eigenvectors are multiplied by ``units``."""
    return tidy(sp.diags_array(units) @ matrix @ sp.diags_array(1 / units))


def stiff(rng: Generator) -> sp.csr_array:
    """Growth, drift and diffusion on a grid. The diffusion is up to 1e5 times faster at one end."""
    width = int(rng.choice([1, 4, 10]))
    n = width * int(log_uniform(rng, 100, 400) / width)
    rates = 0.03 * log_uniform(rng, 1e3, 1e5) ** np.linspace(0, 1, n)
    hops = sp.kronsum(sp.eye_array(width, k=1), sp.eye_array(n // width, k=1))
    hops = sp.diags_array(rates) @ ((1 + rng.uniform(-2, 2) * width / n) * hops + hops.T)
    growth = rng.uniform(0, 3, n) * np.linspace(1, 0, n)
    return tidy(hops + sp.diags_array(growth - hops.sum(axis=1)))
