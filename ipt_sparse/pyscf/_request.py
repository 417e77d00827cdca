"""What a PySCF solver is being asked for, as far as its `eig` method is not told."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import fci
from pyscf.fci import (
    addons,
    direct_nosym,
    direct_spin0,
    direct_spin0_symm,
    direct_spin1,
    direct_spin1_cyl_sym,
    direct_spin1_symm,
)

from ._fci.checkpoint import stored_irrep
from ._fci.distribution import ALONE, RowDistribution
from ._fci.guesses import holds_most_of
from ._fci.hamiltonian import SpinPenalty
from ._fci.limits import require_room
from ._fci.roots import Aim
from ._fci.strings import determinant_count

RESTRICTED = (direct_spin1, direct_spin0, direct_spin1_symm, direct_spin0_symm)
POINT_GROUP = (direct_spin1_symm.FCISolver, direct_spin0_symm.FCISolver)
_WHOLE_SPACE = (*RESTRICTED, fci.direct_uhf, fci.fci_dhf_slow, direct_nosym, direct_spin1_cyl_sym)
_EVEN_SPIN = (
    direct_spin0.FCISolver,
    fci.selected_ci_spin0.SelectedCI,
    fci.selected_ci_spin0_symm.SelectedCI,
)


@dataclass
class Request:
    """Filled in as `kernel` calls the solver's methods, and dropped when it returns.

    Attributes
    ----------
    ci0
        As the caller gave it; with MPI, this rank's rows of each vector.
    resume
        The checkpoint that the caller gave instead.
    last_roots
        Those of the solver's last solve, in the same form as `ci0`.
    warm, aim
        Whether the start vectors are more than PySCF's default, and what they stand for.
    continued
        Whether they are the lowest roots of the last solve, or what has become of those.
    own_product
        Whether the caller gave the product as `hop`.
    may_have_penalty
        Whether `eig` has returned roots without making sure of their spin.
    log
        The logger of the last call of `eig`.
    """

    ci0: Any = None
    resume: Path | None = None
    last_roots: list[Any] = field(default_factory=list)
    distribution: RowDistribution = ALONE
    warm: bool = False
    aim: Aim = Aim.LOWEST
    continued: bool = False
    own_product: bool = False
    may_have_penalty: bool = False
    log: Any = None
    h1e: Any = None
    eri: Any = None
    h2e: Any = None
    ecore: float = 0.0
    norb: int = 0
    nelec: Any = None
    hdiag: Any = None


def as_list(ci: Any) -> list[Any]:
    """One CI vector, several or none, as PySCF passes them about."""
    return [] if ci is None else [ci] if hasattr(ci, "shape") else list(ci)


def arguments_of(kernel: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Any]:
    """By name, with the defaults, which for `fci.FCI(mf)` hold the whole problem."""
    bound = inspect.signature(kernel).bind(*args, **kwargs)
    bound.apply_defaults()
    return bound.arguments | bound.arguments.pop("kwargs", {})


def checkpoint_in(ci0: Any) -> Path | None:
    return Path(ci0) if isinstance(ci0, str | os.PathLike) else None


def resumed_irrep(solver: Any, request: Request, wfnsym: Any) -> Any:
    """`wfnsym` if that is given. Otherwise a checkpoint says which, as any other `ci0` does."""
    if wfnsym is None and request.resume and isinstance(solver, POINT_GROUP):
        return stored_irrep(request.resume)
    return wfnsym


def given_vectors(solver: Any, ci0: Any) -> list[Any]:
    """The start vectors that `kernel` takes from `ci0`."""
    ignored = isinstance(solver, fci.SelectedCI) and not isinstance(ci0, fci.SCIvector)
    return [] if ignored or callable(ci0) else as_list(ci0)


def continues(guesses: list[Any], last_roots: list[Any], distribution: RowDistribution) -> bool:
    """Whether the guesses are these roots, or what an orbital optimisation has made of them."""
    alike = len({np.size(vector) for vector in (*guesses, *last_roots)}) == 1
    return bool(last_roots) and alike and holds_most_of(guesses, last_roots, distribution)


def is_stock(solver: Any, method: str, modules: tuple[Any, ...]) -> bool:
    """Whether only these modules of PySCF, its spin penalty and this package define `method`."""
    allowed = {module.__name__ for module in (*modules, addons)}
    allowed |= {f"{__package__}._solver", f"{__package__}._compiled"}
    definitions = [vars(cls)[method] for cls in type(solver).__mro__ if method in vars(cls)]
    return method not in vars(solver) and all(f.__module__ in allowed for f in definitions)


def has_stock_product(solver: Any) -> bool:
    """Whether `contract_2e` is the real spin-restricted one, which ours may stand in for."""
    return all(is_stock(solver, name, RESTRICTED) for name in ("contract_2e", "contract_ss"))


def electrons(solver: Any, nelec: Any) -> tuple[int, int]:
    alpha, beta = addons._unpack_nelec(nelec, solver.spin)
    return int(alpha), int(beta)


def refuse_if_too_large(solver: Any, norb: int, nelec: Any, vectors: float) -> None:
    """A solver with a diagonal of its own, such as selected CI, has a space of its own."""
    if is_stock(solver, "make_hdiag", _WHOLE_SPACE):
        spinors = isinstance(solver, fci.fci_dhf_slow.FCISolver)
        counts = (int(np.sum(nelec)), 0) if spinors else electrons(solver, nelec)
        require_room(int(norb), counts, vectors)


def required_parity(solver: Any) -> int:
    """1 if the solver's product is valid only for C = Cᵀ, else 0."""
    return int(isinstance(solver, _EVEN_SPIN))


def uses_point_group(solver: Any) -> bool:
    return isinstance(solver, POINT_GROUP) and solver.orbsym is not None


def is_linear(solver: Any) -> bool:
    return uses_point_group(solver) and getattr(solver.mol, "groupname", "") in ("Dooh", "Coov")


def allowed_determinants(solver: Any) -> np.ndarray | None:
    """The addresses to which a point-group solver cuts its vectors while it iterates."""
    blocks = getattr(solver, "sym_allowed_idx", None)
    return np.hstack(blocks) if blocks else None


def full_vector(solver: Any, request: Request, vector: np.ndarray) -> np.ndarray:
    """A vector of the solver's iteration, over all determinants."""
    size = determinant_count(request.norb, request.nelec)
    if vector.size == size or request.distribution.team is not None:
        return vector
    addresses = allowed_determinants(solver)
    if addresses is None or vector.size != len(addresses):
        raise ValueError(
            f"ci0 has {vector.size} elements, but {request.nelec} electrons in {request.norb} "
            f"orbitals have {size} determinants; pass ci0=None to start afresh"
        )
    full = np.zeros(size, vector.dtype)
    full[addresses] = vector
    return full


def spin_penalty(solver: Any, nelec: tuple[int, int]) -> SpinPenalty | None:
    if not isinstance(solver, addons.SpinPenaltyFCISolver):
        return None
    spin = abs(nelec[0] - nelec[1]) / 2
    lowest = spin * (spin + 1)
    target = lowest if solver.ss_value is None else solver.ss_value
    return SpinPenalty(float(solver.ss_penalty), float(target), bool(target >= lowest + 0.1))
