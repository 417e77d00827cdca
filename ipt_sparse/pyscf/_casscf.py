"""Whether a solve is only a step of CASSCF, which a later one will replace.

The search for lower roots costs several times a warm solve, and only the last one counts. PySCF
does not tell its solver which that may be, so this looks at the callers. Wherever they are not
recognised, the answer is no, and the search runs.
"""

import inspect
from typing import Any

import numpy as np
from pyscf.mcscf.mc1step import CASSCF

_LOOP_NAMES = {"casscf", "imacro", "norm_gorb0", "conv_tol_grad", "small_rot", "elast", "tol"}
_SAME_ENERGY = 1e-10  # hartree, between our sum for the total energy and PySCF's


def is_intermediate_step(solver: Any, energies: np.ndarray) -> bool:
    """`energies` are those that `solver` would return, with the core's."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is CASSCF.solve_approx_ci.__code__:
            return True
        if frame.f_code is CASSCF.casci.__code__:
            return _must_go_on(frame.f_locals.get("envs") or {}, solver, energies)
    return False


def is_within_casscf() -> bool:
    """Whether CASSCF's `kernel` has called, and not a user's function such as its callback.

    A solver that was wrapped alone has no other way to know, and refuses some calls on it.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "kernel" and isinstance(frame.f_locals.get("self"), CASSCF):
            return True
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("pyscf", "ipt_sparse"):
            break
    return False


def _must_go_on(loop: dict[str, Any], solver: Any, energies: np.ndarray) -> bool:
    """Whether this macro-iteration has failed one of CASSCF's tests of convergence already."""
    if not loop.keys() >= _LOOP_NAMES:
        return False
    casscf, weights = loop["casscf"], getattr(solver, "weights", [1])
    unconverged = casscf.small_rot_tol != 0 and not loop["small_rot"]
    unconverged |= loop["norm_gorb0"] >= loop["conv_tol_grad"]
    if solver is casscf.fcisolver and len(weights) == len(energies):
        unconverged |= abs(energies @ weights - loop["elast"]) > loop["tol"] + _SAME_ENERGY
    return bool(unconverged and loop["imacro"] < casscf.max_cycle_macro)
