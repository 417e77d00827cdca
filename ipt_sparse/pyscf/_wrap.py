"""Putting IPT into an existing PySCF object."""

from typing import Any

from pyscf import fci, lib
from pyscf.fci.direct_spin1 import FCIBase

from ._mixin import refuse_replaced
from ._solver import IPTSolver


def FCI(mol_or_mf: Any, mo: Any = None, singlet: bool = False) -> Any:
    """The solver that ``pyscf.fci.FCI`` returns, with IPT in place of Davidson's method.

    Parameters
    ----------
    mol_or_mf : Mole or SCF
        With a mean-field object, or a molecule and `mo`, ``kernel()`` needs no arguments.
    mo : numpy.ndarray, optional
        Orbital coefficients, in place of those of the mean-field object.
    singlet : bool
        Solve among CI matrices with C = Cᵀ only, which holds the states of even total spin.

    Returns
    -------
    solver
        See `with_ipt`.
    """
    return with_ipt(fci.FCI(mol_or_mf, mo, singlet))


def with_ipt(solver: Any) -> Any:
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

    Returns
    -------
    solver
        It has all the methods of the given one.

    Raises
    ------
    TypeError
        For any other solver, such as DMRG or full TDDFT.
    """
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
