"""The mixin that puts IPT in the place of Davidson's method in a PySCF FCI solver."""

from functools import cache, wraps
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, lib
from pyscf.lib import logger

from . import _distributed, _request
from ._compiled import CompiledMethods
from ._fci.eigensolver import Eigensolver
from ._fci.quantum_numbers import IMPURITY
from ._fci.roots import Aim
from ._fci.strings import MAX_ORBITALS, diagonal_factors, strings_for
from ._fci.threads import solver_threads
from ._mixin import IPTMixin
from ._report import ENERGY_MARGIN, logged_report, sweep_listener
from ._request import Request
from ._solve import Solve


class IPTSolver(CompiledMethods, IPTMixin):
    """PySCF's `kernel` runs unchanged, and hands over at `eig`."""

    _keys = {"comm", "ipt_gather", "ipt_chkfile", "ipt_chk_seconds"}

    ci: Any
    ipt_gather = True
    ipt_chkfile: Any = None
    ipt_chk_seconds = 600.0
    _ipt_request: Request | None = None

    def undo_ipt(self) -> Any:
        """A copy of this solver that uses Davidson's method again."""
        plain = super().undo_ipt()
        for name in IPTSolver._keys:
            vars(plain).pop(name, None)
        if "_base_class" in vars(plain) and issubclass(plain._base_class, IPTSolver):
            plain._base_class = lib.drop_class(plain._base_class, IPTSolver)
        if "fcisolvers" in vars(plain):
            plain.fcisolvers = [
                member.undo_ipt() if isinstance(member, IPTSolver) else member
                for member in plain.fcisolvers
            ]
        return plain

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        if self.comm is not None:
            return _distributed.kernel(self, super().kernel, args, kwargs)
        request = Request(own_product=kwargs.get("hop") is not None, ecore=kwargs.get("ecore", 0))
        ci0 = args[4] if len(args) > 4 else kwargs.get("ci0")
        request.resume, request.last_roots = _request.checkpoint_in(ci0), _request.as_list(self.ci)
        if not request.resume:
            request.ci0 = ci0
        elif len(args) > 4:
            args = (*args[:4], None, *args[5:])
        else:
            kwargs["ci0"] = None
        given = _request.arguments_of(super().kernel, args, kwargs)
        norb, nelec = (
            args[place] if len(args) > place else given.get(name)
            for place, name in ((2, "norb"), (3, "nelec"))
        )
        if norb is not None and nelec is not None:  # PySCF's diagonal, and the roots
            nroots = given.get("nroots") or self.nroots
            _request.refuse_if_too_large(self, norb, nelec, 1 + nroots)
        # PySCF would diagonalise a block of pspace_size determinants and then discard it.
        settings = {"_ipt_request": request, "pspace_size": 0}
        if request.resume:
            settings["wfnsym"] = _request.resumed_irrep(self, request, self.wfnsym)
        with lib.temporary_env(self, **settings), solver_threads(self.threads):
            energies, vectors = super().kernel(*args, **kwargs)
        if isinstance(self, fci.SelectedCI):
            self.ci = vectors  # as the other solvers do; the next warm start is compared with it
        if norb is None or nelec is None:
            norb, nelec = request.norb, request.nelec
        self._ipt_warn_of_penalty(request, vectors, norb, nelec)
        return energies, vectors

    @property
    def guess_wfnsym(self) -> Any:
        """CASCI shows `ci0` to this method, if the solver has one, and that may be a path."""
        stock = super().guess_wfnsym

        @wraps(stock)
        def guess(norb: int, nelec: Any, fcivec: Any = None, *args: Any, **kwargs: Any) -> Any:
            if _request.checkpoint_in(fcivec):
                return None  # `kernel` reads it, on the one rank that is sure to have the file
            return stock(norb, nelec, fcivec, *args, **kwargs)

        return guess

    def _ipt_warn_of_penalty(self, request: Request, vectors: Any, norb: int, nelec: Any) -> None:
        if not request.may_have_penalty:
            return
        nelec = _request.electrons(self, nelec)
        penalty = _request.spin_penalty(self, nelec)
        if penalty is None or not penalty.shift:
            return
        spins = np.array([self._ipt_spin(ci, norb, nelec) for ci in _request.as_list(vectors)])
        if (abs(spins - penalty.target) > IMPURITY).any():
            request.log.warn(
                "fix_spin asks for S^2 = %g, but the roots have %s. The energies of those with "
                "another spin include the penalty. If %s electrons have enough states of that "
                "spin, a larger shift may help.",
                *(penalty.target, spins.round(3) + 0, nelec),
            )

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Any:
        h2e = super().absorb_h1e(h1e, eri, norb, nelec, fac)
        if request := self._ipt_request:
            request.h1e, request.eri, request.h2e = h1e, eri, h2e
            request.norb, request.nelec = int(norb), _request.electrons(self, nelec)
        return h2e

    def make_precond(self, hdiag: Any, *args: Any, **kwargs: Any) -> Any:
        if self._ipt_request:
            self._ipt_request.hdiag = hdiag
        return super().make_precond(hdiag, *args, **kwargs)

    def make_hdiag(self, *args: Any, **kwargs: Any) -> Any:
        hdiag = self._ipt_hdiag(*args, **kwargs)
        if self._ipt_request:
            self._ipt_request.hdiag = hdiag
        return hdiag

    def _ipt_hdiag(self, *args: Any, **kwargs: Any) -> Any:
        """Within `kernel`, by one matrix product: PySCF's loop takes longer than a sweep."""
        stock = _request.is_stock(self, "make_hdiag", _request.RESTRICTED)
        if not (self._ipt_request and stock and len(args) == 4):
            return super().make_hdiag(*args, **kwargs)
        h1e, eri, norb, nelec = args
        compressed = kwargs.get("compress") and _request.uses_point_group(self)
        if compressed or not (0 < norb <= MAX_ORBITALS and h1e.dtype == eri.dtype == float):
            return super().make_hdiag(*args, **kwargs)
        eri = ao2mo.restore(1, eri, norb)
        strings = (strings_for((0,) * norb, count) for count in _request.electrons(self, nelec))
        of_alpha, of_beta = diagonal_factors(h1e, eri, *strings)
        return (of_alpha @ of_beta.T).ravel()

    def _ipt_guess_matters(self) -> bool:
        """A subclass's own initial guess is taken as a wish for those states."""
        definitions = [vars(cls).get("get_init_guess") for cls in type(self).__mro__]
        return "get_init_guess" in vars(self) or any(
            f and not f.__module__.startswith("pyscf.fci.") for f in definitions
        )

    def eig(self, op: Any, x0: Any = None, precond: Any = None, **kwargs: Any) -> Any:
        if isinstance(op, np.ndarray):
            return super().eig(op, x0, precond, **kwargs)
        nroots, start = kwargs.get("nroots", 1), cache(lambda: _flat_vectors(x0))
        request = self._ipt_request or Request(ci0=start(), last_roots=_request.as_list(self.ci))
        eigensolver, threshold = self._ipt_eigensolver(kwargs, request)
        if request.log is None:  # selected CI comes here many times in one call of `kernel`
            self._ipt_read_start(request, nroots)
        request.log = eigensolver.log
        solve = Solve(self, request, eigensolver, nroots, start)
        found = solve.roots(op, precond)
        roots, self._ipt_irreps = found.roots, found.irreps
        request.aim = Aim.EXCITED if found.check == "followed" else Aim.LOWEST
        request.may_have_penalty = not found.has_spin
        residuals = np.array([root.residual for root in roots]) + found.leak
        converged = (residuals <= threshold) & (found.check != "unfinished")
        converged &= [root.value <= found.missed_under for root in roots]
        self.converged = bool(converged[0]) if nroots == 1 else converged
        log, costs, max_cycle = eigensolver.log, eigensolver.costs, eigensolver.max_cycle
        self.ipt_report = logged_report(
            log, costs, max_cycle, found.product, found.sectors, residuals, found.check
        )
        vectors = [solve.vector(root) for root in roots]
        values = np.array([root.value for root in roots])
        return (values[0], vectors[0]) if nroots == 1 else (values, vectors)

    def _ipt_read_start(self, request: Request, nroots: int) -> None:
        """A start that continues the last solve has its aim: the lowest roots, or excited ones."""
        guesses = _request.given_vectors(self, request.ci0)
        if callable(request.ci0) or (not guesses and self._ipt_guess_matters()):
            request.warm, request.aim = True, Aim.UNKNOWN
        elif guesses:
            request.warm = True
            if len(guesses) < nroots:
                request.aim = Aim.LOWEST
            elif not _request.continues(guesses, request.last_roots[:nroots], request.distribution):
                request.aim = Aim.UNKNOWN
            elif self.ipt_report and self.ipt_report.check == "followed":
                request.aim = Aim.EXCITED
            else:
                request.continued = True

    def _ipt_eigensolver(self, kwargs: Any, request: Request) -> tuple[Eigensolver, float]:
        """The settings, and the residual up to which PySCF calls a root converged."""
        threshold = kwargs.get("tol", self.conv_tol) ** 0.5
        goal = ENERGY_MARGIN * threshold
        if kwargs.get("tol_residual") is not None:
            goal = threshold = min(threshold, kwargs["tol_residual"])
        log = logger.new_logger(self, kwargs.get("verbose"))
        if kwargs.get("pick") is not None:
            log.warn("IPT does not use pick; to follow an excited state, pass it as ci0")
        eigensolver = Eigensolver(
            tol=max(goal, np.finfo(float).tiny),
            max_cycle=max(1, int(kwargs.get("max_cycle", self.max_cycle))),
            max_bytes=1e6 * kwargs.get("max_memory", self.max_memory),
            log=log,
            on_sweep=sweep_listener(log, kwargs.get("callback")),
            distribution=request.distribution,
        )
        return eigensolver, threshold


def _flat_vectors(x0: Any) -> list[np.ndarray]:
    x0 = x0() if callable(x0) else x0
    return [x0] if isinstance(x0, np.ndarray) and x0.ndim == 1 else [x.ravel() for x in x0]
