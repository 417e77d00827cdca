"""Generalised problems, Av = λMv."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import tidy
from .references import Model, diagonalise_pencil
from .synthetic import log_uniform, near_diagonal, random_couplings


def overlapping(rng: Generator) -> Model:
    """A basis with small overlaps, or finite elements on an uneven mesh."""
    n = int(log_uniform(rng, 100, 400))
    if rng.random() < 0.25:
        widths = rng.uniform(0.5, 1.5, n + 1)
        slopes = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
        stiffness = slopes.T @ sp.diags_array(1 / widths) @ slopes
        sums = abs(slopes).T @ sp.diags_array(widths) @ abs(slopes)
        potential = sp.diags_array(rng.choice([0, 1, 30]) * rng.random(n))
        return _model(stiffness + potential, (sums + sp.diags_array(sums.diagonal())) / 6)
    norms = sp.diags_array(rng.choice([1, 3]) ** rng.random(n))
    return _model(near_diagonal(rng, n), norms @ _overlaps(rng, n) @ norms)


def ill_conditioned(rng: Generator) -> Model:
    """M's condition is up to 1e8: by unequal norms, nearly dependent functions, or chance."""
    n, condition = 2 * int(log_uniform(rng, 50, 150)), log_uniform(rng, 1e3, 1e8)
    kind = rng.choice(["norms", "dependent", "random"])
    if kind == "random":
        n = int(rng.integers(30, 80))
        first, second = rng.random((2, n, n))
        return _model(first @ first.T, second @ second.T + n**2 / 4e8 * np.eye(n))
    if kind == "norms":
        norms = sp.diags_array(condition ** -(rng.random(n) / 2))
        matrix = near_diagonal(rng, n)
        matrix = norms @ matrix @ norms if rng.random() < 0.5 else matrix
        return _model(matrix, norms @ _overlaps(rng, n) @ norms)
    overlaps = np.where(rng.random(n // 2) < 0.05, 1 - 1 / condition, 0.1)
    metric = sp.eye_array(n) + sp.kron(sp.diags_array(overlaps), [[0, 1], [1, 0]])
    return _model(near_diagonal(rng, n), metric)


def _overlaps(rng: Generator, n: int) -> sp.csr_array:
    """A unit diagonal that dominates, which makes the matrix positive definite."""
    overlaps = random_couplings(rng, str(rng.choice(["scattered", "banded"])), n, False)
    size = log_uniform(rng, 1e-3, 0.9) / abs(overlaps).sum(axis=1).max()
    return sp.csr_array(sp.eye_array(n) + size * overlaps)


def _model(matrix: Any, metric: Any) -> Model:
    matrix, metric = (tidy((part + part.conj().T) / 2) for part in (matrix, metric))
    return Model(matrix, diagonalise_pencil(matrix.toarray(), metric.toarray()), metric)
