"""Seeded test matrices, shared by the benchmarks and the tests."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .operators import embed, tidy

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


def morgan(n: int, eps: float = 0.5) -> sp.csr_array:
    """Tridiagonal matrix with diagonal 1…n and off-diagonal ``eps``."""
    coupling = np.full(n - 1, eps)
    return tidy(sp.diags_array([coupling, np.arange(1.0, n + 1), coupling], offsets=[-1, 0, 1]))


def scattered(
    n: int, c: int = 20, eps: float = 0.1, seed: int = 0, symmetric: bool = True
) -> sp.csr_array:
    """A shuffle of 1…n on the diagonal, and about ``c`` entries a row of ``eps``·N(0, 1)."""
    rng = np.random.default_rng(seed)
    diagonal = rng.permutation(n) + 1.0
    counts = rng.poisson(c / 2 if symmetric else c, n)
    indptr = np.concatenate([[0], np.cumsum(counts)])
    index_type = np.int32 if 2 * indptr[-1] + n < 2**31 else np.int64
    columns = rng.integers(n, size=indptr[-1], dtype=index_type)
    values = rng.normal(scale=eps, size=columns.size)
    values[columns == np.repeat(np.arange(n, dtype=index_type), counts)] = 0
    coupling = sp.csr_array((values, columns, indptr.astype(index_type)), shape=(n, n))
    coupling.sum_duplicates()
    if symmetric:
        coupling = coupling + coupling.T
    return tidy(coupling + tidy(sp.diags_array(diagonal)))


def transmons(q: int, g: float, seed: int = 0) -> sp.csr_array:
    """Chain of ``q`` three-level oscillators with coupling ``g``; site 0 is the leading digit."""
    rng = np.random.default_rng(seed)
    frequencies = 5 + 0.3 * (np.arange(q) % 3) + rng.uniform(-0.06, 0.06, q)
    m = np.arange(3)
    energies = np.zeros(1)
    for frequency in frequencies:
        energies = np.add.outer(energies, frequency * m - 0.125 * m * (m - 1)).ravel()
    lowering = np.diag(np.sqrt(m[1:]), 1)
    bond = sp.csr_array(g * np.kron(lowering + lowering.T, lowering + lowering.T))
    matrix = sp.diags_array(energies, format="csr")
    for site in range(q - 1):
        matrix = matrix + embed(bond, 3**site, 3 ** (q - site - 2))
    return tidy(matrix)


def computational_states(q: int) -> np.ndarray:
    """Rows of `transmons` in which every site is in level 0 or 1, ascending."""
    bits = (np.arange(2**q)[:, None] >> np.arange(q)) & 1
    return bits @ 3 ** np.arange(q)


def dense(n: int, eps: float = 0.01, symmetric: bool = False, seed: int = 0) -> np.ndarray:
    """diag(1…n) plus ``eps``·U(0, 1) in every entry, or the symmetric part of that."""
    matrix = eps * np.random.default_rng(seed).random((n, n))
    matrix[np.diag_indices(n)] += np.arange(1, n + 1)
    return (matrix + matrix.T) / 2 if symmetric else matrix


def ising(sites: int, field: float = 0.3, seed: int = 0) -> sp.csr_array:
    """Open chain −Σ ZᵢZᵢ₊₁ − Σ hᵢZᵢ − ``field``·Σ Xᵢ, with hᵢ drawn from U(−1, 1)."""
    longitudinal = np.random.default_rng(seed).uniform(-1, 1, sites)
    n = 2**sites
    states = np.arange(n)[:, None]
    flips = 1 << np.arange(sites)
    spins = np.where(states & flips, -1.0, 1.0)
    energies = -(spins[:, :-1] * spins[:, 1:]).sum(axis=1) - spins @ longitudinal
    columns = np.hstack([states, states ^ flips])
    values = np.hstack([energies[:, None], np.full((n, sites), -field)])
    indptr = np.arange(n + 1) * (sites + 1)
    return tidy(sp.csr_array((values.ravel(), columns.ravel(), indptr), shape=(n, n)))


def laplacian_2d(side: int) -> sp.csr_array:
    """Five-point Dirichlet Laplacian on a square grid: as far from diagonal as a matrix gets."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return tidy(embed(line, 1, side) + embed(line, side, 1))


def water_fci() -> sp.csr_array:
    """FCI Hamiltonian of water in STO-3G, 441 determinants, nuclear repulsion included."""
    return _stored_fci(WATER)


def chain_fci(atoms: int = 8, spacing: float = 1.0) -> sp.csr_array:
    """FCI Hamiltonian of a line of hydrogen atoms in STO-3G, nuclear repulsion included."""
    return _stored_fci("; ".join(f"H 0 0 {i * spacing}" for i in range(atoms)))


def _stored_fci(atoms: str) -> sp.csr_array:
    from pyscf import ao2mo, fci, gto, scf

    molecule = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    orbitals = scf.RHF(molecule).run(conv_tol=1e-12).mo_coeff
    h1 = orbitals.T @ scf.hf.get_hcore(molecule) @ orbitals
    eri = ao2mo.full(molecule, orbitals)
    norb, nelec = molecule.nao, molecule.nelec
    hdiag = fci.direct_spin1.make_hdiag(h1, eri, norb, nelec)
    addresses, block = fci.direct_spin1.pspace(h1, eri, norb, nelec, hdiag, np=hdiag.size)
    block[np.abs(block) < 1e-12] = 0  # zero by symmetry, apart from rounding
    block[np.diag_indices(hdiag.size)] += molecule.energy_nuc()
    order = np.argsort(addresses)
    return tidy(sp.csr_array(block)[order][:, order])


def overlaps(n: int, size: float = 0.01, seed: int = 1) -> sp.csr_array:
    """The identity, plus about 10 entries a row of ``size`` times N(0, 1), at random places."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(n, size=(2, 5 * n))
    entries = np.where(rows == columns, 0, size * rng.standard_normal(5 * n))
    upper = sp.csr_array((entries, (rows, columns)), (n, n))
    return tidy(sp.eye_array(n) + upper + upper.T)
