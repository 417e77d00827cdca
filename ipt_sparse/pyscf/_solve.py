"""One call of a solver's `eig`: which spaces are searched, and for which quantum numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, lib
from pyscf.fci import direct_spin1_cyl_sym

from . import _request
from ._casscf import is_intermediate_step
from ._fci.checkpoint import Checkpoint, Problem, read
from ._fci.eigensolver import Eigensolver, Root, ascending
from ._fci.hamiltonian import Hamiltonian, unpack_if_supported
from ._fci.orbitals import better_orbitals
from ._fci.quantum_numbers import QuantumNumber, axial_momentum, requested_spin, total_spin
from ._fci.roots import Aim, RootSearch
from ._fci.strings import MAX_ORBITALS, determinant_count
from ._fci.symmetry import harmless_integral, leak_bound
from ._generic import plain_operator
from ._request import Request

_UNSPLIT_UP_TO = 100  # determinants, which LAPACK solves sooner than their symmetry is found
_CANONICAL_UP_TO = 1000  # determinants, whose sectors LAPACK or a model block soon solves
_LEAK_SHARE = 0.1  # of the tolerance, for what broken symmetry adds to a residual


@dataclass
class Solve:
    """`start()` gives PySCF's start vectors, which mean something only if the request is warm.

    Attributes
    ----------
    leak
        A bound on the norm of the part of H that the sectors leave out.
    has_spin
        Whether the roots were chosen for the spin that a penalty asks for.
    """

    solver: Any
    request: Request
    eigensolver: Eigensolver
    nroots: int
    start: Callable[[], list[np.ndarray]]
    product: str = "pyscf"
    sectors: int = 1
    leak: float = 0.0
    irreps: tuple[int, ...] = ()
    has_spin: bool = False
    check: str = "unfinished"
    missed_under: float = np.inf
    checkpoint: Checkpoint | None = None

    def roots(self, product: Any, precond: Any) -> list[Root]:
        solver, request = self.solver, self.request
        if _request.has_stock_product(solver) and not request.own_product:
            h2e = unpack_if_supported(request.h2e, request.norb)
            if h2e is not None and _request.is_stock(solver, "absorb_h1e", _request.RESTRICTED):
                return self._by_own_product(h2e)
        if request.holder.team is not None:
            raise ValueError("comm= needs real integrals with (pq|rs) = (rs|pq)")
        if request.resume or solver.ipt_chkfile:
            raise TypeError(
                "checkpoints need direct_spin1, direct_spin0 or their _symm versions, with PySCF's "
                f"own product, real integrals and up to {MAX_ORBITALS} orbitals"
            )
        space = plain_operator(solver, request, product, precond, self.start()[0])
        too_wide = _request.is_linear(solver) and request.norb > MAX_ORBITALS
        if too_wide or isinstance(solver, direct_spin1_cyl_sym.FCISolver):
            return self._keep_to_start([space])  # only the start keeps these to their irrep
        return self._find([space], self._momentum())

    def _by_own_product(self, h2e: np.ndarray) -> list[Root]:
        solver, request, given = self.solver, self.request, self.start
        self.start = lambda: [self._full(guess) for guess in given()]
        if request.resume:
            vectors, request.aim = read(request.resume, self._problem(), request.holder)
            request.warm, self.start = True, lambda: vectors
            if request.aim is not Aim.LOWEST and len(vectors) != self.nroots:
                raise ValueError(
                    f"the checkpoint {request.resume} follows {len(vectors)} chosen states, so "
                    f"nroots cannot be {self.nroots}; pass ci0=None to start afresh"
                )
        if solver.ipt_chkfile:
            path, seconds = Path(solver.ipt_chkfile), solver.ipt_chk_seconds
            what = (self._problem(), self.nroots, request.aim, request.ecore)
            self.checkpoint = Checkpoint(path, seconds, *what, request.holder, self.eigensolver.log)
        roots = self._by_sectors(self._hamiltonian(h2e))
        if self.check != "deferred":
            roots = ascending([self.eigensolver.in_double(root) for root in roots])
        if self.checkpoint:
            self.checkpoint.write(roots)
        return roots

    def _problem(self) -> Problem:
        solver, request = self.solver, self.request
        penalty, parity = (
            _request.spin_penalty(solver, request.nelec),
            _request.required_parity(solver),
        )
        wfnsym = solver.wfnsym if _request.uses_point_group(solver) else -1
        h2e, ss = ao2mo.restore(4, request.h2e, request.norb), penalty.target if penalty else -1.0
        return Problem(request.norb, request.nelec, h2e, wfnsym, parity, ss)

    def vector(self, root: Root) -> np.ndarray:
        """A root in the layout of the solver's iteration."""
        vector = root.space.embed(root.vector)
        if self.request.holder.team is not None:
            return vector
        addresses = _request.allowed_determinants(self.solver)
        return vector if addresses is None or len(vector) <= len(addresses) else vector[addresses]

    def _hamiltonian(self, h2e: np.ndarray) -> Hamiltonian:
        """With all the symmetry that can be assumed at a small share of the tolerance."""
        solver, nelec, electrons = self.solver, self.request.nelec, sum(self.request.nelec)
        orbsym = solver.orbsym if _request.uses_point_group(solver) else ()
        penalty, allowance = (
            _request.spin_penalty(solver, nelec),
            _LEAK_SHARE * self.eigensolver.tol,
        )
        build = partial(Hamiltonian, h2e, nelec, orbsym, penalty, holder=self.request.holder)
        if determinant_count(len(h2e), nelec) <= _UNSPLIT_UP_TO:
            return build(find_symmetry=False)
        turn = None if np.any(orbsym) else self._better_orbitals()
        # One integral may take the whole allowance; if too many are that large, each gets a share.
        for negligible in (allowance, harmless_integral(len(h2e), electrons, allowance)):
            hamiltonian = build(negligible, turn=turn)
            irreps, mask = hamiltonian.irreps, hamiltonian.given_mask
            self.leak = leak_bound(hamiltonian.h2e, electrons, irreps, mask)
            if self.leak <= allowance:
                break
        self.eigensolver.tol -= self.leak
        return hamiltonian

    def _better_orbitals(self) -> np.ndarray | None:
        request = self.request
        if determinant_count(request.norb, request.nelec) <= _CANONICAL_UP_TO:
            return None
        eri = ao2mo.restore(1, request.eri, request.norb)
        return request.holder.first(better_orbitals(np.asarray(request.h1e), eri, request.nelec))

    def _by_sectors(self, hamiltonian: Hamiltonian) -> list[Root]:
        solver, numbers = self.solver, self._momentum()
        wfnsym = solver.wfnsym if _request.uses_point_group(solver) else 0
        parity, spin = _request.required_parity(solver), requested_spin(hamiltonian)
        self.irreps = hamiltonian.irreps if hamiltonian.turn is None else ()
        # PySCF's diagonal and ours, which are made after PySCF has measured what memory is left.
        diagonals = 16 * hamiltonian.size
        self.eigensolver.reserved_bytes = diagonals
        self.product = "compiled" if hamiltonian.compiled else "pyscf"
        if spin is not None:
            flip = -1 if spin % 2 else 1
            spaces = hamiltonian.sectors(wfnsym, flip) if parity in (0, flip) else []
            roots = self._with_numbers(spaces, [*numbers, total_spin(spin)])
            if len(roots) >= self.nroots:
                self.has_spin = all(root.residual <= self.eigensolver.tol for root in roots)
                return roots
        return self._find(hamiltonian.sectors(wfnsym, parity), numbers)

    def _find(self, spaces: list[Any], numbers: list[QuantumNumber]) -> list[Root]:
        if not spaces:
            raise lib.exceptions.WfnSymmetryError(
                f"No state has wfnsym {self.solver.wfnsym} and the spin symmetry of this solver"
            )
        if roots := self._with_numbers(spaces, numbers):
            return roots
        names = " and ".join(number.name for number in numbers)
        if self.request.holder.team is not None and not self.request.warm:
            raise RuntimeError(
                f"the roots with {names} lie too high for IPT to find on several ranks; pass "
                "guesses for them as ci0, or use a subgroup such as D2h"
            )
        self.eigensolver.log.warn(
            "The roots with %s lie too high for IPT to be sure of the lowest; following PySCF's "
            "initial guess instead.",
            names,
        )
        return self._keep_to_start(spaces)

    def _with_numbers(self, spaces: list[Any], numbers: list[QuantumNumber]) -> list[Root]:
        if not spaces:
            return []
        # Selected CI calls `eig` for ever larger spaces, each time from the roots of the last.
        warm = self.request.warm or isinstance(self.solver, fci.SelectedCI)
        search = RootSearch(self.eigensolver, spaces, numbers, self.checkpoint)
        guesses = self.start() if warm else []
        roots = search.find(self.nroots, guesses, self.request.aim, self._may_defer)
        self.sectors, self.check, self.missed_under = len(spaces), search.check, search.missed_under
        return roots

    def _may_defer(self, values: np.ndarray) -> bool:
        request = self.request
        return request.continued and is_intermediate_step(self.solver, values + request.ecore)

    def _keep_to_start(self, spaces: list[Any]) -> list[Root]:
        guesses, search = self.start(), RootSearch(self.eigensolver, spaces, [])
        roots = search.keep_to(min(self.nroots, len(guesses)), guesses)
        self.sectors, self.check, self.missed_under = len(spaces), search.check, search.missed_under
        return roots

    def _momentum(self) -> list[QuantumNumber]:
        solver, request = self.solver, self.request
        if not _request.is_linear(solver) or request.h2e is None:
            return []
        h2e = ao2mo.restore(1, request.h2e, request.norb)
        symmetry = (solver.orbsym, solver.wfnsym)
        return [axial_momentum(h2e, request.nelec, *symmetry, self._full, request.holder)]

    def _full(self, vector: np.ndarray) -> np.ndarray:
        return _request.full_vector(self.solver, self.request, vector)
