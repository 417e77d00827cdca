"""Small Hamiltonians with a conserved quantity, whose sectors no product can mix.

Where a number is conserved, a field or chemical potential brings the ground states of two sectors
close together. Where only a parity is, levels cross by chance or form tunnelling doublets.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .. import circuits, many_body
from ..fock import FockSpace, LadderTerm
from ..operators import lowering, tensor_sum, tidy
from ..vibrations import vibrational
from .synthetic import log_uniform


def ring(rng: Generator) -> sp.csr_array:
    """Hard-core particles that repel their neighbours, at times in a magnetic flux."""
    sites, t = int(rng.integers(7, 11)), log_uniform(rng, 0.01, 0.3)
    flux = np.exp(1j * rng.random()) if rng.random() < 0.15 else 1
    n = many_body.occupied(sites)
    potential = sp.diags_array(n @ _disorder(rng, sites, 0.3))
    matrix = many_body.hard_core_ring(sites, t * flux, 0.0) + potential
    return near_crossing(rng, matrix, n.sum(axis=1), t)


def xxz(rng: Generator) -> sp.csr_array:
    """An Ising-like ferromagnet or antiferromagnet, in a uniform field and random ones."""
    sites, exchange = int(rng.integers(7, 11)), log_uniform(rng, 0.03, 1)
    matrix = many_body.spin_ring(_disorder(rng, sites, 3), rng.choice([1, 1, -1]), exchange)
    return near_crossing(rng, matrix, many_body.occupied(sites).sum(axis=1), exchange)


def bosons(rng: Generator) -> sp.csr_array:
    """A Bose-Hubbard ring on the Mott side, with all particle numbers together."""
    sites, t = int(rng.integers(3, 7)), log_uniform(rng, 0.005, 0.15)
    space = FockSpace(sites, _most_quanta(rng, sites))
    hops: list[LadderTerm] = [(-t, (i,), ((i + 1) % sites,)) for i in range(sites)]
    n, forward = space.occupations, space.matrix(hops)
    energies = (n * (n - 1)).sum(axis=1) / 2 + n @ _disorder(rng, sites, 0.3)
    return near_crossing(rng, sp.diags_array(energies) + forward + forward.T, n.sum(axis=1), t)


def hubbard(rng: Generator) -> sp.csr_array:
    """An open Hubbard chain at strong coupling, with all fillings and spin multiplets."""
    sites, t = int(rng.integers(4, 6)), log_uniform(rng, 0.01, 0.25)
    a, orbitals = lowering(2), 2 * sites
    # With one spin's orbitals before the other's, a hop to a neighbour passes no fermion.
    hops = [(-t, {i: a.T, i + 1: a}) for i in range(orbitals - 1) if i != sites - 1]
    forward, n = tensor_sum([2] * orbitals, hops), many_body.occupied(orbitals)
    up, down = n[:, :sites], n[:, sites:]
    energies = (up * down).sum(axis=1) + (up + down) @ _disorder(rng, sites, 0.3)
    return near_crossing(rng, sp.diags_array(energies) + forward + forward.T, n.sum(axis=1), t)


def tavis_cummings(rng: Generator) -> sp.csr_array:
    """One to five qubits in a Kerr cavity, which conserve the number of excitations."""
    qubits, g = int(rng.integers(1, 6)), log_uniform(rng, 0.005, 0.15)
    photons = int(log_uniform(rng, 128, 600)) // 2**qubits
    dims = [photons] + [2] * qubits
    n = np.indices(dims).reshape(len(dims), -1).T
    detunings = rng.uniform(-0.5, 0.5) + _disorder(rng, qubits, 0.3)
    energies = log_uniform(rng, 0.02, 0.3) * n[:, 0] * (n[:, 0] - 1) + n[:, 1:] @ detunings
    terms = [(g, {0: lowering(photons).T, 1 + i: lowering(2)}) for i in range(qubits)]
    emission = tensor_sum(dims, terms)
    return near_crossing(rng, sp.diags_array(energies) + emission + emission.T, n.sum(axis=1), g)


def dicke(rng: Generator) -> sp.csr_array:
    """The Rabi and Dicke models, mostly in the normal phase and at times beyond it."""
    atoms, splitting = int(rng.choice([1, 1, 2, 3, 8, 20])), rng.choice([1, rng.uniform(0.3, 2.5)])
    photons = max(int(log_uniform(rng, 120, 1000)) // (atoms + 1), 12)
    x = rng.uniform(0.9, 1.5) if rng.random() < 0.15 else log_uniform(rng, 0.05, 0.9)
    return many_body.dicke(x * np.sqrt(splitting), atoms, photons, splitting)


def qubit_chain(rng: Generator) -> sp.csr_array:
    """Anharmonic qubits, two of them near a resonance, which conserve the parity of excitation."""
    qubits, levels = ((3, 5), (3, 8), (4, 4), (4, 5), (5, 3), (5, 4), (6, 3))[rng.integers(7)]
    g, anharmonicity = log_uniform(rng, 0.002, 0.06), -rng.uniform(0.15, 0.33)
    frequencies = rng.uniform(4.5, 6, qubits)
    frequencies[1] = frequencies[0] + rng.choice([0, anharmonicity]) + g * rng.normal()
    parts = [circuits.oscillator(frequency, levels, anharmonicity) for frequency in frequencies]
    return circuits.coupled(parts, [(g, i, i + 1) for i in range(qubits - 1)])


def vibrations(rng: Generator) -> sp.csr_array:
    """A quartic force field in 1/cm with a Fermi resonance, and a mirror plane for a parity."""
    modes, strength = int(rng.integers(3, 7)), log_uniform(rng, 0.005, 0.06)
    frequencies = rng.uniform(500, 3200, modes)
    frequencies[0] = 2 * frequencies[1] + 10 * rng.normal()
    is_odd = np.arange(modes) % 2
    constants = {
        term: rng.normal() * frequencies[list(term)].min() * (4 * strength) ** (order - 2) / 2
        for order in (3, 4)
        for term in combinations_with_replacement(range(modes), order)
        if is_odd[list(term)].sum() % 2 == 0 and rng.random() < 0.5
    }
    return vibrational(list(frequencies), constants, _most_quanta(rng, modes))


def near_crossing(
    rng: Generator, matrix: sp.csr_array, number: np.ndarray, coupling: float
) -> sp.csr_array:
    """Add a multiple of the conserved ``number`` at which two sectors vie for the ground state."""
    matrix = sp.csr_array(matrix)
    sectors = (np.flatnonzero(number == value) for value in range(number.max() + 1))
    lowest = np.array([np.linalg.eigvalsh(matrix[rows][:, rows].toarray())[0] for rows in sectors])
    # As the chemical potential rises, the ground state follows the lower hull of these energies.
    crossings: list[float] = []
    sector = 0
    while sector < lowest.size - 1:
        slopes = (lowest[sector + 1 :] - lowest[sector]) / np.arange(1, lowest.size - sector)
        crossings.append(slopes.min())
        sector += 1 + int(slopes.argmin())
    # The last ones belong to the cut-off, where there is one, and not to the model.
    potential = rng.choice(crossings[:8]) + rng.choice([-1, 1]) * coupling * log_uniform(
        rng, 1e-5, 1
    )
    return tidy(matrix - sp.diags_array(potential * number))


def _disorder(rng: Generator, sites: int, most: float) -> np.ndarray:
    """Random site energies; or none, which leaves the lattice its symmetry and degeneracies."""
    return rng.choice([0, most / 10, most, most]) * rng.uniform(-1, 1, sites)


def _most_quanta(rng: Generator, modes: int) -> int:
    """A cut-off that gives from about 100 to 1,500 states."""
    return int(rng.choice([q for q in range(3, 16) if 100 <= comb(modes + q, q) <= 1500]))
