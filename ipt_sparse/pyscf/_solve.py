"""One call of a solver's `eig`: which spaces are searched, and for which quantum numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, lib
from pyscf.fci import direct_spin1_cyl_sym

from .._services import Root, ascending
from . import _request
from ._casscf import is_intermediate_step
from ._fci.checkpoint import Checkpoint, Problem, read
from ._fci.eigensolver import Eigensolver
from ._fci.hamiltonian import Hamiltonian, unpack_if_supported
from ._fci.orbitals import better_orbitals
from ._fci.quantum_numbers import QuantumNumber, axial_momentum, requested_spin, total_spin
from ._fci.roots import Aim, Found, RootSearch
from ._fci.strings import MAX_ORBITALS, determinant_count
from ._fci.symmetry import harmless_integral, leak_bound
from ._generic import plain_operator
from ._request import Request

_UNSPLIT_UP_TO = 100  # determinants, which LAPACK solves sooner than their symmetry is found
_CANONICAL_UP_TO = 1000  # determinants, whose sectors LAPACK or a model block soon solves
_LEAK_SHARE = 0.1  # of the tolerance, for what broken symmetry adds to a residual


@dataclass(frozen=True)
class Solve:
    """`start()` gives PySCF's start vectors, which mean something only if the request is warm."""

    solver: Any
    request: Request
    eigensolver: Eigensolver
    nroots: int
    start: Callable[[], list[np.ndarray]]
    checkpoint: Checkpoint | None = None

    def roots(self, product: Any, precond: Any) -> Found:
        solver, request = self.solver, self.request
        if _request.has_stock_product(solver) and not request.own_product:
            h2e = unpack_if_supported(request.h2e, request.norb)
            if h2e is not None and _request.is_stock(solver, "absorb_h1e", _request.RESTRICTED):
                return self._by_own_product(h2e)
        if request.distribution.team is not None:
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

    def _by_own_product(self, h2e: np.ndarray) -> Found:
        solver, request, given = self.solver, self.request, self.eigensolver
        resumed = self._resumed() if request.resume else None
        checkpoint = None
        if solver.ipt_chkfile:
            path, seconds = Path(solver.ipt_chkfile), solver.ipt_chk_seconds
            what = (self._problem(), self.nroots, request.aim, request.ecore)
            checkpoint = Checkpoint(path, seconds, *what, request.distribution, given.log)
        hamiltonian, leak = self._hamiltonian(h2e)
        # PySCF's diagonal and ours are made after PySCF has measured what memory is left.
        room = given.max_bytes - 16 * hamiltonian.size
        found = replace(
            self,
            eigensolver=replace(given, tol=given.tol - leak, max_bytes=room),
            start=lambda: resumed or [self._full(guess) for guess in self.start()],
            checkpoint=checkpoint,
        )._by_sectors(hamiltonian)
        if found.check != "deferred":
            found.roots = ascending(given.in_double(root) for root in found.roots)
        if checkpoint:
            checkpoint.write(found.roots)
        found.product, found.leak = "compiled" if hamiltonian.compiled else "pyscf", leak
        found.irreps = hamiltonian.irreps if hamiltonian.turn is None else ()
        return found

    def _resumed(self) -> list[np.ndarray]:
        request = self.request
        assert request.resume
        vectors, request.aim = read(request.resume, self._problem(), request.distribution)
        request.warm = True
        if request.aim is not Aim.LOWEST and len(vectors) != self.nroots:
            raise ValueError(
                f"the checkpoint {request.resume} follows {len(vectors)} chosen states, so "
                f"nroots cannot be {self.nroots}; pass ci0=None to start afresh"
            )
        return vectors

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
        if self.request.distribution.team is not None:
            return vector
        addresses = _request.allowed_determinants(self.solver)
        return vector if addresses is None or len(vector) <= len(addresses) else vector[addresses]

    def _hamiltonian(self, h2e: np.ndarray) -> tuple[Hamiltonian, float]:
        """With all the symmetry that costs a small share of the tolerance; and that cost."""
        solver, nelec, electrons = self.solver, self.request.nelec, sum(self.request.nelec)
        orbsym = solver.orbsym if _request.uses_point_group(solver) else ()
        penalty, allowance = (
            _request.spin_penalty(solver, nelec),
            _LEAK_SHARE * self.eigensolver.tol,
        )
        build = partial(
            Hamiltonian, h2e, nelec, orbsym, penalty, distribution=self.request.distribution
        )
        if determinant_count(len(h2e), nelec) <= _UNSPLIT_UP_TO:
            return build(find_symmetry=False), 0.0
        turn = None if np.any(orbsym) else self._better_orbitals()
        # One integral may take the whole allowance; if too many are that large, each gets a share.
        for negligible in (allowance, harmless_integral(len(h2e), electrons, allowance)):
            hamiltonian = build(negligible, turn=turn)
            irreps, mask = hamiltonian.irreps, hamiltonian.given_mask
            leak = leak_bound(hamiltonian.h2e, electrons, irreps, mask)
            if leak <= allowance:
                break
        return hamiltonian, leak

    def _better_orbitals(self) -> np.ndarray | None:
        request = self.request
        if determinant_count(request.norb, request.nelec) <= _CANONICAL_UP_TO:
            return None
        eri = ao2mo.restore(1, request.eri, request.norb)
        return request.distribution.first(
            better_orbitals(np.asarray(request.h1e), eri, request.nelec)
        )

    def _by_sectors(self, hamiltonian: Hamiltonian) -> Found:
        solver, numbers = self.solver, self._momentum()
        wfnsym = solver.wfnsym if _request.uses_point_group(solver) else 0
        parity, spin = _request.required_parity(solver), requested_spin(hamiltonian)
        if spin is not None:
            flip = -1 if spin % 2 else 1
            spaces = hamiltonian.sectors(wfnsym, flip) if parity in (0, flip) else []
            found = self._search(spaces, [*numbers, total_spin(spin)]) if spaces else None
            if found and len(found.roots) >= self.nroots:
                found.has_spin = all(root.residual <= self.eigensolver.tol for root in found.roots)
                return found
        return self._find(hamiltonian.sectors(wfnsym, parity), numbers)

    def _find(self, spaces: list[Any], numbers: list[QuantumNumber]) -> Found:
        if not spaces:
            raise lib.exceptions.WfnSymmetryError(
                f"No state has wfnsym {self.solver.wfnsym} and the spin symmetry of this solver"
            )
        if (found := self._search(spaces, numbers)).roots:
            return found
        names = " and ".join(number.name for number in numbers)
        if self.request.distribution.team is not None and not self.request.warm:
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

    def _search(self, spaces: list[Any], numbers: list[QuantumNumber]) -> Found:
        # Selected CI calls `eig` for ever larger spaces, each time from the roots of the last.
        warm = self.request.warm or isinstance(self.solver, fci.SelectedCI)
        search = RootSearch(self.eigensolver, self.nroots, spaces, numbers, self.checkpoint)
        return search.find(self.start() if warm else [], self.request.aim, self._may_defer)

    def _may_defer(self, values: np.ndarray) -> bool:
        request = self.request
        return request.continued and is_intermediate_step(self.solver, values + request.ecore)

    def _keep_to_start(self, spaces: list[Any]) -> Found:
        guesses = self.start()
        k = min(self.nroots, len(guesses))
        return RootSearch(self.eigensolver, k, spaces, []).keep_to(guesses)

    def _momentum(self) -> list[QuantumNumber]:
        solver, request = self.solver, self.request
        if not _request.is_linear(solver) or request.h2e is None:
            return []
        h2e = ao2mo.restore(1, request.h2e, request.norb)
        symmetry = (solver.orbsym, solver.wfnsym)
        return [axial_momentum(h2e, request.nelec, *symmetry, self._full, request.distribution)]

    def _full(self, vector: np.ndarray) -> np.ndarray:
        return _request.full_vector(self.solver, self.request, vector)
