"""The products that PySCF hands to its own Davidson solvers, in hartree. No matrix is stored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .synthetic import WATER

FORMALDEHYDE = "C 0 0 0; O 0 0 1.205; H 0 0.943 -0.587; H 0 -0.943 -0.587"
NITROGEN = "N 0 0 0; N 0 0 1.098"


class PyscfProduct(LinearOperator):
    """A product of PySCF's with the diagonal that PySCF uses, which may be approximate.

    ``apply`` maps vectors in rows to their products. ``method`` is the object that it came from.
    """

    def __init__(self, method: Any, apply: Callable[[Any], Any], diagonal: np.ndarray) -> None:
        super().__init__(float, (diagonal.size, diagonal.size))
        self.method, self._apply, self._diagonal = method, apply, np.array(diagonal)

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(block):  # PySCF's kernels are real
            imaginary = self._matmat(block.imag) if block.imag.any() else 0
            return self._matmat(block.real) + 1j * imaginary
        # Some kernels are silently wrong on vectors that are not contiguous.
        rows = np.ascontiguousarray(block.T, dtype=float)
        return np.reshape(self._apply(rows), rows.shape).T


def acene(rings: int = 2) -> str:
    """Benzene, naphthalene and so on, as regular hexagons with C–C 1.40 Å and C–H 1.09 Å."""
    half_width = 1.40 * np.sqrt(3) / 2
    atoms = []
    for column in range(-rings, rings + 1):
        x, is_tip = column * half_width, (column + rings) % 2 == 1
        for side in (1, -1):
            atoms.append(f"C {x} {side * (1.40 if is_tip else 0.70)} 0")
            if is_tip:
                atoms.append(f"H {x} {side * 2.49} 0")
            elif abs(column) == rings:
                atoms.append(f"H {x + np.sign(column) * 1.09 * np.sqrt(3) / 2} {side * 1.245} 0")
    return "; ".join(atoms)


def tda(atoms: str = acene(2), basis: str = "6-31g") -> PyscfProduct:
    """Singlet excitations from Hartree-Fock in the Tamm-Dancoff approximation. It is symmetric."""
    from pyscf import tdscf

    method = tdscf.TDA(hartree_fock(atoms, basis))
    return PyscfProduct(method, *method.gen_vind())


def cisd(atoms: str = WATER, basis: str = "cc-pvtz") -> PyscfProduct:
    """CISD, less the Hartree-Fock energy. In PySCF's amplitudes it is not symmetric."""
    from pyscf import ci

    method = ci.CISD(hartree_fock(atoms, basis))
    eris = method.ao2mo()
    diagonal = method.make_diagonal(eris)
    return PyscfProduct(
        method, lambda rows: [method.contract(row, eris) for row in rows], diagonal - diagonal[0]
    )


def eom_ip(atoms: str = FORMALDEHYDE, basis: str = "aug-cc-pvdz") -> PyscfProduct:
    """Ionisation energies by EOM-CCSD. It is not symmetric."""
    from pyscf.cc import eom_rccsd

    method = eom_rccsd.EOMIP(_coupled_cluster(atoms, basis))
    return PyscfProduct(method, *method.gen_matvec())


def eom_ee(atoms: str = FORMALDEHYDE, basis: str = "cc-pvdz") -> PyscfProduct:
    """Singlet excitation energies by EOM-CCSD. It is not symmetric."""
    from pyscf.cc import eom_rccsd

    method = eom_rccsd.EOMEESinglet(_coupled_cluster(atoms, basis))
    return PyscfProduct(method, *method.gen_matvec())


def selected_ci(
    atoms: str = NITROGEN,
    basis: str = "6-31g",
    active: tuple[int, int] = (10, 12),
    cutoff: float = 1e-3,
) -> PyscfProduct:
    """The strings that selected CI ends with, for ``active`` (electrons, orbitals). Symmetric."""
    from pyscf import ao2mo, fci, mcscf

    cas = mcscf.CASCI(hartree_fock(atoms, basis), active[1], active[0])
    h1, eri, size = cas.get_h1eff()[0], cas.get_h2eff(), (cas.ncas, cas.nelecas)
    method = fci.SCI(cas.mol).set(select_cutoff=cutoff, ci_coeff_cutoff=cutoff)
    strings = method.kernel(h1, eri, *size)[1]._strs
    h2 = ao2mo.restore(1, fci.direct_spin1.absorb_h1e(h1, eri, *size, 0.5), cas.ncas)
    links = fci.selected_ci._all_linkstr_index(strings, *size)

    def apply(rows: np.ndarray) -> list[np.ndarray]:
        vectors = (fci.selected_ci._as_SCIvector(row, strings) for row in rows)
        return [np.asarray(method.contract_2e(h2, vector, *size, links)) for vector in vectors]

    return PyscfProduct(method, apply, method.make_hdiag(h1, eri, strings, *size))


def hartree_fock(atoms: str, basis: str) -> Any:
    from pyscf import gto, scf

    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(chkfile=None)


def _coupled_cluster(atoms: str, basis: str) -> Any:
    from pyscf import cc

    return cc.CCSD(hartree_fock(atoms, basis)).run()
