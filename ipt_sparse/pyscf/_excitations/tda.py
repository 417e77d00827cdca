"""The Tamm-Dancoff approximation, from Hartree-Fock or Kohn-Sham orbitals."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.tdscf import rhf, uhf

from ..._services import Root
from .._amplitudes import Amplitudes, selection
from .._mixin import IPTMixin
from .roots import Part, RootFinder, lowest, remeasured, root_count

# Cutting a mixture of a threefold level to one irrep can raise its residual by √3.
_MARGIN_WITH_SYMMETRY = 0.5
_FOREIGN = 1e-7  # the amplitude from which PySCF finds a state to have no irrep


class IPTTDA(IPTMixin):
    _keys = {"ipt_verify"}

    ipt_verify = True

    def kernel(self, x0: Any = None, nstates: int | None = None) -> tuple[np.ndarray, list[Any]]:
        """The lowest excitation energies and their amplitudes; `x0` only helps to find them."""
        self.nstates: int = root_count(self.nstates if nstates is None else nstates, "nstates")
        if self._scf.mo_energy is None:
            self._scf.run()
        self.check_sanity()
        self.dump_flags()
        operator, symmetric = self._ipt_operator(), bool(self.mol.symmetry)
        margin = _MARGIN_WITH_SYMMETRY if symmetric else 1
        least = self.positive_eig_threshold
        finder = RootFinder(self, self.conv_tol, margin, True, lambda value: value.real > least)
        parts = [Part(finder, operator, operator.start(x0, "x0"))]
        roots = lowest(parts, self.nstates)
        if symmetric and self.wfnsym is None:
            roots = _in_one_irrep(roots, self._ipt_irreps())
        self.converged, self.e, vectors = finder.conclude(parts, roots)
        self.xy = [self._ipt_xy(vector) for vector in vectors]
        if self.chkfile:
            lib.chkfile.save(self.chkfile, "tddft/e", self.e)
            lib.chkfile.save(self.chkfile, "tddft/xy", self.xy)
        self._finalize()
        return self.e, self.xy

    def _ipt_operator(self) -> Amplitudes:
        product, diagonal = self.gen_vind(self._scf)
        dtype = np.result_type(self._scf.mo_coeff[0])
        # PySCF zeroes what `wfnsym` forbids, which would leave roots at zero.
        allowed = diagonal != 0 if self.wfnsym is not None and self.mol.symmetry else None
        basis = None if allowed is None else selection(allowed)
        operator = Amplitudes("TDA", product, diagonal, dtype, basis)
        if not operator.shape[0]:
            raise ValueError(
                f"these orbitals have no single excitation with wfnsym = {self.wfnsym}; "
                "use a larger basis, or freeze fewer"
            )
        return operator

    def _ipt_irreps(self) -> np.ndarray:
        if isinstance(self, uhf.TDA):
            return np.append(*uhf._get_x_sym_table(self))
        return rhf._get_x_sym_table(self).ravel()

    def _ipt_xy(self, vector: np.ndarray) -> tuple[Any, Any]:
        occupations, active = self._scf.mo_occ, self.get_frozen_mask()
        if not isinstance(self, uhf.TDA):
            return vector.reshape(_shape(occupations[active])) * 0.5**0.5, 0
        alpha, beta = (_shape(occupations[spin][active[spin]]) for spin in (0, 1))
        of_alpha, of_beta = np.split(vector, [alpha[0] * alpha[1]])
        return (of_alpha.reshape(alpha), of_beta.reshape(beta)), (0, 0)


def _shape(occupations: np.ndarray) -> tuple[int, int]:
    occupied = int(np.count_nonzero(occupations))
    return occupied, len(occupations) - occupied


def _in_one_irrep(roots: list[Root], irreps: np.ndarray) -> list[Root]:
    """PySCF's states have one irrep each, but degenerate ones come mixed from the eigensolver."""
    pure: list[Root] = []
    for root in roots:
        own = irreps == np.bincount(irreps, abs(root.vector) ** 2).argmax()
        if abs(root.vector[~own]).max(initial=0) > _FOREIGN:
            vector = root.vector
            for earlier in pure:
                vector = vector - earlier.vector * np.vdot(earlier.vector, vector)
            vector = vector * (irreps == np.bincount(irreps, abs(vector) ** 2).argmax())
            root = remeasured(root, vector)
        pure.append(root)
    return pure
