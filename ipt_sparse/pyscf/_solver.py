"""The mixin that puts IPT in the place of Davidson's method in a PySCF FCI solver."""

from dataclasses import dataclass
from functools import cache
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.fci import direct_spin1, rdm
from pyscf.lib import logger

from . import _request
from ._request import Request
from ._restricted import (
    Hamiltonian,
    apply_by_sectors,
    diagonal_factors,
    unpack_if_supported,
    worth_compiling,
)
from ._search import Root, Search
from ._solve import Solve
from ._strings import MAX_ORBITALS, determinant_count, strings_for

# An energy's error is about residual² / gap. PySCF also watches the energy change; this margin
# on its default residual does the same job.
_ENERGY_MARGIN = 0.3

_Base: Any = direct_spin1.FCIBase if TYPE_CHECKING else object


@dataclass(frozen=True)
class Report:
    """What the last solve did.

    Attributes
    ----------
    method : str
        What ran, as in `EigResult.method`.
    product : str
        ``"compiled"`` for this package's product, ``"pyscf"`` for the solver's own.
    sectors : int
        The symmetry sectors that the space was split into.
    matvecs, iterations : int
        The products, each within one sector, and the most sweeps that a sector took.
    residual_norms : numpy.ndarray
        Of each root.
    """

    method: str
    product: str
    sectors: int
    matvecs: int
    iterations: int
    residual_norms: np.ndarray


class IPTSolver(_Base):
    """PySCF's `kernel` runs unchanged, and hands over at `eig`."""

    __name_mixin__ = "IPT"
    _keys = {"ipt_report"}

    ipt_report: Report | None = None
    _ipt_request: Request | None = None
    _ipt_irreps: tuple[int, ...] = ()

    def undo_ipt(self) -> Any:
        """A copy of this solver that uses Davidson's method again."""
        plain = lib.view(self, lib.drop_class(type(self), IPTSolver))
        vars(plain).pop("ipt_report", None)
        if "fcisolvers" in vars(plain):
            plain.fcisolvers = [member.undo_ipt() for member in plain.fcisolvers]
        return plain

    def dump_flags(self, verbose: Any = None) -> Any:
        super().dump_flags(verbose)
        logger.new_logger(self, verbose).info("eigensolver = iterative perturbation theory")
        return self

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        ci0 = args[4] if len(args) > 4 else kwargs.get("ci0")
        guesses = 0 if ci0 is None else len(ci0) if isinstance(ci0, list | tuple) else None
        request = Request(guesses, own_product=kwargs.get("hop") is not None)
        # PySCF would diagonalise a block of pspace_size determinants and then discard it.
        with lib.temporary_env(self, _ipt_request=request, pspace_size=0):
            return super().kernel(*args, **kwargs)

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
        integrals = (h1e.diagonal(), np.einsum("pprr->pr", eri), np.einsum("prrp->pr", eri))
        of_alpha, of_beta = diagonal_factors(*integrals, *strings)
        return (of_alpha @ of_beta.T).ravel()

    def get_init_guess(self, *args: Any, **kwargs: Any) -> Any:
        """For a linear molecule PySCF builds its costly guess up front; put that off."""
        request, build = self._ipt_request, super().get_init_guess
        up_front = request and len(args) == 6 and _request.has_stock_product(self)
        if up_front and not self._ipt_guess_matters():
            return lambda: build(*args, **kwargs)
        return build(*args, **kwargs)

    def _ipt_guess_matters(self) -> bool:
        """A subclass's own initial guess is taken as a wish for those states."""
        definitions = [vars(cls).get("get_init_guess") for cls in type(self).__mro__]
        return "get_init_guess" in vars(self) or any(
            f and not f.__module__.startswith(("pyscf.fci.", __name__)) for f in definitions
        )

    def contract_2e(
        self, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, **kwargs: Any
    ) -> Any:
        """The compiled product where it applies: CASSCF calls this between its solves."""
        sectors = self._ipt_sectors(eri, fcivec, norb, nelec, kwargs)
        if sectors is None:
            return super().contract_2e(eri, fcivec, norb, nelec, link_index, **kwargs)
        product = apply_by_sectors(sectors, fcivec, float)
        return product.reshape(fcivec.shape).view(direct_spin1.FCIvector)

    def _ipt_compiles(self, fcivec: Any, norb: int, nelec: Any) -> bool:
        """Whether this is a full real CI vector, large enough for the compiled kernels."""
        real = isinstance(fcivec, np.ndarray) and fcivec.dtype == np.float64
        if not (real and _request.has_stock_product(self) and norb <= MAX_ORBITALS):
            return False
        nelec = _request.electrons(self, nelec)
        return fcivec.size == determinant_count(norb, nelec) and worth_compiling(norb, nelec)

    def make_rdm12(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> Any:
        inherited = super().make_rdm12
        stock = inherited.__module__ in {module.__name__ for module in _request.RESTRICTED}
        if not (stock and self._ipt_compiles(fcivec, norb, nelec)):
            return inherited(fcivec, norb, nelec, link_index, reorder)
        from ._density import excitation_products

        nelec = _request.electrons(self, nelec)
        irreps = self._ipt_irreps if len(self._ipt_irreps) == norb else (0,) * norb
        dm2 = excitation_products(np.asarray(fcivec), nelec, irreps)
        dm1 = np.einsum("pqrr->qp", dm2) / max(sum(nelec), 1)
        return rdm.reorder_rdm(dm1, dm2, inplace=True) if reorder else (dm1, dm2)

    def _ipt_sectors(self, eri: Any, fcivec: Any, norb: int, nelec: Any, kwargs: Any) -> Any:
        if kwargs or not self._ipt_compiles(fcivec, norb, nelec):
            return None
        nelec = _request.electrons(self, nelec)
        h2e, parity = unpack_if_supported(eri, norb), _request.required_parity(self)
        matrix = fcivec.reshape(comb(norb, nelec[0]), -1)
        if h2e is None or (parity and not np.allclose(matrix, matrix.T, rtol=0, atol=1e-14)):
            return None
        if not _request.uses_point_group(self):
            return Hamiltonian(h2e, nelec).sectors(0, parity)
        wfnsym = self.guess_wfnsym(norb, nelec, None, self.orbsym, self.wfnsym)
        return Hamiltonian(h2e, nelec, self.orbsym).sectors(wfnsym, parity)

    def eig(self, op: Any, x0: Any = None, precond: Any = None, **kwargs: Any) -> Any:
        if isinstance(op, np.ndarray):
            return super().eig(op, x0, precond, **kwargs)
        request, nroots = self._ipt_request or Request(), kwargs.get("nroots", 1)
        search, threshold = self._ipt_search(kwargs)
        warm = request.guesses is None or request.guesses >= nroots or self._ipt_guess_matters()
        solve = Solve(self, request, search, nroots, cache(lambda: _flat_vectors(x0)), warm)
        roots = solve.roots(op, precond)
        self._ipt_note(solve, roots, threshold)
        vectors = [solve.vector(root) for root in roots]
        values = np.array([root.value for root in roots])
        return (values[0], vectors[0]) if nroots == 1 else (values, vectors)

    def _ipt_search(self, kwargs: Any) -> tuple[Search, float]:
        """The settings, and the residual up to which PySCF calls a root converged."""
        threshold = kwargs.get("tol", self.conv_tol) ** 0.5
        goal = _ENERGY_MARGIN * threshold
        if kwargs.get("tol_residual") is not None:
            goal = threshold = min(threshold, kwargs["tol_residual"])
        search = Search(
            tol=max(goal, np.finfo(float).tiny),
            max_cycle=max(1, int(kwargs.get("max_cycle", self.max_cycle))),
            max_bytes=1e6 * kwargs.get("max_memory", self.max_memory),
            log=logger.new_logger(self, kwargs.get("verbose")),
        )
        return search, threshold

    def _ipt_note(self, solve: Solve, roots: list[Root], threshold: float) -> None:
        search = solve.search
        residuals = np.array([root.residual for root in roots]) + solve.leak
        converged = residuals <= threshold
        converged &= [root.value - threshold <= search.doubt for root in roots]
        self.converged = bool(converged[0]) if solve.nroots == 1 else converged
        self._ipt_irreps = solve.irreps
        method = "+".join(search.methods)
        self.ipt_report = Report(
            method, solve.product, solve.sectors, search.matvecs, search.iterations, residuals
        )
        search.log.debug("IPT converged = %s, %s", self.converged, self.ipt_report)


def _flat_vectors(x0: Any) -> list[np.ndarray]:
    x0 = x0() if callable(x0) else x0
    return [x0] if isinstance(x0, np.ndarray) and x0.ndim == 1 else [x.ravel() for x in x0]
