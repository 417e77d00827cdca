"""Any solver's own product, as an operator for the eigensolver."""

from typing import Any

import numpy as np
from pyscf import ao2mo, fci
from pyscf.fci import cistring, direct_nosym, direct_spin1, direct_uhf, fci_dhf_slow

from ._amplitudes import Amplitudes, mirrored_basis
from ._fci.elements import hamiltonian_couplings
from ._fci.strings import MAX_ORBITALS
from ._request import Request, allowed_determinants, is_stock, required_parity, spin_penalty

_SELECTED_WITH_SYMMETRY = (fci.selected_ci_symm.SelectedCI, fci.selected_ci_spin0_symm.SelectedCI)


def plain_operator(
    solver: Any, request: Request, product: Any, precond: Any, guess: np.ndarray
) -> Amplitudes:
    """The operator for one call of the solver's `eig`; `guess` is one of its start vectors."""
    hdiag = request.hdiag
    if hdiag is None or hdiag.size != guess.size:
        hdiag = _diagonal_behind(precond, guess)
    hdiag = np.real(hdiag).ravel()
    known = isinstance(request.h2e, np.ndarray | tuple) and not request.own_product
    dtype = np.result_type(float, guess, request.h2e[0] if known else product(guess))
    basis = _valid_subspace(solver, guess)
    operator = Amplitudes("whole space", lambda rows: [*map(product, rows)], hdiag, dtype, basis)
    if known:
        operator.submatrix = exact_blocks(solver, request, hdiag)
    return operator


def exact_blocks(solver: Any, request: Request, hdiag: np.ndarray) -> Any:
    """A `submatrix` method, if the solver's Hamiltonian is known to be PySCF's own; else None."""
    modules = (direct_spin1, direct_uhf, direct_nosym, fci_dhf_slow)
    stock = all(is_stock(solver, m, modules) for m in ("contract_2e", "absorb_h1e", "make_hdiag"))
    if not stock or spin_penalty(solver, (0, 0)) or request.norb > MAX_ORBITALS:
        return None
    norb, nelec = request.norb, request.nelec
    if isinstance(solver, direct_uhf.FCISolver):
        one_body, two_body = list(request.h1e), [ao2mo.restore(1, g, norb) for g in request.eri]
    elif isinstance(solver, direct_nosym.FCISolver | fci_dhf_slow.FCISolver):
        h2e = request.h2e.reshape((norb,) * 4)
        one_body, two_body = [np.einsum("pqqs->ps", h2e)], [h2e + h2e.transpose(2, 3, 0, 1)]
    else:
        return None
    if isinstance(solver, fci_dhf_slow.FCISolver):
        nelec = (int(np.sum(nelec)), 0)  # spinors are like orbitals that hold only α electrons
    alpha, beta = (cistring.make_strings(range(norb), count) for count in nelec)

    def submatrix(rows: np.ndarray) -> np.ndarray:
        i, j = np.divmod(rows, len(beta))
        return hamiltonian_couplings(one_body, two_body, alpha[i], beta[j]) + np.diag(hdiag[rows])

    return submatrix


def _diagonal_behind(precond: Any, guess: np.ndarray) -> np.ndarray:
    """PySCF's preconditioners divide by the diagonal, less an energy, plus a small shift."""
    if not callable(precond):
        return np.asarray(precond)
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(precond(np.ones(guess.size), 0.0, guess)).ravel()


def _valid_subspace(solver: Any, guess: Any) -> Any:
    """The vectors of the symmetry that the solver assumes but does not enforce, if not all."""
    rows = np.arange(guess.size)
    if isinstance(solver, _SELECTED_WITH_SYMMETRY):
        alpha, beta = (_irreps(strings, solver.orbsym) for strings in guess._strs)
        irreps = (alpha[:, None] ^ beta).ravel()
        rows = np.flatnonzero(irreps == irreps[np.abs(guess).argmax()])
    mirrors = rows
    if required_parity(solver):
        addresses, size = allowed_determinants(solver), round(guess.size**0.5)
        if addresses is None:
            addresses = np.arange(guess.size)
        else:
            size = cistring.num_strings(solver.norb, solver.nelec[0])
        i, j = np.divmod(addresses[rows], size)
        order = np.argsort(addresses)
        mirrors = order[np.searchsorted(addresses, j * size + i, sorter=order)]
        rows, mirrors = rows[rows >= mirrors], mirrors[rows >= mirrors]
    return None if len(rows) == guess.size else mirrored_basis(guess.size, rows, mirrors)


def _irreps(strings: np.ndarray, orbsym: Any) -> np.ndarray:
    occupied = (np.asarray(strings)[:, None] >> np.arange(len(orbsym))) & 1
    return np.bitwise_xor.reduce(occupied * (np.asarray(orbsym) % 10), axis=1)
