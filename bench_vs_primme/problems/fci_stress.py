"""Seeded FCI problems for the stress run, solved with default options and judged by dense LAPACK.

Seeds come in runs of `SEEDS_PER_MATRIX` that share a Hamiltonian and its diagonalisation. Within
a run they differ in the orbitals, the solver's class, the number of roots and the start.
"""

from __future__ import annotations

import io
import time
from dataclasses import dataclass
from functools import lru_cache
from math import comb
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, lo, mcscf, scf
from scipy.linalg import eigvalsh, polar

from .stress import SEEDS_PER_MATRIX

RESTRICTED = ("spin1", "spin1", "spin1", "spin0", "fixed spin")
OTHERS = ("uhf", "nosym", "own product")
_OTHERS_UP_TO = 8  # orbitals; with more, PySCF's products make a solve take many seconds
STARTS = ("cold", "cold", "cold", "scan", "scan", "more roots", "random")
_RESIDUAL = 1e-5  # up to which PySCF's default conv_tol calls a root converged
_SAME_LEVEL = 1e-8  # between the components of a multiplet, each from its own diagonalisation

# Orbitals and electrons.
_FILLINGS = (
    (7, (3, 3)),
    (7, (4, 3)),
    (7, (4, 4)),
    (8, (3, 2)),
    (8, (3, 3)),
    (8, (4, 2)),
    (9, (2, 2)),
    (16, (2, 1)),
    (12, (2, 2)),
)
# In STO-3G, at about their own bond lengths: atoms, unpaired electrons, frozen orbitals.
_MOLECULES = (
    ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0, 0),
    ("Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", 0, 0),
    ("C 0 0 0; H 0 0.99 0.43; H 0 -0.99 0.43", 0, 0),
    ("N 0 0 0; H 0 0.80 0.63; H 0 -0.80 0.63", 1, 0),
    ("N 0 0 0; H 0.94 0 0.38; H -0.47 0.814064 0.38; H -0.47 -0.814064 0.38", 0, 1),
    ("N 0 0 0; N 0 0 1.1", 0, 2),
    ("C 0 0 0; C 0 0 1.24", 0, 3),
    ("B 0 0 0; B 0 0 1.59", 0, 2),
    ("C 0 0 0; N 0 0 1.17", 1, 3),
    ("; ".join(f"H 0 0 {0.9 * i}" for i in range(7)), 1, 0),
    ("; ".join(f"H {x} {y} {z}" for x in (0, 1) for y in (0, 1) for z in (0, 1.1)), 4, 0),
)


@dataclass(frozen=True, eq=False)
class Model:
    """A spin-free Hamiltonian. `orbitals` names some orthogonal changes of its basis."""

    family: str
    h1: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    orbitals: dict[str, np.ndarray]

    def in_orbitals(self, turn: np.ndarray) -> tuple[Any, ...]:
        """The leading arguments of a solver's `kernel`."""
        eri = ao2mo.restore(1, ao2mo.full(ao2mo.restore(8, self.eri, len(turn)), turn), len(turn))
        return turn.T @ self.h1 @ turn, eri, len(turn), self.nelec


def lattice(
    sites: int,
    nelec: tuple[int, int],
    repulsion: float,
    neighbour_repulsion: float = 0.0,
    ring: bool = False,
    potential: Any = 0.0,
) -> Model:
    """A Hubbard chain with hopping −1, extended if neighbours repel."""
    bonds = np.eye(sites, k=1) + ring * np.eye(sites, k=sites - 1)
    bonds += bonds.T
    unit = np.eye(sites)
    eri = np.einsum("pr,pq,rs->pqrs", repulsion * unit + neighbour_repulsion * bonds, unit, unit)
    h1 = potential * unit - bonds
    orbitals = {"site": unit, "canonical": np.linalg.eigh(h1)[1]}
    return Model("extended Hubbard" if neighbour_repulsion else "Hubbard", h1, eri, nelec, orbitals)


def molecule(atoms: str, spin: int = 0, frozen: int = 0, stretch: float = 1.0) -> Model:
    """All orbitals of STO-3G but the `frozen` lowest, with every distance times `stretch`."""
    places = [(name, stretch * np.array(place)) for name, place in gto.format_atom(atoms)]
    mol = gto.M(atom=places, unit="bohr", spin=spin, verbose=0)
    mf, norb = scf.RHF(mol).run(), mol.nao - frozen
    cas = mcscf.CASCI(mf, norb, mol.nelectron - 2 * frozen)
    active, overlap = mf.mo_coeff[:, frozen:], mf.get_ovlp()
    atomic = active.T @ overlap @ lo.orth.lowdin(overlap)
    valence = np.sort(np.argsort((atomic**2).sum(axis=0))[frozen:])
    orbitals = {
        "canonical": np.eye(norb),
        "Löwdin": polar(atomic[:, valence])[0],
        "localised": active.T @ overlap @ lo.Boys(mol, active).kernel(),
    }
    eri = ao2mo.restore(1, cas.get_h2eff(), norb)
    return Model("molecule", cas.get_h1eff()[0], eri, cas.nelecas, orbitals)


@lru_cache(maxsize=1)
def model(number: int) -> Model:
    """The Hamiltonian of the seeds from `number` times `SEEDS_PER_MATRIX`."""
    rng = np.random.default_rng([0, number])
    if rng.random() < 0.5:
        return molecule(*_MOLECULES[rng.integers(len(_MOLECULES))], stretch=rng.uniform(0.9, 2.2))
    sites, nelec = _FILLINGS[rng.integers(len(_FILLINGS))]
    repulsion = rng.choice([-2, 0.5, 1, 2, 4, 8])
    neighbours = rng.choice([0, rng.uniform(0.1, 0.8) * abs(repulsion)])
    potential = rng.choice([0, 0, 1]) * rng.normal(size=sites)
    return lattice(sites, nelec, repulsion, neighbours, rng.random() < 0.5, potential)


@lru_cache(maxsize=4)
def levels_by_spin(hamiltonian: Model) -> dict[float, np.ndarray]:
    """All energies of each total spin S: those with M_s = S that are missing with M_s = S + 1."""
    (alpha, beta), norb = hamiltonian.nelec, len(hamiltonian.h1)
    levels, higher = {}, np.empty(0)
    for flips in range(min(beta, norb - alpha), -1, -1):
        integrals = (hamiltonian.h1, hamiltonian.eri, norb, (alpha + flips, beta - flips))
        diagonal = fci.direct_spin1.make_hdiag(*integrals)
        spectrum = eigvalsh(fci.direct_spin1.pspace(*integrals, diagonal, diagonal.size)[1])
        # Equal levels of the higher spins take consecutive places.
        ranks = np.arange(len(higher))
        places = np.searchsorted(spectrum, higher - _SAME_LEVEL)
        taken = np.maximum.accumulate(places - ranks) + ranks
        levels[(alpha - beta) / 2 + flips], higher = np.delete(spectrum, taken), spectrum
    return levels


def lowest_levels(hamiltonian: Model, count: int, spins: Any = None) -> np.ndarray:
    """The lowest energies by LAPACK, of the given total spins or of all."""
    levels = levels_by_spin(hamiltonian)
    return np.sort(np.concatenate([levels[s] for s in levels if not spins or s in spins]))[:count]


@dataclass(frozen=True, eq=False)
class Problem:
    """`integrals` are in the problem's own orbitals; `spins` are those that may be returned."""

    seed: int
    model: Model
    integrals: tuple[Any, ...]
    spins: tuple[float, ...]
    traits: dict[str, Any]

    def solver(self) -> Any:
        """A wrapped solver with PySCF's defaults, which logs its warnings to `stdout`."""
        from ipt_sparse.pyscf import with_ipt

        kind = self.traits["solver"]
        if kind == "fixed spin":
            stock = fci.addons.fix_spin(
                fci.direct_spin1.FCI(), ss=self.spins[0] * (self.spins[0] + 1)
            )
        else:
            stock = _OwnProduct() if kind == "own product" else getattr(fci, f"direct_{kind}").FCI()
        return with_ipt(stock).set(stdout=io.StringIO())

    def solve(self, solver: Any) -> tuple[Any, Any]:
        """The energies and vectors, after whatever earlier solve the start calls for."""
        rng = np.random.default_rng([2, self.seed])
        start, k = self.traits["start"], self.traits["k"]
        h1, eri, norb, nelec = self.integrals
        ci0 = None
        if start == "more roots":
            ci0 = self._kernel(solver, h1, eri, None, max(1, k // 2))[1]
        elif start == "scan":
            # From one geometry to the next the integrals change, and orbitals change their signs.
            signs = rng.choice([1, 1, 1, -1], norb)
            pairs = np.outer(signs, signs)
            earlier = h1 * (1 + 0.1 * rng.normal() * (1 - np.eye(norb))) * pairs
            weaker = rng.uniform(0.7, 1) * eri * np.multiply.outer(pairs, pairs)
            ci0 = self._kernel(solver, earlier, weaker, None, k)[1]
        elif start == "random":
            shape = [fci.cistring.num_strings(norb, count) for count in nelec]
            ci0 = list(rng.normal(size=(k, *shape)))
        return self._kernel(solver, h1, eri, ci0, k)

    def _kernel(self, solver: Any, h1: Any, eri: Any, ci0: Any, k: int) -> tuple[Any, Any]:
        if self.traits["solver"] == "uhf":
            h1, eri = [h1] * 2, [eri] * 3
        solver.stdout = io.StringIO()
        return solver.kernel(h1, eri, *self.integrals[2:], ci0=ci0, nroots=k)


class _OwnProduct(fci.direct_spin1.FCI):
    """A solver whose Hamiltonian is known only through its products."""

    def contract_2e(self, *args: Any, **kwargs: Any) -> Any:
        return super().contract_2e(*args, **kwargs)


def problem(seed: int) -> Problem:
    hamiltonian, rng = model(seed // SEEDS_PER_MATRIX), np.random.default_rng([1, seed])
    (alpha, beta), shape = hamiltonian.nelec, hamiltonian.h1.shape
    choices = {**hamiltonian.orbitals, "random": np.linalg.qr(rng.normal(size=shape))[0]}
    solvers = RESTRICTED + OTHERS if shape[0] <= _OTHERS_UP_TO else RESTRICTED
    orbitals, solver = str(rng.choice(list(choices))), str(rng.choice(solvers))
    spins: tuple[float, ...] = ()
    if solver == "fixed spin":
        spins = ((alpha - beta) / 2 + int(rng.integers(2)),)
    elif solver == "spin0":
        solver, spins = ("spin0", (0, 2, 4)) if alpha == beta else ("spin1", ())
    traits = {
        "model": hamiltonian.family,
        "n": comb(shape[0], alpha) * comb(shape[0], beta),
        "orbitals": orbitals,
        "solver": solver,
        "start": str(rng.choice(STARTS)),
        "k": int(rng.choice([1, 1, 1, 2, 3, 6])),
    }
    return Problem(seed, hamiltonian, hamiltonian.in_orbitals(choices[orbitals]), spins, traits)


def attempt(seed: int) -> dict[str, Any]:
    """Solve one problem and judge what comes back. The row has its traits too."""
    case = problem(seed)
    solver, report, reason = case.solver(), None, None
    start = time.perf_counter()
    try:
        energies, vectors = case.solve(solver)
    except Exception as error:
        verdict, reason = "crashed", f"{type(error).__name__}: {error}"
    seconds = time.perf_counter() - start
    if reason is None:
        report = solver.ipt_report
        verdict, reason = _judge(case, solver, np.atleast_1d(energies), vectors)
    return {
        **case.traits,
        "verdict": verdict,
        "method": report and report.method,
        "checked": report and report.check,
        "complete": None,
        "products": report and report.matvecs,
        "seconds": seconds,
        "reason": reason,
    }


def _judge(case: Problem, solver: Any, energies: Any, vectors: Any) -> tuple[str, str | None]:
    k, converged = case.traits["k"], np.atleast_1d(solver.converged)
    if len(energies) != k:
        return "silently wrong", f"{len(energies)} roots for nroots = {k}"
    if warning := solver.stdout.getvalue().strip():
        return "honest failure", warning
    vectors = np.reshape(vectors, (k, -1))
    h2e = fci.direct_spin1.absorb_h1e(*case.integrals, 0.5)
    images = np.array([fci.direct_spin1.contract_2e(h2e, c, *case.integrals[2:]) for c in vectors])
    residuals = np.linalg.norm(images - energies[:, None] * vectors, axis=1)
    if not residuals[converged].max(initial=0) <= _RESIDUAL:
        return "silently wrong", f"a converged root has residual {residuals[converged].max():.1e}"
    if not converged.all():
        return "honest failure", f"not converged: residual {residuals.max():.1e}"
    if not np.abs(vectors @ vectors.T - np.eye(k)).max() <= _RESIDUAL:
        return "silently wrong", "the vectors are not orthonormal"
    errors = np.abs(energies - lowest_levels(case.model, k, case.spins))
    if not errors.max() <= _RESIDUAL:
        return "silently wrong", f"root {errors.argmax() + 1} is off by {errors.max():.1e}"
    return "solved", None
