"""Molecules for the FCI benchmarks and tests, and their roots by dense diagonalisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from scipy.linalg import eigvalsh

from .synthetic import WATER


class Integrals(NamedTuple):
    """An active space. The first four fields are the leading arguments of a solver's `kernel`."""

    h1: np.ndarray
    eri: np.ndarray
    norb: int
    nelec: tuple[int, int]
    ecore: float
    orbsym: np.ndarray
    mol: Any


@dataclass(frozen=True)
class System:
    """`active` is (electrons, orbitals); None means all of them."""

    name: str
    atoms: str
    spin: int = 0
    active: tuple[int, int] | None = None
    basis: str = "sto-3g"
    charge: int = 0

    def mean_field(self, symmetry: Any = True) -> Any:
        settings = {"spin": self.spin, "charge": self.charge, "symmetry": symmetry, "verbose": 0}
        return scf.RHF(gto.M(atom=self.atoms, basis=self.basis, **settings)).run(conv_tol=1e-12)


@cache
def integrals(system: System) -> Integrals:
    mf = system.mean_field()
    electrons, norb = system.active or (mf.mol.nelectron, mf.mol.nao)
    cas = mcscf.CASCI(mf, norb, electrons)
    h1, ecore = cas.get_h1eff()
    irreps = scf.hf_symm.get_orbsym(mf.mol, mf.mo_coeff)
    orbsym = np.array(irreps[cas.ncore : cas.ncore + norb])
    return Integrals(h1, cas.get_h2eff(), norb, cas.nelecas, float(ecore), orbsym, mf.mol)


def rotated(space: Integrals, seed: int = 0) -> Integrals:
    """The same roots, with degenerate orbitals mixed at random, as without ``symmetry=True``."""
    levels = space.h1.diagonal()
    degenerate = np.abs(levels[:, None] - levels) < 1e-7
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=space.h1.shape) * degenerate)[0]
    eri = ao2mo.full(ao2mo.restore(8, space.eri, space.norb), rotation)
    return space._replace(h1=rotation.T @ space.h1 @ rotation, eri=eri, orbsym=0 * space.orbsym)


def dense_roots(space: Integrals, count: int = 6) -> np.ndarray:
    """The lowest energies by LAPACK, from PySCF's matrix elements, one irrep at a time."""
    hdiag = fci.direct_spin1.make_hdiag(*space[:4])
    roots = []
    for irrep in range(8):
        allowed = np.hstack(
            fci.direct_spin1_symm.sym_allowed_indices(space.nelec, space.orbsym, irrep)
        )
        if len(allowed):
            only_allowed = np.full(hdiag.size, np.inf)
            only_allowed[allowed] = hdiag[allowed]
            block = fci.direct_spin1.pspace(*space[:4], only_allowed, len(allowed))[1]
            roots.append(eigvalsh(block)[:count])
    return np.sort(np.concatenate(roots))[:count] + space.ecore


def chain(atoms: int, spacing: float, spin: int = 0) -> System:
    line = "; ".join(f"H 0 0 {i * spacing}" for i in range(atoms))
    return System(f"Chain({atoms}, {spacing})", line, spin)


def diatomic(first: str, second: str, length: float, **settings: Any) -> System:
    name = f"{first}2" if first == second else first + second
    return System(f"{name} {length}", f"{first} 0 0 0; {second} 0 0 {length}", **settings)


def ring(centre: str, count: int, radius: float, height: float = 0.0) -> str:
    angles = 2 * np.pi * np.arange(count) / count
    ring = [f"H {radius * np.cos(a)} {radius * np.sin(a)} {height}" for a in angles]
    return "; ".join([f"{centre} 0 0 0", *ring] if centre else ring)


def tangled_chain(atoms: int) -> System:
    """A chain with every atom displaced at random, so that it has no point-group symmetry."""
    places = np.random.default_rng(0).uniform(-0.15, 0.15, (atoms, 3))
    places[:, 2] += np.arange(atoms)
    return System(f"H{atoms}, no symmetry", "; ".join(f"H {x} {y} {z}" for x, y, z in places))


SMALL_WATER = System("water STO-3G", WATER)

# The lowest six roots with M_s = 0, of all spins and irreps.
KNOWN_ROOTS = {
    diatomic("N", "N", 2.0): (
        (-107.45515560, -107.44697975, -107.42974783, -107.38643931, -107.34168826, -107.34168826)
    ),
    diatomic("C", "C", 1.243, active=(8, 8)): (
        (-74.68978255, -74.64015142, -74.64015142, -74.63897029, -74.58148328, -74.58148328)
    ),
    diatomic("O", "O", 1.208): (
        (-147.74418854, -147.70590555, -147.70590555, -147.68540366, -147.52453688, -147.51633613)
    ),
    System("water, bonds doubled", "O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174"): (
        (-74.77173573, -74.75033358, -74.74674423, -74.74379604, -74.74323266, -74.73463901)
    ),
    chain(8, 2.0): (-3.79669345, -3.78720488, -3.77577279, -3.77192096, -3.76627674, -3.76491951),
}

SURVEY = (
    diatomic("N", "N", 1.098, active=(10, 8)),
    diatomic("N", "N", 3.0, active=(10, 8)),
    diatomic("C", "C", 2.0, active=(8, 8)),
    diatomic("B", "B", 1.59, active=(6, 8)),
    diatomic("Be", "Be", 2.45, active=(4, 12), basis="6-31g"),
    diatomic("O", "O", 2.0, spin=2),
    diatomic("F", "F", 2.4, active=(12, 9), basis="6-31g"),
    diatomic("C", "O", 1.128, active=(10, 8)),
    diatomic("C", "O", 2.2, active=(10, 8)),
    diatomic("B", "N", 1.28, active=(8, 8)),
    diatomic("Be", "O", 1.33, active=(8, 8)),
    diatomic("C", "N", 1.17, spin=1, active=(9, 8)),
    diatomic("C", "N", 2.0, spin=1, active=(9, 8)),
    diatomic("N", "O", 1.15, spin=1),
    diatomic("Li", "H", 3.2, basis="6-31g"),
    diatomic("Li", "F", 3.5, active=(8, 8)),
    diatomic("C", "H", 1.12, spin=1, active=(5, 10), basis="6-31g"),
    diatomic("N", "H", 1.04, active=(4, 9), basis="6-31g"),
    diatomic("O", "H", 2.0, spin=1, active=(7, 8), basis="6-31g"),
    System("BeH2 stretched", "Be 0 0 0; H 0 0 2.7; H 0 0 -2.7"),
    System("BeH2 insertion", "Be 0 0 0; H 0 0.675 1.455; H 0 -0.675 1.455"),
    System("CH2", "C 0 0 0; H 0 0.99 0.43; H 0 -0.99 0.43"),
    System("CH3", ring("C", 3, 1.08), spin=1),
    System("NH3 stretched", ring("N", 3, 1.88, 0.76)),
    System("NH2", "N 0 0 0; H 0 0.80 0.63; H 0 -0.80 0.63", spin=1),
    System("O3", "O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67", active=(12, 9)),
    System("H6 ring", ring("", 6, 2.0)),
    System("H8 ring", ring("", 8, 1.7)),
    System("H4 square", ring("", 4, 1.0), basis="6-31g"),
    System("C atom", "C 0 0 0", active=(4, 8), basis="6-31g"),
    chain(7, 2.5, spin=1),
)
