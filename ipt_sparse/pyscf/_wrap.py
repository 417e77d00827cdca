"""Putting IPT into an existing PySCF object."""

from typing import Any

from pyscf import fci, lib, mcscf
from pyscf.fci.direct_spin1 import FCIBase

from .._services import team_of
from ._distributed import refuse_unless_distributable
from ._in_step import InStep
from ._mixin import refuse_replaced
from ._solver import IPTSolver


def FCI(mol_or_mf: Any, mo: Any = None, singlet: bool = False, comm: Any = None) -> Any:
    """The solver that ``pyscf.fci.FCI`` returns, with IPT in place of Davidson's method.

    Parameters
    ----------
    mol_or_mf : Mole or SCF
        With a mean-field object, or a molecule and `mo`, ``kernel()`` needs no arguments.
    mo : numpy.ndarray, optional
        Orbital coefficients, in place of those of the mean-field object.
    singlet : bool
        Solve among CI matrices with C = Cᵀ only, which holds the states of even total spin.
    comm : mpi4py.MPI.Comm, optional
        As for `with_ipt`.

    Returns
    -------
    solver
        See `with_ipt`.
    """
    return with_ipt(fci.FCI(mol_or_mf, mo, singlet), comm)


def with_ipt(solver: Any, comm: Any = None) -> Any:
    """A copy of a PySCF FCI solver, or TDA, CISD or EOM-CCSD object, that finds its roots by IPT.

    It returns the lowest roots of the requested symmetry, and searches for any that were missed.
    Excited states in FCI's ``ci0``, and EOM-CCSD's ``guess`` or ``koopmans``, are followed instead.
    After a solve, ``ipt_report`` says what ran and how the result was checked, and ``undo_ipt()``
    gives the plain solver back. For TDA, CISD and EOM-CCSD, ``ipt_verify=False`` omits the search.

    ``state_average_mix_`` discards ``mc.fcisolver``, so wrap after it, or wrap its members.

    Parameters
    ----------
    solver : FCIBase, TDA, CISD or EOM
        It keeps its settings, its spin penalty and its state averaging, and is not changed.
    comm : mpi4py.MPI.Comm, optional
        Share an FCI solve among these ranks, all of which must call ``kernel``. With this, `solver`
        may also be a CASCI or CASSCF object, whose copy then keeps to the orbitals of rank 0.

    Returns
    -------
    solver
        It has all the methods of the given one.

    Raises
    ------
    TypeError
        For any other solver, such as DMRG or full TDDFT; with `comm`, for any but the four
        spin-restricted FCI solvers.
    """
    if comm is not None:
        return _on_ranks(solver, comm)
    if not isinstance(solver, FCIBase):
        from ._excitations.wrap import wrapped_method  # FCI has no need of these modules of PySCF

        return wrapped_method(solver)
    refuse_replaced(solver, "kernel", "eig")
    # Not `copy.copy`, which goes through PySCF's pickle hooks and so resets `stdout`.
    wrapped = lib.view(solver, _with_mixin(type(solver)))
    if "_base_class" in vars(solver):
        wrapped._base_class = _with_mixin(solver._base_class)
    if "fcisolvers" in vars(solver):
        wrapped.fcisolvers = [with_ipt(member) for member in solver.fcisolvers]
    return wrapped


def _on_ranks(solver: Any, comm: Any) -> Any:
    team_of(comm)  # which refuses anything but a communicator
    if isinstance(solver, mcscf.casci.CASBase):
        cls = type(solver) if isinstance(solver, InStep) else lib.make_class((InStep, type(solver)))
        return lib.view(solver, cls).set(fcisolver=_on_ranks(solver.fcisolver, comm))
    refuse_unless_distributable(solver)
    wrapped = with_ipt(solver)
    wrapped.comm = comm
    if "fcisolvers" in vars(solver):
        wrapped.fcisolvers = [_on_ranks(member, comm) for member in solver.fcisolvers]
    return wrapped


def _with_mixin(cls: type) -> type:
    """The class that results from adding IPT first, and PySCF's own mixins after it.

    Those call the solver beneath them directly, and would bypass a mixin that lay on top.
    """
    if issubclass(cls, IPTSolver):
        return cls
    *mixins, base = cls.__bases__
    if mixins and "__name_mixin__" in vars(cls) and issubclass(base, FCIBase):
        return lib.make_class((*mixins, _with_mixin(base)), attrs=dict(vars(cls)))
    return lib.make_class((IPTSolver, cls))
