"""Open quantum systems, whose diagonals are complex."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import lowering, tensor_sum, tidy
from .general import lindblad
from .synthetic import log_uniform


def lattice(rng: Generator) -> sp.csr_array:
    """A chain or a strip, with a ladder along one axis of the plane and disorder along the other.

    So the eigenvalue that is outermost across the ladder can be anywhere along it.
    """
    hops = _neighbours(rng)
    n = hops.shape[0]
    levels = rng.choice([1, 1, 0.1, 10]) * rng.random(n) + 1j * np.arange(n)
    hop = rng.choice([0.5, log_uniform(rng, 0.02, 1)]) * rng.choice([1, 1j, 1j])
    return tidy(rng.choice([1, 1, -1j]) * (sp.diags_array(levels) + hop * (hops + hops.T)))


def gain_and_loss(rng: Generator) -> sp.csr_array:
    """Pairs of resonators, one pumped and one damped, on both sides of their exceptional points."""
    hops = _neighbours(rng)
    n = hops.shape[0]
    frequencies = np.repeat(rng.uniform(-n / 2, n / 2, n // 2), 2)
    gains = np.kron(rng.uniform(0, 2, n // 2), [1, -1]) - rng.choice([0, 0.3]) * rng.random(n)
    inside = sp.kron(sp.eye_array(n // 2), [[0, 1], [1, 0]])
    between = log_uniform(rng, 0.01, 0.5) * (hops + rng.choice([1, 0.8]) * hops.T)
    return tidy(sp.diags_array(frequencies + 1j * gains) + inside + between)


def open_system(rng: Generator) -> sp.csr_array:
    """The Liouvillian of a few spins or modes that decay and dephase, at rates of about 1.

    Their frequencies may be a thousand times larger.
    """
    dims = ([2, 2, 2], [2, 2, 2, 2], [3, 3], [4, 4], [2, 6], [2, 2, 4], [3, 5])[rng.integers(7)]
    modes = [tensor_sum(dims, [(1.0, {i: lowering(d)})]).toarray() for i, d in enumerate(dims)]
    frequency, drive = log_uniform(rng, 1, 1000), rng.choice([0, log_uniform(rng, 0.02, 1)])
    hamiltonian, jumps = drive * (modes[0] + modes[0].T), []
    dephasing, heating = rng.choice([0, 0.1, 1]), rng.choice([0, 0, 0.1])
    for a in modes:
        number = a.T @ a
        hamiltonian += frequency * (rng.uniform(0.7, 1.3) * number - 0.03 * a.T @ number @ a)
        rates = log_uniform(rng, 0.1, 1) * np.array([1, dephasing, heating])
        jumps += [np.sqrt(rate) * op for rate, op in zip(rates, (a, number, a.T), strict=True)]
    for a, b in pairwise(modes):
        hamiltonian += log_uniform(rng, 0.02, 1) * (a.T @ b + b.T @ a)
    return lindblad(hamiltonian, jumps)


def _neighbours(rng: Generator) -> sp.csr_array:
    """The forward hops on a chain or a strip, which has an even number of sites."""
    width = int(rng.choice([1, 1, 3, 10]))
    dims = [width, 2 * int(log_uniform(rng, 50, 200) / width)]
    return tensor_sum(dims, [(1.0, {i: np.eye(d, k=1)}) for i, d in enumerate(dims)])
