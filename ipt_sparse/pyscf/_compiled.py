"""The methods that CASSCF calls between its solves, by the compiled kernels where those apply."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf.fci import direct_spin1

from .._services import has_kernels
from . import _request
from ._distributed import DistributedCI, all_are_calling, parts_of_first, together
from ._fci import density
from ._fci.distribution import ALONE, RowDistribution
from ._fci.hamiltonian import Hamiltonian, apply_by_sectors, unpack_if_supported
from ._fci.strings import MAX_ORBITALS, determinant_count, string_counts

# An orbital optimisation lets rounding errors break a symmetry that it was not told of. Up to this
# share of conv_tol, which is the square of the error in a CI vector, they are dropped.
_NOISE_SHARE = 0.01
_LEAST_NOISE, _MOST_NOISE = 1e-14, 1e-10

_Base: Any = direct_spin1.FCIBase if TYPE_CHECKING else object


class CompiledMethods(_Base):
    """Solvers differ in the further arguments of these methods, so those are passed on as given."""

    comm: Any = None
    _ipt_irreps: tuple[int, ...] = ()

    def contract_2e(
        self, eri: Any, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any
    ) -> Any:
        ordinary = len(args) <= 1 and set(kwargs) <= {"link_index"}
        if not (ordinary and self._ipt_compiles(fcivec, norb, nelec)):
            return super().contract_2e(eri, fcivec, norb, nelec, *args, **kwargs)
        nelec = _request.electrons(self, nelec)
        with self._ipt_distribution([fcivec], norb, nelec, True) as (distribution, (held,)):
            sectors = self._ipt_sectors(distribution.first(eri), fcivec, norb, nelec, distribution)
            if sectors is None:
                return super().contract_2e(eri, fcivec, norb, nelec, *args, **kwargs)
            product = apply_by_sectors(sectors, held, float, self._ipt_noise())
            shape = string_counts(norb, nelec)
            product = distribution.gathered(product.reshape(-1, shape[1]), shape[0])
        return product.reshape(fcivec.shape).view(direct_spin1.FCIvector)

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ipt_density("make_rdm1s", _rdm1s, [fcivec], norb, nelec, args, kwargs)

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ipt_density("make_rdm1", _rdm1, [fcivec], norb, nelec, args, kwargs)

    def make_rdm12s(self, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ipt_density("make_rdm12s", _rdm12s, [fcivec], norb, nelec, args, kwargs)

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ipt_density("make_rdm12", _rdm12, [fcivec], norb, nelec, args, kwargs)

    def trans_rdm12(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any
    ) -> Any:
        return self._ipt_density("trans_rdm12", _rdm12, [cibra, ciket], norb, nelec, args, kwargs)

    def _ipt_density(
        self, name: str, form: Any, states: list[Any], norb: int, nelec: Any, args: Any, kwargs: Any
    ) -> Any:
        inherited = getattr(super(), name)
        stock = inherited.__module__ in {module.__name__ for module in _request.RESTRICTED}
        compiles = stock and all(self._ipt_compiles(state, norb, nelec) for state in states)
        if not (compiles or _distributed_among(states)):
            return inherited(*states, norb, nelec, *args, **kwargs)
        with self._ipt_densities(states, norb, nelec, "12" in name) as densities:
            return form(densities, *args, **kwargs)

    def spin_square(self, fcivec: Any, norb: int, nelec: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(fcivec, DistributedCI):
            return super().spin_square(fcivec, norb, nelec, *args, **kwargs)
        square = self._ipt_spin(fcivec, norb, _request.electrons(self, nelec))
        return square, 2 * (square + 0.25) ** 0.5

    def _ipt_spin(self, fcivec: Any, norb: int, nelec: tuple[int, int]) -> float:
        """⟨S²⟩ of one unit vector, also in a solver whose `spin_square` averages over states."""
        if not isinstance(fcivec, DistributedCI):
            return float(np.vdot(fcivec, self.contract_ss(fcivec, norb, nelec)).real)
        spin = (nelec[0] - nelec[1]) / 2
        with self._ipt_densities([fcivec], norb, nelec, True) as densities:
            return float(spin * (spin + 1) + nelec[1] - np.einsum("pqqp", densities.mixed()))

    @contextmanager
    def _ipt_densities(self, states: list[Any], norb: int, nelec: Any, dear: bool) -> Iterator[Any]:
        irreps = self._ipt_irreps if len(self._ipt_irreps) == norb else (0,) * norb
        nelec = _request.electrons(self, nelec)
        with self._ipt_distribution(states, norb, nelec, dear) as (distribution, held):
            yield density.Densities(held, nelec, irreps, self._ipt_noise(), distribution)

    @contextmanager
    def _ipt_distribution(
        self, states: list[Any], norb: int, nelec: tuple[int, int], dear: bool
    ) -> Iterator[tuple[RowDistribution, list[Any]]]:
        """Who does the work, and this process's part of each state.

        A rank that has whole vectors may call alone, as to print something. So the ranks share such
        work only if it is `dear`, and all of them are sure to come.
        """
        shared = _distributed_among(states)
        if not (shared or (dear and all_are_calling(self.comm))):
            yield ALONE, states
            return
        with together(shared[0].comm if shared else self.comm) as ranks:
            yield ranks, parts_of_first(ranks, states, string_counts(norb, nelec))

    def _ipt_noise(self) -> float:
        return float(np.clip(_NOISE_SHARE * self.conv_tol, _LEAST_NOISE, _MOST_NOISE))

    def _ipt_compiles(self, fcivec: Any, norb: int, nelec: Any) -> bool:
        """Whether this is a full real CI vector, and there are kernels for it."""
        real = isinstance(fcivec, np.ndarray) and fcivec.dtype == np.float64
        if not (real and norb <= MAX_ORBITALS):
            return False
        nelec = _request.electrons(self, nelec)
        whole = fcivec.size == determinant_count(norb, nelec)
        return whole and has_kernels() and _request.has_stock_product(self)

    def _ipt_sectors(
        self, eri: Any, fcivec: Any, norb: int, nelec: Any, distribution: RowDistribution
    ) -> Any:
        h2e, parity = unpack_if_supported(eri, norb), _request.required_parity(self)
        matrix = fcivec.reshape(comb(norb, nelec[0]), -1)
        if h2e is None or (parity and abs(matrix - matrix.T).max() > _LEAST_NOISE):
            return None
        orbsym, wfnsym = (), 0
        if _request.uses_point_group(self):
            orbsym = self.orbsym
            wfnsym = self.guess_wfnsym(norb, nelec, None, orbsym, self.wfnsym)
        negligible = self._ipt_noise() * abs(h2e).max()
        hamiltonian = Hamiltonian(h2e, nelec, orbsym, None, negligible, distribution=distribution)
        return hamiltonian.sectors(wfnsym, parity)


def _distributed_among(states: list[Any]) -> list[DistributedCI]:
    return [state for state in states if isinstance(state, DistributedCI)]


def _rdm1s(densities: Any, link_index: Any = None) -> tuple[Any, ...]:
    return tuple(one_body for one_body, _ in densities.by_spin)


def _rdm1(densities: Any, link_index: Any = None) -> Any:
    return sum(_rdm1s(densities))


def _rdm12s(densities: Any, link_index: Any = None, reorder: bool = True) -> tuple[Any, Any]:
    for one_body, two_body in () if reorder else densities.by_spin:
        np.einsum("pqqs->qps", two_body)[...] += one_body.T  # for ⟨p† q r† s⟩
    alpha, beta = (two_body for _, two_body in densities.by_spin)
    return _rdm1s(densities), (alpha, densities.mixed(), beta)


def _rdm12(densities: Any, link_index: Any = None, reorder: bool = True) -> tuple[Any, Any]:
    one_body, (alpha, mixed, beta) = _rdm12s(densities, link_index, reorder)
    return sum(one_body), alpha + beta + mixed + mixed.transpose(2, 3, 0, 1)
