"""A solver's `kernel` on several MPI ranks. PySCF's own would build whole vectors on each."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, lib, mcscf
from pyscf.fci import direct_spin1, direct_spin1_symm

from .._services import has_kernels, team_of
from . import _request
from ._casscf import is_within_casscf
from ._fci.limits import require_room
from ._fci.ranks import Ranks
from ._fci.strings import MAX_ORBITALS, string_counts
from ._fci.threads import solver_threads
from ._request import Request

_SAME_ORBITALS = 1e-6  # hartree, between the integrals of two ranks
_joined: ContextVar[tuple[Any, Ranks] | None] = ContextVar("joined", default=None)
_calling: ContextVar[Any] = ContextVar("calling", default=None)


@contextmanager
def together(comm: Any) -> Iterator[Ranks]:
    """A context in which an exception on one rank is raised on all. It may be nested."""
    if (joined := _joined.get()) and joined[0] is comm:
        yield joined[1]
        return
    with team_of(comm) as team:
        token = _joined.set((comm, ranks := Ranks(team)))
        try:
            yield ranks
        finally:
            _joined.reset(token)


@contextmanager
def all_calling(comm: Any) -> Iterator[None]:
    """Within this, all ranks of `comm` make the same calls to the solver. None lifts that."""
    token = _calling.set(comm)
    try:
        yield
    finally:
        _calling.reset(token)


def all_are_calling(comm: Any) -> bool:
    return comm is not None and _calling.get() is comm


class DistributedCI:
    """A CI vector of which each rank holds some rows.

    Attributes
    ----------
    shape : (int, int)
        That of the whole CI matrix.
    rows : numpy.ndarray
        PySCF's addresses of this rank's α strings.
    local : numpy.ndarray
        Their rows of the CI matrix.
    wfnsym : int or None
        Its irrep, if the solver had a point group.
    """

    def __init__(
        self, local: np.ndarray, rows: np.ndarray, count: int, wfnsym: int | None, comm: Any
    ) -> None:
        self.local, self.rows, self.shape = local, rows, (count, local.shape[1])
        self.wfnsym, self.comm = wfnsym, comm

    def gather(self) -> np.ndarray:
        """The ordinary CI vector, on every rank. All ranks must call this together."""
        with together(self.comm) as ranks:
            return ranks.gathered(self.local, self.shape[0]).view(direct_spin1.FCIvector)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "this needs the whole CI vector; call its gather() on all ranks, or solve with "
            "ipt_gather=True"
        )

    ravel = reshape = __array__


def held_part(ranks: Ranks, ci: Any, shape: tuple[int, int]) -> np.ndarray:
    """This rank's rows of an ordinary or a distributed CI vector, flattened."""
    if (size := size_of(ci)) != shape[0] * shape[1]:
        raise ValueError(
            f"the CI vector has {size} elements, but there are {shape[0] * shape[1]} determinants"
        )
    rows = ranks.addresses(shape[0])
    if not isinstance(ci, DistributedCI):
        return np.asarray(ci, float).reshape(shape)[rows].ravel()
    if not np.array_equal(rows, ci.rows):
        raise ValueError("the CI vector was shared out among other ranks; gather() it first")
    return ci.local.ravel()


def size_of(ci: Any) -> int:
    return int(np.prod(ci.shape if isinstance(ci, DistributedCI) else np.shape(ci)))


def refuse_unless_distributable(solver: Any) -> None:
    modules = (*_request.RESTRICTED, fci, mcscf.addons, lib.misc)
    methods = ("kernel", "absorb_h1e", "get_init_guess", "contract_2e", "contract_ss")
    restricted = isinstance(solver, direct_spin1.FCIBase) and _request.has_stock_product(solver)
    if not (restricted and all(_request.is_stock(solver, name, modules) for name in methods)):
        raise TypeError(
            f"comm= cannot distribute this {type(solver).__module__}.{type(solver).__name__}; it "
            "takes the FCI solvers direct_spin1, direct_spin0 and their _symm versions, with "
            "PySCF's own product and initial guess. Leave comm out to solve on each rank alone"
        )
    if not has_kernels():
        raise RuntimeError(
            "comm= needs the compiled kernels; ipt_sparse.show_config() says why there are none"
        )


def kernel(solver: Any, stock: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, Any]:
    """Takes what the `stock` kernel takes, and leaves what it leaves."""
    with together(solver.comm) as ranks:
        refuse_unless_distributable(solver)
        if not solver.ipt_gather and is_within_casscf():
            raise ValueError("CASSCF needs whole CI vectors; leave ipt_gather=True")
        given = _request.arguments_of(stock, args, kwargs)
        request = _agreed_request(solver, given, ranks)
        settings = _agreed_settings(solver, given, ranks)
        wfnsym = _agreed_symmetry(solver, given, request, ranks)
        if (wfnsym or 0) > 7 and settings["tol"] == solver.conv_tol == type(solver).conv_tol:
            settings["tol"] = 1e-7  # as PySCF does
        with (
            lib.temporary_env(solver, _ipt_request=request, wfnsym=wfnsym),
            solver_threads(solver.threads),
        ):
            energies, held = solver.eig(None, request.ci0 or [], None, **settings)
        shape, held = string_counts(request.norb, request.nelec), _request.as_list(held)
        vectors: list[Any] = []
        while held:  # so that each is freed once it has been gathered
            rows = held.pop(0).reshape(-1, shape[1])
            ci = DistributedCI(rows, ranks.addresses(shape[0]), shape[0], wfnsym, solver.comm)
            vectors.append(ci.gather() if solver.ipt_gather else ci)
        solver.norb, solver.nelec, solver.eci = (
            request.norb,
            request.nelec,
            energies + request.ecore,
        )
        solver.ci = vectors if settings["nroots"] > 1 else vectors[0]
        solver._ipt_warn_of_penalty(request, solver.ci, request.norb, request.nelec)
    return solver.eci, solver.ci


def _agreed_request(solver: Any, given: dict[str, Any], ranks: Ranks) -> Request:
    """The integrals and the start are the first rank's."""
    if given.get("hop") is not None or callable(given["ci0"]):
        raise TypeError("with comm=, kernel takes no hop, and no function as ci0")
    norb, nelec = int(given["norb"]), _request.electrons(solver, given["nelec"])
    if not (0 < norb <= MAX_ORBITALS and 0 <= min(nelec) <= max(nelec) <= norb):
        raise ValueError(
            f"cannot distribute {nelec} electrons in {norb} orbitals; comm= takes up to "
            f"{MAX_ORBITALS} orbitals"
        )
    _require_same(ranks, {"norb": norb, "nelec": nelec})
    nroots = given.get("nroots") or solver.nroots
    require_room(norb, nelec, 1 / ranks.size + nroots / (1 if solver.ipt_gather else ranks.size))
    own = solver.absorb_h1e(given["h1e"], given["eri"], norb, nelec, 0.5)
    integrals = (np.asarray(given["h1e"]), ao2mo.restore(4, given["eri"], norb), own)
    request = Request(norb=norb, nelec=nelec, distribution=ranks)
    request.h1e, request.eri, request.h2e, request.ecore = ranks.first((*integrals, given["ecore"]))
    if not np.isfinite(request.h2e).all():
        raise ValueError("the integrals contain NaN or infinity")
    if not abs(own - request.h2e).max() <= _SAME_ORBITALS:
        _object_to_other_orbitals(ranks.rank)
    shape = string_counts(norb, nelec)
    request.resume = ranks.first(_request.checkpoint_in(given["ci0"]))
    request.ci0 = parts_of_first(ranks, None if request.resume else given["ci0"], shape)
    last = [ci for ci in _request.as_list(solver.ci) if size_of(ci) == shape[0] * shape[1]]
    if request.ci0 and all(ranks.everyone(bool(last))):
        request.last_roots = [held_part(ranks, ci, shape) for ci in last]
    return request


def _object_to_other_orbitals(rank: int) -> None:
    if is_within_casscf():
        raise ValueError(
            f"rank {rank} has other orbitals than rank 0, so they cannot optimise them together; "
            "wrap the CASSCF object itself, as mc = with_ipt(mc, comm=comm)"
        )
    warnings.warn(
        f"rank {rank} has other integrals than rank 0, whose own are used; the CI vector and its "
        "density matrices refer to the orbitals of rank 0",
        stacklevel=2,
    )


def parts_of_first(ranks: Ranks, ci0: Any, shape: tuple[int, int]) -> list[np.ndarray]:
    """An ordinary vector is taken from the first rank, as the integrals are."""
    vectors, parts = _request.as_list(ci0), []
    for number, shared in enumerate(ranks.first([isinstance(x, DistributedCI) for x in vectors])):
        if shared or not ranks.rank:
            parts.append(held_part(ranks, vectors[number], shape))
        else:
            parts.append(np.empty(len(ranks.addresses(shape[0])) * shape[1]))
        for owner, place, rows in () if shared else ranks.blocks(shape, parts[-1]):
            if not ranks.rank:
                rows[:] = np.reshape(vectors[number], shape)[place]
            ranks.move(rows, 0, owner)
    return parts


def _agreed_settings(solver: Any, given: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    """The keywords of `eig`."""
    defaults = {"nroots": solver.nroots, "tol": solver.conv_tol, "max_cycle": solver.max_cycle}
    settings = {
        name: own if given.get(name) is None else given[name] for name, own in defaults.items()
    }
    settings["tol_residual"] = solver.conv_tol_residual
    others = {
        "ipt_gather": bool(solver.ipt_gather),
        "the use of ipt_chkfile": bool(solver.ipt_chkfile),
        "the use of a point group": isinstance(solver, _request.POINT_GROUP),
        "singlet": _request.required_parity(solver),
        "fix_spin_": _request.spin_penalty(solver, _request.electrons(solver, given["nelec"])),
    }
    _require_same(ranks, settings | others)
    if (room := given.get("max_memory")) is None:
        room = solver.max_memory - lib.current_memory()[0]
    # The eigensolver counts the bytes of whole vectors.
    settings["max_memory"] = ranks.size * min(ranks.everyone(room))
    return settings | {name: given.get(name) for name in ("verbose", "callback", "pick")}


def _require_same(ranks: Ranks, own: dict[str, Any]) -> None:
    for name, first in ranks.first(own).items():
        if own[name] != first:
            raise ValueError(
                f"{name} must be the same on every rank, but is {first} on rank 0 and "
                f"{own[name]} on rank {ranks.rank}"
            )


def _agreed_symmetry(solver: Any, given: dict[str, Any], request: Request, ranks: Ranks) -> Any:
    """The irrep to solve for. The solver is left with the first rank's `orbsym`."""
    if not isinstance(solver, _request.POINT_GROUP):
        return None
    orbsym, wfnsym = (None, None) if ranks.rank else _symmetry(solver, given, request)
    solver.orbsym = first_with_tags(ranks, orbsym)
    return ranks.first(wfnsym)


def first_with_tags(ranks: Ranks, array: Any) -> Any:
    """PySCF's tags on an array do not survive being pickled."""
    plain, tags = ranks.first((np.asarray(array), getattr(array, "__dict__", {})))
    return lib.tag_array(plain, **tags) if tags else plain


def _symmetry(solver: Any, given: dict[str, Any], request: Request) -> tuple[Any, int]:
    orbsym, wfnsym = (
        getattr(solver, name) if given.get(name) is None else given[name]
        for name in ("orbsym", "wfnsym")
    )
    if orbsym is None:
        raise ValueError("a solver with a point group needs orbsym; set it, or use direct_spin1")
    tags = {}
    if getattr(solver.mol, "groupname", "") in ("Dooh", "Coov"):
        partners = getattr(orbsym, "degen_mapping", None)
        if partners is None:
            partners = direct_spin1_symm.map_degeneracy(request.h1e.diagonal(), orbsym)
        if not direct_spin1_symm._validate_degen_mapping(partners, request.norb):
            raise lib.exceptions.PointGroupSymmetryError(
                f"the orbitals {orbsym} lack a partner in a degenerate irrep; use a subgroup "
                "such as D2h"
            )
        tags["degen_mapping"] = partners
    start: Any = _request.as_list(None if request.resume else given["ci0"]) or None
    if start and isinstance(start[0], DistributedCI):
        start, wfnsym = None, start[0].wfnsym if wfnsym is None else wfnsym
    labels, wfnsym = lib.tag_array(orbsym, **tags), _request.resumed_irrep(solver, request, wfnsym)
    wfnsym = solver.guess_wfnsym(request.norb, request.nelec, start, labels, wfnsym)
    return labels, int(wfnsym)
