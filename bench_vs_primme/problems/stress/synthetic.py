"""Random Hermitian matrices for the stress run, with awkward levels and couplings."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

STRUCTURES = ("scattered", "banded", "block", "dense", "scattered", "banded", "block")
LEVELS = ("ladder", "plateaus", "random", "repeated", "buried")


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number for which each decade in the range is as likely as any other."""
    return float(low * (high / low) ** rng.random())


def synthetic(rng: Generator) -> Any:
    """A matrix whose mean level spacing is 1, with couplings of 0.01 to 3."""
    structure, levels = str(rng.choice(STRUCTURES)), str(rng.choice(LEVELS))
    coupling, is_complex = log_uniform(rng, 0.01, 3), rng.random() < 0.2
    # The reference costs n³, and several times more if it is complex.
    n = 12 * int(log_uniform(rng, 10, 60 if structure == "dense" or is_complex else 126))
    copies = int(rng.choice([2, 3, 4])) if levels == "repeated" else 1
    size = n // copies - 4 * (levels == "buried")
    matrix = coupling * random_couplings(rng, structure, size, is_complex)
    matrix += sp.diags_array(copies * _levels(rng, levels, size))
    blocks = [matrix] * copies + (_buried_blocks(rng, n) if levels == "buried" else [])
    matrix = sp.csr_array(sp.block_diag(blocks, format="csr"))
    if len(blocks) > 1 and rng.random() < 0.4:  # the blocks are only nearly decoupled
        matrix += 10 ** rng.uniform(-7, -2) * random_couplings(rng, "scattered", n, False)
    return matrix.toarray() if structure == "dense" else matrix


def hidden_pairs(rng: Generator) -> sp.csr_array:
    """A flat or gently rising diagonal, and a few strong couplings that it gives no hint of."""
    n = int(log_uniform(rng, 100, 1000))
    diagonal = 1 + rng.choice([0, 1e-3, 1]) * rng.random(n)
    rows, columns = rng.choice(n, (2, rng.integers(1, 5)), replace=False)
    strengths = 1 + rng.choice([-1e-12, -0.3, 1], rows.size)
    upper = sp.csr_array((strengths, (rows, columns)), shape=(n, n))
    background = rng.choice([0, 1e-4]) * random_couplings(rng, "scattered", n, False)
    return sp.csr_array(sp.diags_array(diagonal) + upper + upper.T + background)


def near_diagonal(rng: Generator, n: int) -> sp.csr_array:
    """A sparse matrix of a given size, with levels from 0 to about n and couplings of 0.01 to 1."""
    structure, levels = str(rng.choice(STRUCTURES[:3])), str(rng.choice(LEVELS[:3]))
    couplings = log_uniform(rng, 0.01, 1) * random_couplings(rng, structure, n, rng.random() < 0.2)
    return sp.csr_array(couplings + sp.diags_array(_levels(rng, levels, n)))


def two_sided(rng: Generator) -> sp.csr_array:
    """Levels on both sides of zero. Often the two ends vie for the largest magnitude."""
    matrix = synthetic(rng) if rng.random() < 0.6 else hidden_pairs(rng)
    diagonal = matrix.diagonal().real
    centre = diagonal.min() + np.ptp(diagonal) * rng.choice([0.5, rng.random()])
    return sp.csr_array(matrix - centre * sp.eye_array(diagonal.size))


def graph(rng: Generator) -> sp.csr_array:
    """The Laplacian of a sparse random graph, whose isolated nodes have empty rows."""
    n = int(log_uniform(rng, 100, 600))
    ends = rng.integers(n, size=(2, int(n * rng.uniform(0.7, 3))))
    ends = ends[:, (ends[0] != ends[1]) & (ends.min(axis=0) >= rng.choice([0, 1, 10]))]
    weights = rng.choice([1, 1, 100]) ** rng.random(ends.shape[1])
    links = sp.csr_array((weights, tuple(ends)), shape=(n, n))
    return sp.csr_array(sp.diags_array((links + links.T).sum(axis=1)) - links - links.T)


def _levels(rng: Generator, kind: str, n: int) -> np.ndarray:
    if kind == "plateaus":
        width = rng.choice([2, 3, 7, 20, 50])
        return 1.0 * width * (np.arange(n) // width)
    return np.sort(rng.uniform(0, n, n)) if kind == "random" else np.arange(1.0, n + 1)


def _buried_blocks(rng: Generator, n: int) -> list[Any]:
    """Two pairs of states whose eigenvalues are far from their diagonal: at the ends and middle."""
    low, high = rng.uniform(-3, 3), n + rng.uniform(-8, 2)
    pairs = [(low, n / 2 + rng.normal()), (0.3 * n, high)]
    return [sp.csr_array([[a + b, b - a], [b - a, a + b]]) / 2 for a, b in pairs]


def random_couplings(rng: Generator, structure: str, n: int, is_complex: bool) -> sp.csr_array:
    """A Hermitian matrix with no diagonal, whose entries have mean square 1."""
    if structure == "scattered":
        rows, columns = np.sort(rng.integers(n, size=(2, n * rng.choice([1, 3, 10]))), axis=0)
    elif structure == "banded":
        width = rng.choice([1, 2, 5, 15])
        rows = np.repeat(np.arange(n), width)
        columns = rows + np.tile(np.arange(1, width + 1), n)
    else:
        rows, columns = np.triu_indices(n, 1)
    keep = (rows < columns) & (columns < n)
    if structure == "block":
        # Decoupled blocks, of neighbours in energy or of states from all over the spectrum.
        member = np.arange(n) // rng.choice([2, 6, 30])
        member = rng.permutation(member) if rng.random() < 0.5 else member
        keep &= member[rows] == member[columns]
    values: np.ndarray = rng.normal(size=keep.sum())
    if is_complex:
        values = values * np.exp(2j * np.pi * rng.random(values.size))
    upper = sp.csr_array((values, (rows[keep], columns[keep])), shape=(n, n))
    return upper + upper.conj().T
