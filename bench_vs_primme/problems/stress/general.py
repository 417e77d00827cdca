"""Matrices that are not Hermitian, from nearly normal to extremely far from it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import lowering, tensor_sum, tidy
from .references import Model, diagonalise_general, unlabelled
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


def conjugate_pairs(rng: Generator, n: int | None = None) -> sp.csr_array:
    """A real ladder with a few skew couplings, whose complex pairs the diagonal does not show."""
    n = n or int(log_uniform(rng, 60, 400))
    structure = str(rng.choice(["scattered", "banded"]))
    matrix = log_uniform(rng, 0.01, 0.2) * random_couplings(rng, structure, n, False)
    rows = rng.choice(n - 3, rng.integers(1, min(n // 4, 12)), replace=False)
    steps = rng.integers(1, 4, rows.size)
    strengths = steps * rng.uniform(0.6, 3, rows.size)
    skew = sp.csr_array((strengths, (rows, rows + steps)), shape=(n, n))
    levels = np.arange(1.0, n + 1) - rng.choice([0, rng.uniform(0, n)])
    return tidy(sp.diags_array(levels) + matrix + skew - skew.T)


def direct_sum(rng: Generator) -> Model:
    """Too large for a dense solve: small blocks, of which a few have strong couplings."""
    size, is_complex = int(rng.choice([4, 8, 16])), rng.random() < 0.5
    count = int(rng.uniform(4000, 6000)) // size + 1
    levels = np.arange(count * size) - rng.choice([0, 1000.3])
    levels = levels.reshape(count, size) if rng.random() < 0.5 else levels.reshape(size, count).T
    if is_complex:  # the ladder may run along either axis
        levels = (levels + 1j * rng.random(levels.shape)) * rng.choice([1, 1j])
    strengths = np.where(rng.random(count) < 0.02, 3, log_uniform(rng, 0.01, 0.2))
    couplings = strengths[:, None, None] * rng.normal(size=(count, size, size))
    blocks = couplings + levels[:, :, None] * np.eye(size)
    values, vectors = np.linalg.eig(blocks)
    conditions = np.linalg.norm(np.linalg.inv(vectors), axis=2)
    along = np.linalg.norm(np.abs(couplings) * (1 - np.eye(size)) @ np.abs(vectors), axis=1)
    reference = unlabelled(values.ravel() + 0j, conditions.ravel(), along.ravel())
    return Model(tidy(sp.block_diag(list(blocks))), reference)


def kronecker_sum(rng: Generator) -> Model:
    """Too large for a dense solve, and connected: two independent ladders, at times with losses."""
    factors = []
    for spacing in (1, log_uniform(rng, 1, 70)):
        n = int(rng.integers(64, 76))
        levels = spacing * np.arange(n) - rng.choice([0, 1j]) * rng.random(n)
        hops = list(log_uniform(rng, 0.02, 0.5) * rng.normal(size=(2, n - 1)))
        factors.append(
            np.real_if_close(np.diag(levels) + np.diag(hops[0], 1) + np.diag(hops[1], -1))
        )
    first, second = map(diagonalise_general, factors)
    reference = unlabelled(
        np.add.outer(first.eigenvalues, second.eigenvalues).ravel(),
        np.outer(first.conditions, second.conditions).ravel(),
        np.add.outer(first.couplings, second.couplings).ravel(),
    )
    terms = [(1.0, {site: factor}) for site, factor in enumerate(factors)]
    return Model(tensor_sum([len(factor) for factor in factors], terms), reference)


def liouvillian(rng: Generator) -> sp.csr_array:
    """A weakly driven Kerr cavity that loses photons at rate 1, acting on density matrices."""
    levels = int(rng.integers(10, 21))
    a = lowering(levels)
    number = a.T @ a
    hamiltonian = rng.uniform(-5, 5) * number + rng.uniform(0.1, 1) * a.T @ number @ a
    hamiltonian += rng.choice([0, log_uniform(rng, 0.02, 0.5)]) * (a + a.T)
    return lindblad(hamiltonian, [a])


def lindblad(hamiltonian: np.ndarray, jumps: list[np.ndarray]) -> sp.csr_array:
    """The generator of a master equation, for a real Hamiltonian and real jump operators."""
    terms = [(-1j, {0: hamiltonian}), (1j, {1: hamiltonian})]
    for jump in jumps:
        terms += [(1.0, {0: jump, 1: jump}), (-0.5, {0: jump.T @ jump}), (-0.5, {1: jump.T @ jump})]
    return tensor_sum([len(hamiltonian)] * 2, terms)


def _conserving(rates: sp.sparray) -> sp.csr_array:
    """Jumps from column to row, with the diagonal that makes each column sum to 0."""
    return tidy(rates - sp.diags_array(np.asarray(rates.sum(axis=0)).ravel()))
