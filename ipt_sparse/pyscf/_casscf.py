"""Whether a solve is only a step of CASSCF, which a later one will replace.

The search for lower roots costs several times a warm solve, and only the last one counts. PySCF
does not tell its solver which that may be, so this looks at the callers. Wherever they are not
recognised, the answer is no, and the search runs.
"""

import inspect
from typing import Any

from pyscf.mcscf.mc1step import CASSCF


def is_intermediate_step() -> bool:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is CASSCF.solve_approx_ci.__code__:
            return True
        if frame.f_code is CASSCF.casci.__code__:
            return _must_go_on(frame.f_locals.get("envs") or {})
    return False


def _must_go_on(loop: dict[str, Any]) -> bool:
    """Whether the gradient or the step of this macro-iteration rule out its being the last."""
    if not {"casscf", "imacro", "norm_gorb0", "conv_tol_grad", "small_rot"} <= loop.keys():
        return False
    casscf = loop["casscf"]
    large_step = casscf.small_rot_tol != 0 and not loop["small_rot"]
    unconverged = large_step or loop["norm_gorb0"] >= loop["conv_tol_grad"]
    return bool(unconverged and loop["imacro"] < casscf.max_cycle_macro)
