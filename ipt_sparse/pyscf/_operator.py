"""The FCI Hamiltonian as a SciPy operator."""

import inspect
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import fci, scf
from pyscf.fci import addons, direct_nosym, direct_spin1, direct_uhf
from scipy.sparse.linalg import LinearOperator

from ._fci.hamiltonian import Hamiltonian, apply_by_sectors, unpack_if_supported
from ._fci.limits import require_room
from ._generic import exact_blocks
from ._request import Request, refuse_if_too_large

_SYMMETRY_TOLERANCE = 1e-8
_PRODUCT_VECTORS = 2  # which any product takes


def fci_hamiltonian(
    source: Any, eri: Any = None, norb: int | None = None, nelec: Any = None, ecore: float = 0
) -> LinearOperator:
    """The FCI Hamiltonian over all determinants, as a matrix-free operator.

    Parameters
    ----------
    source : SCF, CASCI or array_like
        A mean-field object that has been run, a CASCI or CASSCF object, or the one-electron
        integrals. Unrestricted integrals are (α, β).
    eri : array_like, optional
        With integrals: the two-electron ones in chemists' notation, packed or not. Unrestricted
        ones are (αα, αβ, ββ).
    norb : int, optional
        With integrals: the number of orbitals.
    nelec : int or (int, int), optional
        With integrals: the number of electrons, or of α and β electrons.
    ecore : float
        With integrals: the constant part of the energy.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        It acts on PySCF's CI vectors, flattened, and has ``diagonal()``, ``norb``, ``nelec`` and
        ``ecore``. Its eigenvalues plus ``ecore`` are energies.
    """
    solver = None
    if hasattr(source, "mo_coeff"):
        if not (eri is None and norb is None and nelec is None and ecore == 0):
            raise TypeError("a mean-field or CASCI object brings its own integrals; pass it alone")
        solver, source, eri, norb, nelec, ecore = _integrals_of(source)
    elif eri is None or norb is None or nelec is None:
        raise TypeError(
            "fci_hamiltonian takes a mean-field object, a CASCI object, or (h1, eri, norb, nelec), "
            f"but got a {type(source).__name__} without all of the other three"
        )
    if isinstance(solver, fci.fci_dhf_slow.FCISolver):
        refuse_if_too_large(solver, norb, nelec, _PRODUCT_VECTORS)
        return _PlainHamiltonian(
            solver, Request(h1e=source, eri=eri, norb=norb, nelec=nelec), ecore
        )
    request = _checked(source, eri, norb, nelec)
    require_room(request.norb, request.nelec, _PRODUCT_VECTORS)
    if request.h1e.ndim == 3:
        return _PlainHamiltonian(direct_uhf.FCISolver(), request, ecore)
    h2e = None
    if _has_real_orbitals(request):
        h2e = direct_spin1.absorb_h1e(request.h1e, request.eri, norb, request.nelec, 0.5)
        h2e = unpack_if_supported(h2e, norb)
    if h2e is None:
        return _PlainHamiltonian(direct_nosym.FCISolver(), request, ecore)
    return _RestrictedHamiltonian(h2e, request, ecore)


def _integrals_of(method: Any) -> tuple[Any, ...]:
    """`(solver, h1, eri, norb, nelec, ecore)`, exactly as PySCF's own solver would get them."""
    if method.mo_coeff is None:
        raise ValueError(f"this {type(method).__name__} has no orbitals yet; run it first")
    if not isinstance(method, scf.hf.SCF):
        h1, ecore = method.get_h1eff()
        return None, h1, method.get_h2eff(), method.ncas, method.nelecas, ecore
    solver = fci.FCI(method)
    bound = inspect.signature(solver.kernel).parameters
    return solver, *(bound[name].default for name in ("h1e", "eri", "norb", "nelec", "ecore"))


def _checked(h1: Any, eri: Any, norb: Any, nelec: Any) -> Request:
    h1 = np.asarray(h1)
    if not isinstance(norb, Integral) or h1.shape not in ((norb, norb), (2, norb, norb)):
        raise ValueError(f"h1 must be norb x norb, but has shape {h1.shape} for norb = {norb}")
    parts = [np.asarray(part) for part in (eri if h1.ndim == 3 else [eri])]
    pairs = len(h1.T) * (len(h1.T) + 1) // 2
    sizes = (len(h1.T) ** 4, pairs**2, pairs * (pairs + 1) // 2)
    if len(parts) != 2 * h1.ndim - 3 or any(part.size not in sizes for part in parts):
        raise ValueError(
            f"eri must have {sizes[0]}, {sizes[1]} or {sizes[2]} elements for {norb} orbitals, "
            "and be (αα, αβ, ββ) if h1 is (α, β)"
        )
    if not all(np.isfinite(array).all() for array in (h1, *parts)):
        raise ValueError("the integrals contain NaN or infinity")
    counts = tuple(addons._unpack_nelec(nelec))
    if not all(isinstance(n, Integral) and 0 <= int(n) <= int(norb) for n in counts):
        raise ValueError(f"cannot put {nelec} electrons in {norb} orbitals")
    dtype = np.result_type(float, h1, *parts)
    parts = [np.array(part, dtype) for part in parts]
    eri = parts if h1.ndim == 3 else parts[0]
    return Request(h1e=h1.astype(dtype), eri=eri, norb=int(norb), nelec=tuple(map(int, counts)))


def _has_real_orbitals(request: Request) -> bool:
    """Whether swapping the two orbitals of a pair changes no integral."""
    arrays = [request.h1e]
    if request.eri.size == request.norb**4:
        arrays.append(request.eri.reshape((request.norb,) * 4))
    return request.h1e.dtype == float and all(
        np.abs(a - a.swapaxes(0, 1)).max() <= _SYMMETRY_TOLERANCE * np.abs(a).max() for a in arrays
    )


class _FCIHamiltonian(LinearOperator):
    order = "F"

    def __init__(self, request: Request, ecore: float, size: int) -> None:
        super().__init__(np.result_type(request.h1e[0], request.eri[0]), (size, size))
        self.norb, self.nelec, self.ecore = request.norb, request.nelec, float(ecore)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(vector) and self.dtype.kind != "c":
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        return np.asarray(self._product(np.ascontiguousarray(vector, self.dtype).ravel())).ravel()

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        return np.array([self._matvec(vector) for vector in np.asarray(block).T]).T

    def _adjoint(self) -> LinearOperator:
        return self


class _RestrictedHamiltonian(_FCIHamiltonian):
    def __init__(self, h2e: np.ndarray, request: Request, ecore: float) -> None:
        self._build(h2e, request.nelec)
        super().__init__(request, ecore, self._hamiltonian.size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Tables suit the release and the kernels that made them, so only the integrals are taken.
        self.__dict__.update(state)
        self.__dict__.pop("matmat_single", None)
        self._build(self._hamiltonian.h2e, self.nelec)

    def _build(self, h2e: np.ndarray, nelec: tuple[int, int]) -> None:
        self._hamiltonian = hamiltonian = Hamiltonian(h2e, nelec)
        self._sectors = hamiltonian.sectors()
        self._places = [np.argsort(spin.address) for spin in (hamiltonian.alpha, hamiltonian.beta)]
        if hamiltonian.compiled:
            self.matmat_single = self._matmat_single

    def _product(self, vector: np.ndarray) -> np.ndarray:
        if self._hamiltonian.compiled:
            return apply_by_sectors(self._sectors, vector, float)
        return self._hamiltonian.plain_product(vector)

    def _matmat_single(self, block: np.ndarray) -> np.ndarray:
        return np.array([apply_by_sectors(self._sectors, x, np.float32) for x in block.T]).T

    def diagonal(self) -> np.ndarray:
        """The energy of each determinant, without `ecore`."""
        of_alpha, of_beta = self._hamiltonian.diagonal_factors
        return (of_alpha[self._places[0]] @ of_beta[self._places[1]].T).ravel()

    def submatrix(self, rows: np.ndarray) -> np.ndarray:
        """The exact dense block on these determinants, at the cost of no product."""
        i, j = np.divmod(rows, len(self._places[1]))
        return self._hamiltonian.between(self._places[0][i], self._places[1][j])


class _PlainHamiltonian(_FCIHamiltonian):
    def __init__(self, solver: Any, request: Request, ecore: float) -> None:
        integrals = (request.h1e, request.eri, request.norb, request.nelec)
        self._hdiag = np.real(solver.make_hdiag(*integrals)).ravel()
        super().__init__(request, ecore, len(self._hdiag))
        self._solver, self._h2e = solver, solver.absorb_h1e(*integrals, 0.5)
        request.h2e = self._h2e
        self.submatrix = exact_blocks(solver, request, self._hdiag)

    def _product(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.contract_2e(self._h2e, vector, self.norb, self.nelec)

    def diagonal(self) -> np.ndarray:
        """The energy of each determinant, without `ecore`."""
        return self._hdiag.copy()
