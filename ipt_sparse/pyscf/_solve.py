"""One call of a solver's `eig`: which spaces, which quantum numbers, cold or warm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.fci import direct_spin1_cyl_sym

from . import _request
from ._generic import plain_operator
from ._quantum_numbers import QuantumNumber, axial_momentum, requested_spin, total_spin
from ._request import Request
from ._restricted import Hamiltonian, unpack_if_supported
from ._search import Root, Search
from ._strings import MAX_ORBITALS
from ._symmetry import harmless_integral, leak_bound

# A symmetry that is broken by less than this share of the largest integral, as by a loosely
# converged SCF or a rounded geometry, still hides roots from one another.
_NEARLY_SYMMETRIC = 1e-3
_COMPILER_BYTES = 1.3e8  # what importing Numba and loading the kernels takes
_LEAK_SHARE = 0.1  # of the tolerance, for what broken symmetry adds to a residual


@dataclass
class Solve:
    """`start()` gives PySCF's start vectors, which mean something only if the solve is `warm`."""

    solver: Any
    request: Request
    search: Search
    nroots: int
    start: Callable[[], list[np.ndarray]]
    warm: bool
    product: str = "pyscf"
    sectors: int = 1
    leak: float = 0.0
    margin: float = 0.0
    irreps: tuple[int, ...] = ()

    def roots(self, product: Any, precond: Any) -> list[Root]:
        solver, request = self.solver, self.request
        if _request.has_stock_product(solver) and not request.own_product:
            h2e = unpack_if_supported(request.h2e, request.norb)
            if h2e is not None and _request.is_stock(solver, "absorb_h1e", _request.RESTRICTED):
                return self._by_sectors(h2e)
        space = plain_operator(solver, request, product, precond, self.start()[0])
        too_wide = _request.is_linear(solver) and request.norb > MAX_ORBITALS
        if too_wide or isinstance(solver, direct_spin1_cyl_sym.FCISolver):
            return self._follow_any([space])  # only the start keeps these to their irrep
        if space.selected:
            roots = self.search.follow([space], self.start(), self.nroots, [], not self.warm)
            return (
                roots if len(roots) == self.nroots else self.search.lowest([space], self.nroots, [])
            )
        return self._find([space], self._momentum())

    def vector(self, root: Root) -> np.ndarray:
        """A root in the layout of the solver's iteration."""
        vector = root.space.embed(root.vector)
        addresses = _request.allowed_determinants(self.solver)
        return vector if addresses is None or len(vector) <= len(addresses) else vector[addresses]

    def _by_sectors(self, h2e: np.ndarray) -> list[Root]:
        given = self.start
        self.start = lambda: [self._full(guess) for guess in given()]
        allowance = _LEAK_SHARE * self.search.tol
        negligible = harmless_integral(len(h2e), sum(self.request.nelec), allowance)
        rough = _NEARLY_SYMMETRIC * np.abs(h2e).max()
        hamiltonian, self.leak = self._hamiltonian(h2e, rough)
        if self.leak > allowance:
            if not self.warm:
                self._start_from_nearly_symmetric(hamiltonian, rough)
            hamiltonian, self.leak = self._hamiltonian(h2e, negligible)
        self.search.tol -= self.leak
        return self._in(hamiltonian)

    def _start_from_nearly_symmetric(self, hamiltonian: Hamiltonian, rough: float) -> None:
        """Its roots become the start, with those that the broken symmetry may bring lower."""
        tol, self.margin = self.search.tol, min(self.leak, 2 * rough)
        self.search.tol = max(tol, self.margin / 10)
        guesses = [root.space.embed(root.vector) for root in self._in(hamiltonian)]
        self.search.tol, self.margin = tol, 0.0
        self.start, self.warm = lambda: guesses, True

    def _hamiltonian(self, h2e: np.ndarray, negligible: float) -> tuple[Hamiltonian, float]:
        """With the symmetries that only negligible integrals break, and the error this makes."""
        solver, nelec = self.solver, self.request.nelec
        orbsym = solver.orbsym if _request.uses_point_group(solver) else ()
        found = Hamiltonian(h2e, nelec, orbsym, _request.spin_penalty(solver, nelec), negligible)
        return found, leak_bound(h2e, sum(nelec), found.irreps, found.given_mask)

    def _in(self, hamiltonian: Hamiltonian) -> list[Root]:
        solver, numbers = self.solver, self._momentum()
        wfnsym = solver.wfnsym if _request.uses_point_group(solver) else 0
        parity, spin = _request.required_parity(solver), requested_spin(hamiltonian)
        self.irreps = hamiltonian.irreps
        # PySCF's diagonal and ours, which are made after PySCF has measured what memory is left.
        self.search.reserved_bytes = 16 * hamiltonian.size + _COMPILER_BYTES * hamiltonian.compiled
        self.product = "compiled" if hamiltonian.compiled else "pyscf"
        if spin is not None:
            flip = -1 if spin % 2 else 1
            spaces = hamiltonian.sectors(wfnsym, flip) if parity in (0, flip) else []
            roots = self._with_numbers(spaces, [*numbers, total_spin(spin)])
            if len(roots) >= self.nroots:
                return roots
            self.search.log.warn(
                "IPT did not find %d roots with S = %g. Some roots have another spin, and their "
                "energies include the penalty; a larger shift may help.",
                self.nroots,
                spin,
            )
        return self._find(hamiltonian.sectors(wfnsym, parity), numbers)

    def _find(self, spaces: list[Any], numbers: list[QuantumNumber]) -> list[Root]:
        roots = self._with_numbers(spaces, numbers)
        if roots:
            return roots
        if not spaces:
            raise lib.exceptions.WfnSymmetryError(
                f"No state has wfnsym {self.solver.wfnsym} and the spin symmetry of this solver"
            )
        self.search.log.warn(
            "The roots with %s lie too high for IPT to be sure of the lowest; following PySCF's "
            "initial guess instead.",
            numbers[0].name,
        )
        return self._follow_any(spaces)

    def _with_numbers(self, spaces: list[Any], numbers: list[QuantumNumber]) -> list[Root]:
        if not spaces:
            return []
        self.sectors = len(spaces)
        if self.warm:
            roots = self.search.follow(spaces, self.start(), self.nroots, numbers)
            if len(roots) == self.nroots:
                return roots
            self.search.log.info("ci0 does not lead to enough states of the requested symmetry")
        return self.search.lowest(spaces, self.nroots, numbers, self.margin)

    def _follow_any(self, spaces: list[Any]) -> list[Root]:
        guesses = self.start()
        roots = self.search.follow(spaces, guesses, min(self.nroots, len(guesses)), [])
        return roots or self.search.lowest(spaces, self.nroots, [])

    def _momentum(self) -> list[QuantumNumber]:
        solver, request = self.solver, self.request
        if not _request.is_linear(solver) or request.h2e is None:
            return []
        h2e = ao2mo.restore(1, request.h2e, request.norb)
        return [axial_momentum(h2e, request.nelec, solver.orbsym, solver.wfnsym, self._full)]

    def _full(self, vector: np.ndarray) -> np.ndarray:
        return _request.full_vector(self.solver, self.request, vector)
