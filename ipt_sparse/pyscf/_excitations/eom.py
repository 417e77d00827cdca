"""Equation-of-motion CCSD, for ionisation, electron attachment and excitation."""

import inspect
from functools import wraps
from typing import Any

import numpy as np
from pyscf.cc import eom_rccsd, eom_uccsd

from ..._services import likely_counts
from .._amplitudes import Amplitudes, selection
from .._mixin import IPTMixin
from .roots import Part, RootFinder, followed, lowest, root_count

# The matrix is not symmetric, so an energy's error is a few per cent of the residual, not its
# square. PySCF also watches the energy change; this margin gives errors as small as that does.
_MARGIN = 0.1
_COMPLEX_FROM = 1e-3  # the imaginary part from which PySCF passes over a root

# For the classes that gather the states of all spins: each part, and the times its roots count.
_SPIN_PARTS = {
    eom_rccsd.eeccsd: (
        (eom_rccsd.EOMEESinglet, 1),
        (eom_rccsd.EOMEETriplet, 1),
        (eom_rccsd.EOMEESpinFlip, 2),
    ),
    eom_uccsd.eeccsd: ((eom_uccsd.EOMEESpinKeep, 1), (eom_uccsd.EOMEESpinFlip, 1)),
}


def _in_place_of(name: str) -> Any:
    """PySCF's classes have several names for `kernel`, each with its own order of arguments."""

    def bind(self: "IPTEOM") -> Any:
        stock = getattr(super(IPTEOM, self), name)

        @wraps(stock)
        def method(*args: Any, **kwargs: Any) -> Any:
            arguments = inspect.signature(stock).bind(*args, **kwargs).arguments
            return self._ipt_kernel(_SPIN_PARTS.get(stock.__func__), **arguments)

        return method

    return property(bind)


class IPTEOM(IPTMixin):
    _keys = {"ipt_verify"}

    ipt_verify = True

    kernel = _in_place_of("kernel")
    ipccsd = _in_place_of("ipccsd")
    eaccsd = _in_place_of("eaccsd")
    eeccsd = _in_place_of("eeccsd")
    eomee_ccsd = _in_place_of("eomee_ccsd")
    eomee_ccsd_singlet = _in_place_of("eomee_ccsd_singlet")
    eomee_ccsd_triplet = _in_place_of("eomee_ccsd_triplet")
    eomsf_ccsd = _in_place_of("eomsf_ccsd")

    def _ipt_kernel(
        self,
        spins: Any,
        nroots: int = 1,
        koopmans: bool = False,
        guess: Any = None,
        left: bool = False,
        partition: str | None = None,
        eris: Any = None,
        imds: Any = None,
        diag: Any = None,
    ) -> tuple[Any, Any]:
        """The lowest roots; or with `koopmans` or a `guess`, those most like these vectors."""
        nroots = root_count(nroots, "nroots")
        if partition is not None:
            if partition.lower() not in ("mp", "full"):
                raise ValueError(f"partition must be 'mp', 'full' or None, but is {partition!r}")
            self.partition = partition.lower()
        self.check_sanity()
        self.dump_flags()
        finder = RootFinder(self, max(self.conv_tol, 0) ** 0.5, _MARGIN, False, _is_real)
        if imds is None:
            imds = self.make_imds(eris)
        members = self._ipt_members(spins, imds) if spins else [(self, diag, 1)]
        parts = [_part(finder, eom, own, copies, imds, left) for eom, own, copies in members]
        if spins and guess is not None and not len(guess):  # as PySCF's classes of all spins do
            guess = None
        if koopmans and guess is None:
            guess = _koopmans_guess([member[0] for member in members], parts, nroots)
        if guess is not None:
            _share_out(guess, parts)
        roots = (lowest if guess is None else followed)(parts, nroots)
        results = finder.conclude(parts, roots, followed=guess is not None)
        for number, (root, flag) in enumerate(zip(roots, results[0], strict=True)):
            finder.log.info("EOM-CCSD root %d E = %.16g  conv = %s", number, root.value, flag)
        self.converged, self.e, self.v = (x[0] if nroots == 1 else x for x in results)
        if hasattr(self, "v_left"):
            self.v_left = None  # they belonged to the last roots
        return self.e, self.v

    def _ipt_members(self, spins: Any, imds: Any) -> list[tuple[Any, np.ndarray, int]]:
        gathering = eom_uccsd if isinstance(self, eom_uccsd.EOMEE) else eom_rccsd
        members = []
        for (kind, copies), diagonal in zip(spins, gathering.eeccsd_diag(self, imds), strict=True):
            member = kind(self._cc)
            vars(member).update(vars(self))
            members.append((member, diagonal, copies))
        return members


def _is_real(value: complex) -> bool:
    return abs(value.imag) < _COMPLEX_FROM


def _part(finder: RootFinder, eom: Any, diagonal: Any, copies: int, imds: Any, left: bool) -> Part:
    product, diagonal = eom.gen_matvec(imds, left=left, diag=diagonal)
    basis = None
    if isinstance(eom, eom_rccsd.EOMEETriplet):
        # The last amplitudes are an antisymmetric matrix, packed with its diagonal.
        singles = np.arange(eom.nocc * (eom.nmo - eom.nocc))
        kept = np.ones(len(diagonal), bool)
        kept[singles * (singles + 3) // 2 - singles.sum() - len(singles)] = False
        basis = selection(kept)
    dtype = np.result_type(eom._cc.mo_coeff[0])
    operator = Amplitudes(type(eom).__name__, product, diagonal, dtype, basis)
    return Part(finder, operator, None, copies)


def _koopmans_guess(members: list[Any], parts: list[Part], nroots: int) -> list[np.ndarray]:
    """PySCF's single excitations. Among several parts, the diagonals share out the roots."""
    return [
        vector
        for eom, part, count in zip(members, parts, likely_counts(parts, nroots), strict=True)
        for vector in eom.get_init_guess(count, True, part.operator.pyscf_diagonal)
    ]


def _share_out(guess: Any, parts: list[Part]) -> None:
    """Give each vector to the part that has its size. None stands for a second copy."""
    given = [vector for vector in guess if vector is not None]
    sizes = [len(part.operator.pyscf_diagonal) for part in parts]
    owners = [sizes.index(x.size) if x.size in sizes else 0 for x in map(np.asarray, given)]
    for place, part in enumerate(parts):
        own = [vector for vector, owner in zip(given, owners, strict=True) if owner == place]
        part.start = part.operator.start(own or None, "guess")
    if all(part.start is None for part in parts):
        raise ValueError("guess holds no state; pass guess=None for the lowest roots")
