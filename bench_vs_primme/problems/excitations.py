"""TDA, CISD and EOM-CCSD of small molecules, and their roots by dense diagonalisation."""

from __future__ import annotations

from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import cc, ci, gto, scf, tdscf
from pyscf.cc import eom_rccsd, eom_uccsd
from pyscf.data.elements import chemcore

from .molecules import System, chain, diatomic, ring
from .products import FORMALDEHYDE
from .synthetic import WATER

RESTRICTED = ("TDA", "TDA triplet", "CISD", "EOM-IP", "EOM-EA", "EOM-EE", "EOM-EE triplet")
UNRESTRICTED = ("TDA", "CISD", "EOM-IP", "EOM-EA", "EOM-EE")
_EOM = {
    "EOM-IP": (eom_rccsd.EOMIP, eom_uccsd.EOMIP),
    "EOM-EA": (eom_rccsd.EOMEA, eom_uccsd.EOMEA),
    "EOM-EE": (eom_rccsd.EOMEESinglet, eom_uccsd.EOMEESpinKeep),
    "EOM-EE triplet": (eom_rccsd.EOMEETriplet, None),
    "EOM-SF": (eom_rccsd.EOMEESpinFlip, eom_uccsd.EOMEESpinFlip),
    "EOM-EE all": (eom_rccsd.EOMEE, eom_uccsd.EOMEE),
}
_TDA_BASIS = "cc-pvdz"  # its matrix is so much smaller than those with double excitations
_COMPLEX_FROM = 1e-3  # the imaginary part from which PySCF leaves a root out

# The bases keep the matrices with double excitations under a thousand rows.
MOLECULES = (
    System("water", WATER, basis="6-31g"),
    System("formaldehyde", FORMALDEHYDE),
    System(
        "ethylene",
        "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; "
        "H 0 0.923 -1.238; H 0 -0.923 -1.238",
    ),
    System("acetylene", "C 0 0 0.601; C 0 0 -0.601; H 0 0 1.663; H 0 0 -1.663"),
    System("HCN", "H 0 0 -1.066; C 0 0 0; N 0 0 1.153"),
    System("CO2", "C 0 0 0; O 0 0 1.162; O 0 0 -1.162"),
    System("ozone", "O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67"),
    System("HNO", "N 0 0 0; O 0 0 1.212; H 0 1.008 -0.339"),
    System("H2O2", "O 0 0.738 0; O 0 -0.738 0; H 0.819 0.817 0.475; H -0.819 -0.817 0.475"),
    System("methane", "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63"),
    System("ammonia", ring("N", 3, 0.94, 0.38)),
    System("BeH2", "Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", basis="6-31g"),
    System("neon", "Ne 0 0 0", basis="6-31g"),
    diatomic("N", "N", 1.098),
    diatomic("C", "O", 1.128),
    diatomic("H", "F", 0.917, basis="6-31g"),
    diatomic("B", "H", 1.232, basis="6-31g"),
    diatomic("Li", "F", 1.564),
    chain(8, 1.2),
    System("NH2", "N 0 0 0; H 0 0.80 0.63; H 0 -0.80 0.63", spin=1, basis="6-31g"),
    System("CH3", ring("C", 3, 1.08), spin=1),
    System("HCO", "C 0 0 0; O 0 0 1.175; H 0 0.92 -0.63", spin=1),
    diatomic("O", "O", 1.208, spin=2),
    diatomic("O", "H", 0.97, spin=1, basis="6-31g"),
)


def kinds(system: System) -> tuple[str, ...]:
    return UNRESTRICTED if system.spin else RESTRICTED


@lru_cache(maxsize=4)
def hartree_fock(system: System, basis: str) -> Any:
    """Unrestricted for an open shell. PySCF is not told of the point group."""
    mol = gto.M(atom=system.atoms, basis=basis, spin=system.spin, verbose=0)
    return scf.HF(mol).run(conv_tol=1e-11, chkfile=None)


@lru_cache(maxsize=2)
def _coupled_cluster(system: System) -> Any:
    mf = hartree_fock(system, system.basis)
    return cc.CCSD(mf, frozen=chemcore(mf.mol)).run()


def method(system: System, kind: str, tda_basis: str = _TDA_BASIS) -> Any:
    """A new stock object with PySCF's defaults. The correlated methods freeze the core."""
    if kind.startswith("TDA"):
        stock = tdscf.TDA(hartree_fock(system, tda_basis))
        return stock.set(singlet=False) if "triplet" in kind else stock
    if kind == "CISD":
        mf = hartree_fock(system, system.basis)
        return ci.CISD(mf, frozen=chemcore(mf.mol))
    return _EOM[kind][bool(system.spin)](_coupled_cluster(system))


def solve(solver: Any, nroots: int) -> np.ndarray:
    """The energies from `kernel`, which each family asks for its number of roots differently."""
    if isinstance(solver, eom_rccsd.EOM):
        return np.atleast_1d(solver.kernel(nroots)[0])
    return np.atleast_1d(solver.set(nroots=nroots).kernel()[0])


def count_products(solver: Any) -> SimpleNamespace:
    """From now on, the result's `count` is of the vectors that the solver's product is given."""
    counter = SimpleNamespace(count=0)

    def counting(product: Any, size: Any) -> Any:
        def counted(vectors: Any, *args: Any) -> Any:
            counter.count += size(vectors)
            return product(vectors, *args)

        return counted

    if isinstance(solver, tdscf.rhf.TDBase):
        product, diagonal = solver.gen_vind()
        solver.gen_vind = lambda mf=None: (counting(product, len), diagonal)
    else:
        name = "matvec" if isinstance(solver, eom_rccsd.EOM) else "contract"
        setattr(solver, name, counting(getattr(solver, name), lambda vector: 1))
    return counter


def dense_roots(stock: Any) -> np.ndarray:
    """All energies that PySCF would accept as roots, by LAPACK from its product on unit vectors."""
    if isinstance(stock, tdscf.rhf.TDBase):
        values = np.linalg.eigvalsh(tda_matrix(stock))
        return values[values > stock.positive_eig_threshold]
    matrix = eom_matrix(stock) if isinstance(stock, eom_rccsd.EOM) else cisd_matrix(stock)
    values = np.linalg.eigvals(matrix)
    return np.sort(values[abs(values.imag) < _COMPLEX_FROM].real)


def tda_matrix(stock: Any) -> np.ndarray:
    """From PySCF's integrals, without its product."""
    blocks = stock.get_ab()[0]
    if isinstance(blocks, np.ndarray):
        return _flat(blocks)
    same, mixed, other = map(_flat, blocks)
    return np.block([[same, mixed], [mixed.T, other]])


def _flat(block: np.ndarray) -> np.ndarray:
    return block.reshape(block.shape[0] * block.shape[1], -1)


def eom_matrix(stock: Any) -> np.ndarray:
    """Without the amplitudes that the product never fills, which stand for no state."""
    product, diagonal = stock.gen_matvec()
    matrix = np.array(product(np.eye(diagonal.size))).T
    filled = abs(matrix).max(axis=1) > 1e-12
    return matrix[np.ix_(filled, filled)]


def cisd_matrix(stock: Any) -> np.ndarray:
    """On one of each two equal amplitudes, if they are restricted."""
    eris, places = stock.ao2mo(), np.arange(stock.vector_size())
    twins = places
    if isinstance(stock, ci.cisd.RCISD):
        reference, singles, doubles = stock.cisdvec_to_amplitudes(places)
        twins = stock.amplitudes_to_cisdvec(reference, singles, doubles.transpose(1, 0, 3, 2))
    kept = places[places <= twins]
    units = (1.0 * ((places == place) | (twins == place)) for place in kept)
    return np.array([stock.contract(unit, eris)[kept] for unit in units]).T
