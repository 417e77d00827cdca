"""Models of spins, bosons and light."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .fock import FockSpace
from .operators import lowering, tensor_sum, tidy


def dicke(
    x: float = 0.6, atoms: int = 100, photons: int = 100, splitting: float = 1.0
) -> sp.csr_array:
    """a†a + ``splitting``·Jz + x (a + a†) Jx/√N. On resonance the transition is at x = 1."""
    a, (jz, jminus) = lowering(photons), spin(atoms)
    terms = [
        (1.0, {0: np.diag(np.arange(photons))}),
        (splitting, {1: jz}),
        (x / np.sqrt(atoms), {0: a + a.T, 1: (jminus + jminus.T) / 2}),
    ]
    return tensor_sum([photons, atoms + 1], terms)


def spin(atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Jz and J₋ of the spin ``atoms``/2, from its lowest state up."""
    excited = np.arange(atoms + 1)
    return np.diag(excited - atoms / 2), np.diag(np.sqrt(excited * (atoms + 1 - excited))[1:], 1)


def bose_hubbard(
    sites: int = 10, u: float = 20.0, t: float = 1.0, bosons: int | None = None
) -> sp.csr_array:
    """A ring with one boson a site, or ``bosons`` in all: −t Σ (b†b + h.c.) + U/2 Σ n(n − 1)."""
    bosons = sites if bosons is None else bosons
    # The last site holds the bosons that the others leave over.
    others = FockSpace(sites - 1, bosons)
    last = bosons - others.occupations.sum(axis=1)
    hops = others.matrix([(1.0, (0,), ()), (1.0, (sites - 2,), ())]) @ sp.diags_array(np.sqrt(last))
    if sites > 2:
        hops += others.matrix((1.0, (i + 1,), (i,)) for i in range(sites - 2))
    n = np.column_stack([others.occupations, last])
    return tidy(sp.diags_array(u / 2 * (n * (n - 1)).sum(axis=1)) - t * (hops + hops.T))


def holstein(
    sites: int = 10, phonons: int = 10, g: float = 1.0, omega: float = 1.0, t: float = 1.0
) -> sp.csr_array:
    """One electron on a ring at total momentum 0, with the phonons in momentum space."""
    space = FockSpace(sites, phonons)
    recoil = 2 * np.pi / sites * (space.occupations @ np.arange(sites) % sites)
    energies = omega * space.occupations.sum(axis=1) - 2 * t * np.cos(recoil)
    emission = space.matrix((-g / np.sqrt(sites), (q,), ()) for q in range(sites))
    return tidy(sp.diags_array(energies) + emission + emission.T)


def xxz(
    sites: int = 14, disorder: float = 8.0, anisotropy: float = 1.0, seed: int = 0
) -> sp.csr_array:
    """A spin-½ ring at its least magnetisation, in fields from U(−``disorder``, ``disorder``)."""
    fields = np.random.default_rng(seed).uniform(-disorder, disorder, sites)
    rows = np.flatnonzero(occupied(sites).sum(axis=1) == sites // 2)
    return tidy(spin_ring(fields, anisotropy)[rows][:, rows])


def spin_ring(fields: np.ndarray, anisotropy: float, exchange: Any = 1.0) -> sp.csr_array:
    """Σ J (SxSx + SySy) + Δ SzSz + h Sz round a ring, with all magnetisations together."""
    sz = occupied(fields.size) - 0.5
    energies = anisotropy * (sz * np.roll(sz, 1, axis=1)).sum(axis=1) + sz @ fields
    return tidy(sp.diags_array(energies) + _hops(fields.size, exchange / 2))


def hard_core_ring(sites: int, t: Any, h: float) -> sp.csr_array:
    """Any number of hard-core particles: 1 for each pair of neighbours, h for each, hops of t."""
    n = occupied(sites)
    energies = (n * np.roll(n, 1, axis=1)).sum(axis=1) + h * n.sum(axis=1)
    return tidy(sp.diags_array(energies.astype(float)) + _hops(sites, t))


def occupied(sites: int) -> np.ndarray:
    """The bits of each of the 2^sites states; site 0 is the lowest bit."""
    return (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1


def _hops(sites: int, amplitude: Any) -> sp.coo_array:
    """``amplitude`` for a hop to the next site, and its conjugate for a hop back."""
    n = occupied(sites)
    states, site = np.nonzero(n > np.roll(n, -1, axis=1))
    moved = states ^ (1 << site) ^ (1 << (site + 1) % sites)
    forward = sp.coo_array((np.full(states.size, amplitude), (moved, states)), shape=(len(n),) * 2)
    return forward + forward.conj().T
