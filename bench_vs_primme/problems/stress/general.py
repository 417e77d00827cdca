"""Matrices that are not Hermitian, from nearly normal to extremely far from it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import lowering, tensor_sum, tidy
from .synthetic import log_uniform, random_couplings


def birth_death(rng: Generator) -> sp.csr_array:
    """The master equation of a population, at times with two classes that never mix.

    Its eigenvectors are so far from orthogonal that a small residual means little.
    """
    n, classes = int(log_uniform(rng, 100, 400)), int(rng.choice([1, 1, 2]))
    m = np.arange(1.0, n // classes)
    chains = []
    for _ in range(classes):
        births = log_uniform(rng, 0.02, 2) + rng.choice([0, 0.05]) * (m - 1)
        deaths = m + rng.choice([0, 0.02]) * m * (m - 1)
        chains.append(sp.diags_array([births, deaths], offsets=[-1, 1]))
    return _conserving(sp.block_diag(chains))


def hopping(rng: Generator) -> sp.csr_array:
    """Thermally activated jumps on a random network, in detailed balance."""
    n = int(log_uniform(rng, 100, 600))
    links = abs(random_couplings(rng, str(rng.choice(["scattered", "banded"])), n, False))
    depths = rng.uniform(0, rng.uniform(2, 6), n)
    return _conserving(links @ sp.diags_array(np.exp(-depths)))


def nonsymmetric(rng: Generator) -> sp.csr_array:
    """Levels of spacing 1, at times with widths, and one-way couplings. Rows differ in scale."""
    n, is_complex = int(log_uniform(rng, 100, 500)), rng.random() < 0.3
    structure = str(rng.choice(["scattered", "banded", "block"]))
    upper, lower = (sp.triu(random_couplings(rng, structure, n, is_complex)) for _ in range(2))
    levels = np.arange(n) if rng.random() < 0.5 else np.sort(rng.uniform(0, n, n))
    widths = 1j * rng.exponential(size=n) if is_complex else 0
    matrix = sp.diags_array(1.0 * levels - widths) + log_uniform(rng, 0.01, 1) * (upper + lower.T)
    scale = rng.choice([1, 1, 30]) ** rng.random(n)
    return tidy(sp.diags_array(scale) @ matrix @ sp.diags_array(1 / scale))


def liouvillian(rng: Generator) -> sp.csr_array:
    """A weakly driven Kerr cavity that loses photons at rate 1, acting on density matrices."""
    levels = int(rng.integers(10, 21))
    a = lowering(levels)
    number = a.T @ a
    hamiltonian = rng.uniform(-5, 5) * number + rng.uniform(0.1, 1) * a.T @ number @ a
    hamiltonian += rng.choice([0, log_uniform(rng, 0.02, 0.5)]) * (a + a.T)
    terms = [(-1j, {0: hamiltonian}), (1j, {1: hamiltonian})]
    terms += [(1.0, {0: a, 1: a}), (-0.5, {0: number}), (-0.5, {1: number})]
    return tensor_sum([levels, levels], terms)


def _conserving(rates: sp.sparray) -> sp.csr_array:
    """Jumps from column to row, with the diagonal that makes each column sum to 0."""
    return tidy(rates - sp.diags_array(np.asarray(rates.sum(axis=0)).ravel()))
