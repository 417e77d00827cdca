"""Configuration interaction with single and double excitations."""

from typing import Any

import numpy as np
from pyscf.ci import ucisd
from scipy import sparse

from .._amplitudes import Amplitudes, mirrored_basis
from .._mixin import IPTMixin
from .._report import ENERGY_MARGIN
from .roots import Part, RootFinder, lowest, root_count

# A solvent model leaves each of its cycles to a copy of the method, which it keeps under this name.
SOLVENT_COPY = "_basic_scanner"


class IPTCISD(IPTMixin):
    _keys = {"ipt_verify"}

    ipt_verify = True

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        """A subclass's own `kernel` stays, and may never come to `cisd`."""
        self.ipt_report = None
        result = super().kernel(*args, **kwargs)
        if self.ipt_report is None:
            raise TypeError(
                f"IPT did not run: the kernel of this {type(self).__name__} does not call its "
                "cisd method. It has left its own results on the object; use it unwrapped"
            )
        return result

    def undo_ipt(self) -> Any:
        """A copy of this object that uses Davidson's method again."""
        plain = super().undo_ipt()
        if isinstance(copy := vars(plain).get(SOLVENT_COPY), IPTMixin):
            setattr(plain, SOLVENT_COPY, copy.undo_ipt())
        return plain

    def cisd(self, ci0: Any = None, eris: Any = None) -> tuple[Any, Any]:
        """The lowest correlation energies and their vectors; `ci0` only helps to find them."""
        nroots = root_count(self.nroots, "nroots")
        self.e_hf = self.get_e_hf()
        if eris is None:
            eris = self.ao2mo(self.mo_coeff)
        self.check_sanity()
        self.dump_flags()
        operator = self._ipt_operator(eris)
        if ci0 is None:
            ci0 = self.get_init_guess(eris=eris)[1]
        finder = RootFinder(self, max(self.conv_tol, 0) ** 0.5, ENERGY_MARGIN, hermitian=True)
        parts = [Part(finder, operator, operator.start(ci0, "ci0"))]
        results = finder.conclude(parts, lowest(parts, nroots))
        self.converged, self.e_corr, self.ci = (x[0] if nroots == 1 else x for x in results)
        self._finalize()
        return self.e_corr, self.ci

    def _ipt_operator(self, eris: Any) -> Amplitudes:
        diagonal = self.make_diagonal(eris).real
        if isinstance(self, ucisd.UCISD):
            diagonal = diagonal + _virtual_repulsion(eris, self.nocc, self.nmo)
        spin_adapted = () if self._dot is None else _singlets(self.nocc, self.nmo - self.nocc)
        return Amplitudes(
            "CISD",
            lambda vectors: [self.contract(vector, eris) for vector in vectors],
            diagonal - diagonal[0],
            np.result_type(self.mo_coeff[0]),
            *spin_adapted,
        )


def _virtual_repulsion(eris: Any, nocc: Any, nmo: Any) -> Any:
    """(aa|bb) for each double, if the integrals are stored.

    PySCF's unrestricted diagonal leaves it out, which puts doubles even under the reference.
    """
    doubles = []
    for name, spins in (("vvvv", (0, 0)), ("vvVV", (0, 1)), ("VVVV", (1, 1))):
        packed = getattr(eris, name, None)
        if len(getattr(packed, "shape", ())) != 2:
            return 0.0
        rows, columns = (np.cumsum(np.arange(nmo[s] - nocc[s]) + 1) - 1 for s in spins)
        coulomb = np.reshape([packed[row][columns] for row in rows], (len(rows), len(columns)))  # type: ignore[index]
        doubles.append(np.tile(coulomb, (*(nocc[s] for s in spins), 1, 1)))
    singles = [np.zeros((nocc[s], nmo[s] - nocc[s])) for s in (0, 1)]
    return ucisd.amplitudes_to_cisdvec(0, singles, doubles)


def _singlets(nocc: int, nvir: int) -> tuple[Any, Any]:
    """An orthonormal basis of the restricted amplitudes, and their scalar product.

    Doubles obey c[i, j, a, b] = c[j, i, b, a]. Their part that is even in i and j counts once in
    the norm, and the odd part three times. Singles count twice.
    """
    singles = sparse.diags_array(np.append(1.0, np.full(nocc * nvir, 2.0)))
    (even_o, odd_o), (even_v, odd_v) = _pair_bases(nocc), _pair_bases(nvir)
    doubles = sparse.hstack([sparse.kron(even_o, even_v), sparse.kron(odd_o, odd_v) / 3**0.5])
    weights = sparse.kron(even_o @ even_o.T + 3 * odd_o @ odd_o.T, sparse.eye_array(nvir**2))
    return (
        sparse.csr_array(sparse.block_diag([singles.power(-0.5), doubles])),
        sparse.csr_array(sparse.block_diag([singles, weights])),
    )


def _pair_bases(size: int) -> list[Any]:
    """Orthonormal bases of the symmetric and of the antisymmetric matrices, flattened."""
    bases = []
    for sign in (1, -1):
        p, q = np.tril_indices(size, min(sign, 0))
        bases.append(mirrored_basis(size**2, p * size + q, q * size + p, sign))
    return bases
