"""The compiled kernels, in the best instruction set that this processor has.

`kernels` is None if they were not built, cannot be loaded or are switched off. Everything then
runs on NumPy.
"""

import os
import sys
import warnings
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

VARIABLE = "IPT_SPARSE_KERNELS"
CHOICES = ("numpy", "baseline", "avx2", "avx512")

# In a checkout Python imports the sources, though `pip install .` has put the kernels elsewhere.
__path__ += [os.path.join(folder, *__name__.split(".")) for folder in map(str, sys.path)]


def _highest_allowed() -> str:
    # Job scripts for earlier releases set Numba's variables.
    if os.environ.get("NUMBA_DISABLE_JIT", "").strip() not in ("", "0"):
        return "numpy"
    choice = os.environ.get(VARIABLE, "").strip().lower() or CHOICES[-1]
    if choice not in CHOICES:
        raise ValueError(f"{VARIABLE} is {choice!r}; unset it, or choose from {', '.join(CHOICES)}")
    return choice


def _load() -> tuple[Any, str, str | None]:
    """The module, its instruction set, and why there is none though one is wanted."""
    allowed = CHOICES[1 : CHOICES.index(_highest_allowed()) + 1]
    if not allowed:
        return None, "numpy", None
    try:
        baseline = import_module(".baseline.kernels", __name__)
    except ModuleNotFoundError:
        return None, "numpy", "they were not built"
    except ImportError as error:
        return None, "numpy", f"they cannot be loaded: {error}"
    for name in reversed(baseline.instruction_sets()[1:]):
        if name in allowed:
            try:
                return import_module(f".{name}.kernels", __name__), name, None
            except ImportError:
                continue  # a build may leave some out
    return baseline, "baseline", None


_module, instruction_set, why_missing = _load()
if TYPE_CHECKING:
    from . import kernels as kernels
else:
    kernels = _module


def has_kernels() -> bool:
    return kernels is not None


@cache
def warn_once_if_missing() -> None:
    """For a solve that is large enough to miss the kernels."""
    if why_missing:
        warnings.warn(
            f"ipt_sparse is several times slower without its compiled kernels, and {why_missing}. "
            "Install a C++ compiler and Python's headers (on Debian or Ubuntu: apt-get install g++ "
            "python3-dev), then install ipt_sparse again with pip's --force-reinstall "
            f"--no-cache-dir. To go on without this warning, set {VARIABLE}=numpy.",
            stacklevel=2,
        )
